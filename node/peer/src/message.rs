//! What a call carries, whom it is for, and how it fails.

use ballast_types::NodeId;
use bytes::Bytes;

/// The head and the body together.
pub const MAX_MESSAGE_BYTES: usize = 16 << 20;
pub const MAX_BODY_PARTS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub head: Bytes,
    /// Arrives in the same parts. Each part of a block or more is aligned for direct I/O.
    pub body: Vec<Bytes>,
}

impl Message {
    /// A message with no body.
    pub fn new(head: impl Into<Bytes>) -> Self {
        Self { head: head.into(), body: Vec::new() }
    }

    pub fn size_bytes(&self) -> usize {
        self.head.len() + self.body.iter().map(Bytes::len).sum::<usize>()
    }

    pub(crate) fn fits_a_frame(&self) -> bool {
        self.size_bytes() <= MAX_MESSAGE_BYTES && self.body.len() <= MAX_BODY_PARTS
    }
}

/// The numbers cross the network: add to them, and never reuse one. A node refuses a service that it does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Service {
    Heartbeat = 0,
    Raft = 1,
    /// Reads and writes of metadata, on their way to a range's leader.
    Ranges = 2,
    Snapshots = 3,
    Catalog = 4,
    Shards = 5,
    /// Shards small enough that they should not wait behind large ones.
    SmallShards = 6,
    Cluster = 8,
    /// Operations of the admin API, on their way to the node that is to run them.
    Admin = 9,
}

/// Each lane has connections of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lane {
    Control,
    Requests,
    Bulk,
}

impl Service {
    pub(crate) fn lane(self) -> Lane {
        match self {
            Self::Heartbeat | Self::Raft => Lane::Control,
            Self::Shards | Self::Snapshots => Lane::Bulk,
            _ => Lane::Requests,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// No handler ran, or ever will, for this call.
    #[error("could not reach node {node}: {cause}")]
    NotSent { node: NodeId, cause: String },
    /// The handler may have run, or may still.
    #[error("node {node} did not answer: {cause}")]
    Unanswered { node: NodeId, cause: String },
}

impl CallError {
    pub fn is_not_sent(&self) -> bool {
        matches!(self, Self::NotSent { .. })
    }

    pub(crate) fn not_sent(node: NodeId, cause: impl ToString) -> Self {
        Self::NotSent { node, cause: cause.to_string() }
    }

    pub(crate) fn unanswered(node: NodeId, cause: impl ToString) -> Self {
        Self::Unanswered { node, cause: cause.to_string() }
    }
}
