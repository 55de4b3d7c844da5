//! The ordered key space, as Raft ranges over an embedded LSM.
//!
//! A stored key is a table, a row and a suffix. Rows route: a range is an interval of rows, in every table. This
//! crate ships opaque commands and queries to a [`Logic`], which gives them their meaning.
//!
//! A write goes from [`Meta::write`] through `router`, which finds the range's leader, to that leader's `lane`: the
//! core's log and tasks. There its `group` proposes it, `log` makes it durable, and `machine` applies it to `store`.

mod bench;
mod chunk;
mod draft;
mod export;
mod group;
mod key;
mod lane;
mod log;
mod logic;
mod machine;
mod meta;
mod node;
mod options;
mod plan;
mod range;
mod recovery;
mod registry;
mod request;
mod router;
mod serve;
mod startup;
mod status;
mod storage;
mod store;
mod topology;
mod view;
mod wire;

pub use bench::LogicBench;
pub use chunk::Chunk;
pub use draft::Draft;
pub use export::{ExportCursor, ExportError};
pub use key::{MAX_ROW_BYTES, RowSpan, SYSTEM_ROW};
pub use log::LogError;
pub use logic::{Logic, LogicError, Logics};
pub use meta::Meta;
pub use node::{MetaNode, NodeConfig};
pub use options::Options;
pub use range::{RangeId, Role};
pub use recovery::{RecoveredRange, Recovery, RecoveryError};
pub use request::{MAX_COMMAND_BYTES, MetaError, ReadLevel, WriteLevel};
pub use startup::OpenError;
pub use status::{RangeInfo, ReplicaStatus, Status};
pub use storage::{SimulatedStorage, Storage};
pub use store::StoreError;
pub use topology::{HomeSpan, Member, MemberState, Topology};
pub use view::{Entry, Scan, Txn, View};

/// Stored bytes, which are cheap to clone and dereference to `[u8]`.
pub type Value = lsm_tree::Slice;
