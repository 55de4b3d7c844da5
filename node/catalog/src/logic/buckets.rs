//! Making, changing and removing buckets.

use super::edit::{Edit, Failure};
use crate::{
    Acl, Bucket, BucketChange, BucketSetting, Grantee, MAX_BUCKETS, NewBucket, Node, ObjectLock, Outcome, Ownership,
    Refusal, Tenant, Versioning,
    clocks::ClockKind,
    records::{ClockMark, Key, Kind},
};
use ballast_types::{BucketId, Timestamp};

const MAX_NAME_BYTES: usize = 255;

pub(super) fn create(edit: &mut Edit, new: NewBucket, mark: ClockMark) -> Result<Outcome, Failure> {
    let NewBucket { name, tenant, object_lock, acl, ownership, tags } = new;
    if name.len() > MAX_NAME_BYTES {
        return Err(Refusal::Invalid("the bucket's name is too long".into()).into());
    }
    if let Some(id) = edit.bucket_named(&name)? {
        return Err(Refusal::BucketExists { owner: existing(edit, id)?.tenant }.into());
    }
    edit.require::<Tenant>(&Key::Tenant(tenant), format_args!("tenant {tenant}"))?;
    let settings = edit.settings()?;
    if edit.counters.buckets >= MAX_BUCKETS {
        return Err(Refusal::TooManyBuckets.into());
    }
    if object_lock && !settings.object_lock_allowed {
        return Err(Refusal::ObjectLockNotAllowed.into());
    }
    edit.counters.buckets += 1;
    edit.counters.last_bucket += 1;
    let bucket = Bucket {
        id: BucketId(edit.counters.last_bucket),
        name,
        tenant,
        created: mark.time,
        region: settings.region,
        home_site: edit.get::<Node>(&Key::Node(mark.node))?.map(|node| node.site).unwrap_or_default(),
        epoch: 1,
        deleting: false,
        versioning: if object_lock { Versioning::Enabled } else { Versioning::Off },
        object_lock: object_lock.then(ObjectLock::default),
        encrypt_by_default: false,
        consistency: settings.consistency,
        access_tracked_since: None,
        lifecycle: None,
        policy: None,
        acl,
        public_access_block: None,
        ownership,
        cors: Vec::new(),
        replication: Default::default(),
        tags,
    };
    check_ownership(&bucket)?;
    // Each clock starts with the first bucket that needs it, when a client's signature has just vouched for the time.
    for kind in ClockKind::ALL.into_iter().filter(|kind| object_lock || *kind == ClockKind::Age) {
        if edit.find(Kind::ClockMark, |other: &ClockMark| other.kind == kind)?.is_empty() {
            edit.put(ClockMark { kind, ..mark.clone() });
        }
    }
    edit.set_bucket_name(&bucket.name, Some(bucket.id));
    Ok(Outcome::Bucket(edit.put(bucket)))
}

pub(super) fn change(edit: &mut Edit, id: BucketId, change: BucketChange, now: Timestamp) -> Result<Outcome, Failure> {
    let mut bucket = existing(edit, id)?;
    let deleting_at = bucket.deleting.then_some(bucket.epoch);
    match change {
        BucketChange::Set(setting) => {
            if setting.raises_epoch() {
                (bucket.epoch, bucket.deleting) = (bucket.epoch + 1, false);
            }
            set(&mut bucket, setting, now)?;
            super::replication::check(edit, &bucket)?;
        }
        BucketChange::BeginDeletion => (bucket.epoch, bucket.deleting) = (bucket.epoch + 1, true),
        BucketChange::FinishDeletion { epoch } if deleting_at == Some(epoch) => {
            edit.counters.buckets = edit.counters.buckets.saturating_sub(1);
            edit.set_bucket_name(&bucket.name, None);
            edit.delete(Key::Bucket(id));
            return Ok(Outcome::Done);
        }
        BucketChange::FinishDeletion { .. } => return Err(Refusal::DeletionCalledOff.into()),
        BucketChange::Reopen { epoch } if deleting_at == Some(epoch) => {
            (bucket.epoch, bucket.deleting) = (bucket.epoch + 1, false);
        }
        BucketChange::Reopen { .. } => return Ok(Outcome::Bucket(bucket.into())),
    }
    Ok(Outcome::Bucket(edit.put(bucket)))
}

fn existing(edit: &Edit, id: BucketId) -> Result<Bucket, Failure> {
    Ok(edit.get(&Key::Bucket(id))?.ok_or(Refusal::NoSuchBucket)?)
}

fn set(bucket: &mut Bucket, setting: BucketSetting, now: Timestamp) -> Result<(), Refusal> {
    match setting {
        BucketSetting::Versioning(state) if state != Versioning::Enabled && bucket.object_lock.is_some() => {
            return Err(Refusal::VersioningLocked);
        }
        BucketSetting::Versioning(Versioning::Off) => {
            return Err(Refusal::Invalid("versioning can be suspended, but not switched off".into()));
        }
        BucketSetting::Versioning(state) => bucket.versioning = state,
        BucketSetting::DefaultRetention(retention) => {
            bucket.object_lock.as_mut().ok_or(Refusal::NoObjectLock)?.default_retention = retention;
        }
        BucketSetting::EncryptByDefault(encrypt) => bucket.encrypt_by_default = encrypt,
        BucketSetting::Consistency(consistency) => bucket.consistency = consistency,
        BucketSetting::TrackLastAccess(track) => {
            bucket.access_tracked_since = track.then(|| bucket.access_tracked_since.unwrap_or(now));
        }
        BucketSetting::Lifecycle(lifecycle) => bucket.lifecycle = lifecycle,
        BucketSetting::Policy(policy) => bucket.policy = policy,
        BucketSetting::Acl(acl) => bucket.acl = acl,
        BucketSetting::PublicAccessBlock(block) => bucket.public_access_block = block,
        BucketSetting::Ownership(ownership) => bucket.ownership = ownership,
        BucketSetting::Cors(rules) => bucket.cors = rules,
        BucketSetting::Tags(tags) => bucket.tags = tags,
        BucketSetting::CrossGrid(link) => bucket.replication.cross_grid = link,
        BucketSetting::ReplicaKey(key) => bucket.replication.replica_key = key,
        BucketSetting::Mirror(mirror) => bucket.replication.mirror = mirror,
    }
    check_ownership(bucket)
}

fn check_ownership(bucket: &Bucket) -> Result<(), Refusal> {
    let shared = |acl: &Acl| acl.grants(bucket.tenant).any(|grant| grant.grantee != Grantee::Tenant(bucket.tenant));
    if bucket.ownership == Some(Ownership::BucketOwnerEnforced) && shared(&bucket.acl) {
        return Err(Refusal::AclsDisabled);
    }
    Ok(())
}
