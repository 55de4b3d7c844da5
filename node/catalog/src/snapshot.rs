//! The whole catalog at one revision. Its maps are persistent, so a change copies only what it touches.

use crate::{
    AccessKey, Bucket, Disk, Endpoint, EndpointId, Group, Ilm, JoinToken, KeyError, Keyring, Login, Node, RestoreHold,
    Revision, Settings, Tenant, User,
    clocks::ClockKind,
    keyring::SealedKeys,
    records::{Absence, ClockMark, Key, Record},
};
use ballast_peer::Fingerprint;
use ballast_types::{BucketId, DiskId, NodeId, TenantId};
use imbl::{HashMap, OrdMap};
use std::{ops::Bound, sync::Arc};

/// Before a node's first load it is empty, at revision zero.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub(crate) revision: Revision,
    pub(crate) keyring: Option<Arc<Keyring>>,
    pub(crate) sealed_keys: Option<Arc<SealedKeys>>,
    pub(crate) absences: OrdMap<NodeId, Arc<Absence>>,
    pub(crate) clock_marks: OrdMap<(ClockKind, NodeId), Arc<ClockMark>>,
    settings: Arc<Settings>,
    nodes: OrdMap<NodeId, Arc<Node>>,
    disks: OrdMap<DiskId, Arc<Disk>>,
    restore_hold: Option<Arc<RestoreHold>>,
    pub(crate) join_tokens: OrdMap<Fingerprint, Arc<JoinToken>>,
    ilm: Arc<Ilm>,
    endpoints: OrdMap<EndpointId, Arc<Endpoint>>,
    tenants: OrdMap<TenantId, Arc<Tenant>>,
    users: ByTenant<User>,
    groups: ByTenant<Group>,
    access_keys: OrdMap<String, Arc<AccessKey>>,
    logins: OrdMap<String, Arc<Login>>,
    buckets: OrdMap<BucketId, Arc<Bucket>>,
    buckets_by_name: HashMap<String, Arc<Bucket>>,
    buckets_by_tenant: ByTenant<Bucket>,
}

