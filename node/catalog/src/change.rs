//! The changes that the system range takes, and its answers to them.

use crate::{
    AccessKey, Bucket, BucketSetting, Connection, Disk, EndpointId, EndpointRole, IlmPolicy, JoinToken, LoginChange,
    MemberState, NewBucket, NewNode, Node, Revision, Setting, TenantSetting,
};
use ballast_peer::Fingerprint;
use ballast_types::{BucketId, DiskId, NodeId, TenantId};
use serde::{Deserialize, Serialize};
use std::{net::SocketAddr, sync::Arc};

pub const MAX_BUCKETS: u64 = 100_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Setting(Setting),
    Member(MemberChange),
    Tenant(TenantId, TenantChange),
    CreateBucket(NewBucket),
    Bucket(BucketId, BucketChange),
    Ilm(IlmChange),
    Endpoint(EndpointChange),
    /// Ends the [`RestoreHold`](crate::RestoreHold), if there is one.
    AcceptRestore,
    Login(LoginChange),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum IlmChange {
    /// `None` goes back to the cluster's protection setting.
    Activate(Option<Arc<IlmPolicy>>),
    SetGrade(NodeId, String),
    /// The operator vouches for the wall clocks, and the age clock is set by them.
    ConfirmClock,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum EndpointChange {
    Add { name: String, role: EndpointRole, connection: Connection },
    Reconnect(EndpointId, Connection),
    Remove(EndpointId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MemberChange {
    /// With no token: for a cluster's first node.
    AddNode(NewNode),
    /// `token` is the digest of a join token's secret.
    Join {
        token: Fingerprint,
        node: NewNode,
    },
    SetAddress(NodeId, SocketAddr),
    /// Draining or removing a node does the same to its disks.
    SetNodeState(NodeId, MemberState),
    /// Removes a node that is still draining and has no disk left.
    RetireNode(NodeId),
    /// The disk that it replaces starts to drain.
    AddDisk {
        node: NodeId,
        capacity_bytes: u64,
        replaces: Option<DiskId>,
    },
    SetDiskState(DiskId, MemberState),
    /// Removes a disk that was found empty, unless its drain has been called off since.
    RetireDisk {
        id: DiskId,
        draining_since: Revision,
    },
    AddJoinToken(JoinToken),
    RevokeJoinTokens,
    /// Shuts a node out and drains it, after a recovery.
    ShutOut(NodeId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TenantChange {
    Create {
        name: String,
        root_key: AccessKey,
    },
    Set(Vec<TenantSetting>),
    /// Takes its users, groups and keys with it. Refused while it has a bucket.
    Delete,
    CreateUser(String),
    /// Takes the user's keys with it.
    DeleteUser(String),
    CreateGroup {
        name: String,
        policy: Option<Arc<str>>,
    },
    SetGroupPolicy {
        name: String,
        policy: Option<Arc<str>>,
    },
    DeleteGroup(String),
    SetMembership {
        user: String,
        group: String,
        member: bool,
    },
    AddKey(AccessKey),
    RevokeKey(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BucketChange {
    /// One that raises the epoch also calls off a deletion that is under way.
    Set(BucketSetting),
    /// Marks the bucket as deleting, at a new epoch.
    BeginDeletion,
    /// Removes the bucket if it is still deleting at this epoch. The caller has fenced it and found it empty.
    FinishDeletion { epoch: u64 },
    /// Calls off the deletion that began at this epoch, and raises the epoch. Does nothing if that one is over.
    Reopen { epoch: u64 },
}

/// The record that a change made or edited, as it then stood.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Bucket(Arc<Bucket>),
    Node(Arc<Node>),
    Disk(Arc<Disk>),
}

impl Outcome {
    /// Present after every change to a bucket but `FinishDeletion`.
    pub fn bucket(self) -> Option<Arc<Bucket>> {
        if let Self::Bucket(bucket) = self { Some(bucket) } else { None }
    }
}

/// Why a change was not made. Nothing of it was applied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("there is no {0}")]
    Missing(String),
    #[error("{0} exists already")]
    Exists(String),
    #[error("{0}")]
    Invalid(String),
    #[error("the bucket does not exist")]
    NoSuchBucket,
    #[error("a bucket of that name exists already")]
    BucketExists { owner: TenantId },
    #[error("the cluster has its limit of {MAX_BUCKETS} buckets")]
    TooManyBuckets,
    #[error("the bucket was written to or changed while it was being deleted")]
    DeletionCalledOff,
    #[error("this cluster does not allow new buckets with Object Lock")]
    ObjectLockNotAllowed,
    #[error("Object Lock can be chosen only when a bucket is made")]
    NoObjectLock,
    #[error("versioning stays enabled in a bucket with Object Lock")]
    VersioningLocked,
    #[error("a bucket cannot have both ACL grants and BucketOwnerEnforced ownership")]
    AclsDisabled,
    #[error("the tenant still has the bucket {0}: empty and delete its buckets first")]
    TenantHasBucket(String),
    #[error("the cluster key was rotated by someone else meanwhile")]
    KeyRotatedMeanwhile,
    #[error("a policy has named the cloud pool {0}, so it may hold the only copy of some objects")]
    PoolInUse(String),
    /// The request is sound, and the state of a node or disk forbids it.
    #[error("{0}")]
    Forbidden(String),
    #[error("the join token has expired, or was used or revoked: make another with `ballast admin join-token`")]
    BadJoinToken,
    #[error("cross-grid replication needs the bucket's versioning to be enabled")]
    ReplicationNeedsVersioning,
}
