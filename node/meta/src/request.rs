//! What a caller may ask of a read or a write, and how either can fail.

use crate::LogicError;
use serde::{Deserialize, Serialize};

/// Longer commands and queries are refused.
pub const MAX_COMMAND_BYTES: usize = 4 << 20;

/// Who holds a write before it is answered. A majority always does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WriteLevel {
    Majority,
    /// Replicas in two sites, if the cluster has two.
    TwoSites,
    /// Every replica.
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReadLevel {
    Linearizable,
    /// Any replica, however far behind. It needs no majority.
    Nearest,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum MetaError {
    /// Surely not applied.
    #[error("too few replicas of the metadata range can be reached")]
    Unavailable,
    #[error("the metadata range did not confirm the write, which may yet take effect")]
    OutcomeUnknown,
    /// Surely not applied.
    #[error("the metadata range has too many requests waiting")]
    Overloaded,
    /// Surely not applied.
    #[error("the metadata request is too large, or its row too long")]
    TooLarge,
    #[error("the metadata query failed: {0}")]
    Query(LogicError),
}