impl Snapshot {
    pub fn revision(&self) -> Revision {
        self.revision
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Present in every copy that is served from.
    pub fn keyring(&self) -> Result<&Arc<Keyring>, KeyError> {
        self.keyring.as_ref().ok_or(KeyError::NotLoaded)
    }

    /// Removed nodes included.
    pub fn nodes(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.nodes.values()
    }

    pub fn node(&self, id: NodeId) -> Option<&Arc<Node>> {
        self.nodes.get(&id)
    }

    /// Removed disks included.
    pub fn disks(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.disks.values()
    }

    pub fn disk(&self, id: DiskId) -> Option<&Arc<Disk>> {
        self.disks.get(&id)
    }

    /// Expired and spent tokens included.
    pub fn join_token(&self, digest: Fingerprint) -> Option<&Arc<JoinToken>> {
        self.join_tokens.get(&digest)
    }

    pub fn restore_hold(&self) -> Option<&RestoreHold> {
        self.restore_hold.as_deref()
    }

    pub fn ilm(&self) -> &Arc<Ilm> {
        &self.ilm
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &Arc<Endpoint>> {
        self.endpoints.values()
    }

    pub fn endpoint(&self, id: EndpointId) -> Option<&Arc<Endpoint>> {
        self.endpoints.get(&id)
    }

    pub fn endpoint_named(&self, name: &str) -> Option<&Arc<Endpoint>> {
        self.endpoints().find(|endpoint| endpoint.name == name)
    }

    pub fn tenants(&self) -> impl Iterator<Item = &Arc<Tenant>> {
        self.tenants.values()
    }

    pub fn tenant(&self, id: TenantId) -> Option<&Arc<Tenant>> {
        self.tenants.get(&id)
    }

    pub fn users(&self, tenant: TenantId) -> impl Iterator<Item = &Arc<User>> {
        self.users.from(tenant, Bound::Unbounded)
    }

    pub fn user(&self, tenant: TenantId, name: &str) -> Option<&Arc<User>> {
        self.users.get(tenant, name)
    }

    pub fn groups(&self, tenant: TenantId) -> impl Iterator<Item = &Arc<Group>> {
        self.groups.from(tenant, Bound::Unbounded)
    }

    pub fn group(&self, tenant: TenantId, name: &str) -> Option<&Arc<Group>> {
        self.groups.get(tenant, name)
    }

    pub fn access_keys(&self) -> impl Iterator<Item = &Arc<AccessKey>> {
        self.access_keys.values()
    }

    /// Expired keys included.
    pub fn access_key(&self, id: &str) -> Option<&Arc<AccessKey>> {
        self.access_keys.get(id)
    }

    pub fn logins(&self) -> impl Iterator<Item = &Arc<Login>> {
        self.logins.values()
    }

    pub fn login(&self, name: &str) -> Option<&Arc<Login>> {
        self.logins.get(name)
    }

    /// In order of id.
    pub fn buckets(&self) -> impl Iterator<Item = &Arc<Bucket>> {
        self.buckets.values()
    }

    /// In order of id, from `first`.
    pub fn buckets_from(&self, first: BucketId) -> impl Iterator<Item = &Arc<Bucket>> {
        self.buckets.range(first..).map(|(_, bucket)| bucket)
    }

    /// In order of name, from `start`.
    pub fn buckets_of<'a>(&'a self, tenant: TenantId, start: Bound<&'a str>) -> impl Iterator<Item = &'a Arc<Bucket>> {
        self.buckets_by_tenant.from(tenant, start)
    }

    pub fn bucket(&self, name: &str) -> Option<&Arc<Bucket>> {
        self.buckets_by_name.get(name)
    }

    pub fn bucket_by_id(&self, id: BucketId) -> Option<&Arc<Bucket>> {
        self.buckets.get(&id)
    }

    pub(crate) fn put(&mut self, record: Record) {
        match record {
            Record::Settings(settings) => self.settings = settings,
            Record::SealedKeys(keys) => self.sealed_keys = Some(keys),
            Record::Node(node) => _ = self.nodes.insert(node.id, node),
            Record::Disk(disk) => _ = self.disks.insert(disk.id, disk),
            Record::Absence(absence) => _ = self.absences.insert(absence.node, absence),
            Record::ClockMark(mark) => _ = self.clock_marks.insert((mark.kind, mark.node), mark),
            Record::Ilm(ilm) => self.ilm = ilm,
            Record::Endpoint(endpoint) => _ = self.endpoints.insert(endpoint.id, endpoint),
            Record::Tenant(tenant) => _ = self.tenants.insert(tenant.id, tenant),
            Record::User(user) => self.users.insert(user.tenant, &user.name, &user),
            Record::Group(group) => self.groups.insert(group.tenant, &group.name, &group),
            Record::AccessKey(key) => _ = self.access_keys.insert(key.id.clone(), key),
            Record::JoinToken(token) => _ = self.join_tokens.insert(token.digest, token),
            Record::Login(login) => _ = self.logins.insert(login.name.clone(), login),
            Record::RestoreHold(hold) => self.restore_hold = Some(hold),
            Record::Bucket(bucket) => self.put_bucket(bucket),
        }
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        match key {
            // These are only ever replaced.
            Key::Settings() | Key::SealedKeys() | Key::Ilm() => {}
            Key::Node(id) => _ = self.nodes.remove(id),
            Key::Disk(id) => _ = self.disks.remove(id),
            Key::Absence(node) => _ = self.absences.remove(node),
            Key::ClockMark(kind, node) => _ = self.clock_marks.remove(&(*kind, *node)),
            Key::Endpoint(id) => _ = self.endpoints.remove(id),
            Key::Tenant(id) => _ = self.tenants.remove(id),
            Key::User(tenant, name) => self.users.remove(*tenant, name),
            Key::Group(tenant, name) => self.groups.remove(*tenant, name),
            Key::AccessKey(id) => _ = self.access_keys.remove(id),
            Key::JoinToken(digest) => _ = self.join_tokens.remove(digest),
            Key::Login(name) => _ = self.logins.remove(name),
            Key::RestoreHold() => self.restore_hold = None,
            Key::Bucket(id) => self.remove_bucket(*id),
        }
    }

    /// While a copy catches up, it may hold a deleted bucket beside a newer one of the same name.
    fn put_bucket(&mut self, bucket: Arc<Bucket>) {
        if let Some(other) = self.bucket(&bucket.name).map(|other| other.id) {
            if other > bucket.id {
                return;
            }
            self.remove_bucket(other);
        }
        self.buckets_by_tenant.insert(bucket.tenant, &bucket.name, &bucket);
        self.buckets_by_name.insert(bucket.name.clone(), bucket.clone());
        self.buckets.insert(bucket.id, bucket);
    }

    fn remove_bucket(&mut self, id: BucketId) {
        if let Some(bucket) = self.buckets.remove(&id) {
            self.buckets_by_name.remove(&bucket.name);
            self.buckets_by_tenant.remove(bucket.tenant, &bucket.name);
        }
    }
}

/// Named records, grouped by tenant and in order of name.
#[derive(Clone)]
struct ByTenant<T>(OrdMap<TenantId, OrdMap<String, Arc<T>>>);

impl<T> Default for ByTenant<T> {
    fn default() -> Self {
        Self(OrdMap::new())
    }
}

impl<T> ByTenant<T> {
    fn get(&self, tenant: TenantId, name: &str) -> Option<&Arc<T>> {
        self.0.get(&tenant)?.get(name)
    }

    fn from<'a>(&'a self, tenant: TenantId, start: Bound<&'a str>) -> impl Iterator<Item = &'a Arc<T>> {
        let named = self.0.get(&tenant).into_iter();
        named.flat_map(move |named| named.range::<_, str>((start, Bound::Unbounded))).map(|(_, record)| record)
    }

    fn insert(&mut self, tenant: TenantId, name: &str, record: &Arc<T>) {
        self.0.entry(tenant).or_default().insert(name.into(), record.clone());
    }

    fn remove(&mut self, tenant: TenantId, name: &str) {
        if let Some(named) = self.0.get_mut(&tenant) {
            named.remove(name);
            if named.is_empty() {
                self.0.remove(&tenant);
            }
        }
    }
}
