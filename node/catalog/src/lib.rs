//! What the system range holds, and each node's leased copy of it.
//!
//! Requests read a [`Snapshot`] from their core's [`Catalog`] with no I/O. A [`Change`] goes through the system range,
//! and returns once no node can act on what it replaced.

mod calls;
mod catalog;
mod change;
mod clocks;
mod key_store;
mod keyring;
mod lease;
mod logic;
mod records;
mod renewer;
mod shared;
mod snapshot;

pub use catalog::{Catalog, CatalogError, CatalogNode, Serving};
pub use change::{
    BucketChange, Change, EndpointChange, IlmChange, MAX_BUCKETS, MemberChange, Outcome, Refusal, TenantChange,
};
pub use key_store::{KeyFile, KeyStore, MemoryKeyStore};
pub use keyring::{ClusterKey, ClusterKeyId, KeyError, Keyring, Wrapped};
pub use lease::{CUT_OFF_SERVICE, LEASE};
pub use logic::{Heir, SystemLogic};
pub use records::{
    Revision, acl::*, bucket::*, endpoint::*, ilm::*, lifecycle::*, login::*, members::*, replication::*, settings::*,
    tenant::*,
};
pub use snapshot::Snapshot;
