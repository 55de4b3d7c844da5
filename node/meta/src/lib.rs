//! The ordered key space, as Raft ranges over an embedded LSM.
//!
//! A stored key is a table, a row and a suffix. Rows route: a range is an interval of rows, in every table. This
//! crate ships opaque commands and queries to a [`Logic`], which gives them their meaning.

mod bench;
mod key;
mod logic;
mod meta;
mod request;
mod store;
mod topology;
mod view;

pub use bench::LogicBench;
pub use key::{MAX_ROW_BYTES, RowSpan, SYSTEM_ROW};
pub use logic::{Logic, LogicError, Logics};
pub use meta::Meta;
pub use request::{MAX_COMMAND_BYTES, MetaError, ReadLevel, WriteLevel};
pub use topology::{HomeSpan, Member, MemberState, Topology};
pub use view::{Entry, Scan, Txn, View};

/// Stored bytes, which are cheap to clone and dereference to `[u8]`.
pub type Value = lsm_tree::Slice;
