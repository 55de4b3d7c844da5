//! What callers hand to a disk, and what they get back.

use crate::record::Slot;
use ballast_types::{ShardId, Timestamp};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub const MAX_OWNER_BYTES: usize = 1200;

#[derive(Clone, Debug)]
pub struct NewShard {
    pub id: ShardId,
    /// Tells whom to ask whether the shard is still wanted. The disk does not look inside.
    pub owner: Bytes,
    /// Up to [`Geometry::max_shard_bytes`](crate::Geometry::max_shard_bytes). Block-aligned parts of a large shard
    /// reach the device without a copy.
    pub data: Vec<Bytes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Priority {
    Client,
    /// Gets a small share of each commit while clients wait.
    Background,
}

/// Where a shard was first written. It saves a read the index lookup, and is harmless once out of date.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hint {
    pub(crate) slot: Slot,
    pub(crate) generation: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredShard {
    pub id: ShardId,
    pub owner: Bytes,
    pub len: u32,
    pub written: Timestamp,
    /// The record's header is corrupt or unreadable, so `owner` is empty and `written` is zero.
    pub damaged: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// What is left of the device after the reserve.
    pub capacity_bytes: u64,
    /// Live shards with their headers and their share of the index. Deleted shards do not count.
    pub used_bytes: u64,
    pub shards: u64,
    /// Why the disk takes no more writes.
    pub failed: Option<String>,
}
