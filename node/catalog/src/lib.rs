//! What the system range holds, and each node's leased copy of it.
//!
//! Requests read a [`Snapshot`] from their core's [`Catalog`] with no I/O. A [`Change`] goes through the system range,
//! and returns once no node can act on what it replaced.
#![allow(dead_code)]

mod change;
mod keyring;
mod records;
mod snapshot;

pub use change::{BucketChange, Change, MAX_BUCKETS, MemberChange, Outcome, Refusal, TenantChange};
pub use keyring::{ClusterKey, ClusterKeyId, KeyError, Keyring, Wrapped};
pub use records::{Revision, acl::*, bucket::*, lifecycle::*, members::*, settings::*, tenant::*};
pub use snapshot::Snapshot;
