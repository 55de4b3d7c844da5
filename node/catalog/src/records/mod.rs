//! What the system range holds. Each record has a key, and is stored, logged and sent whole.

pub(crate) mod acl;
pub(crate) mod bucket;
pub(crate) mod endpoint;
pub(crate) mod ilm;
pub(crate) mod lifecycle;
pub(crate) mod login;
pub(crate) mod members;
pub(crate) mod replication;
pub(crate) mod settings;
pub(crate) mod tenant;

use crate::{
    AccessKey, Bucket, Disk, Endpoint, EndpointId, Group, Ilm, JoinToken, Login, Node, RestoreHold, Settings, Tenant,
    User, clocks::ClockKind, keyring::SealedKeys,
};
use ballast_peer::Fingerprint;
use ballast_types::{BucketId, DiskId, Format, NodeId, TenantId, Timestamp};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Duration};

/// Counts the changes that the system range has applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Revision(pub u64);

/// Says that a node failed to answer a change. It takes no lease until it has removed this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Absence {
    pub node: NodeId,
    pub since: Revision,
}

/// A reading of one of a node's clocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ClockMark {
    pub kind: ClockKind,
    /// How often the operator had set the clock. Only marks of the latest setting count.
    pub setting: u32,
    pub node: NodeId,
    pub time: Timestamp,
    /// The machine's boot id and uptime at that moment, by which a restarted process measures how long it was away.
    pub boot: Option<(u128, Duration)>,
}

/// One kind of record.
pub(crate) trait Stored: Clone {
    fn key(&self) -> Key;
    fn into_record(self: Arc<Self>) -> Record;
    fn from_record(record: Record) -> Option<Arc<Self>>;
}

/// Declares each kind of record with its key. Kinds are known by position, so new ones go at the end.
macro_rules! records {
    ($($kind:ident($($part:ty),*) = |$record:pat_param| ($($value:expr),*);)+) => {
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[expect(clippy::enum_variant_names, reason = "each is named as its record is")]
        pub(crate) enum Key { $($kind($($part),*)),+ }

        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub(crate) enum Record { $($kind(Arc<$kind>)),+ }

        /// The first byte of each encoded key.
        #[derive(Clone, Copy)]
        #[allow(dead_code, reason = "kinds that are never listed still hold their place")]
        pub(crate) enum Kind { $($kind),+ }

        $(impl Stored for $kind {
            fn key(&self) -> Key {
                let $record = self;
                Key::$kind($($value),*)
            }

            fn into_record(self: Arc<Self>) -> Record {
                Record::$kind(self)
            }

            fn from_record(record: Record) -> Option<Arc<Self>> {
                if let Record::$kind(record) = record { Some(record) } else { None }
            }
        })+
    };
}

records! {
    Settings() = |_| ();
    SealedKeys() = |_| ();
    Node(NodeId) = |node| (node.id);
    Disk(DiskId) = |disk| (disk.id);
    Absence(NodeId) = |absence| (absence.node);
    ClockMark(ClockKind, NodeId) = |mark| (mark.kind, mark.node);
    Tenant(TenantId) = |tenant| (tenant.id);
    User(TenantId, String) = |user| (user.tenant, user.name.clone());
    Group(TenantId, String) = |group| (group.tenant, group.name.clone());
    AccessKey(String) = |key| (key.id.clone());
    Bucket(BucketId) = |bucket| (bucket.id);
    JoinToken(Fingerprint) = |token| (token.digest);
    Ilm() = |_| ();
    Endpoint(EndpointId) = |endpoint| (endpoint.id);
    RestoreHold() = |_| ();
    Login(String) = |login| (login.name.clone());
}

impl Format for Record {
    const NAME: &'static str = "a catalog record";
}
