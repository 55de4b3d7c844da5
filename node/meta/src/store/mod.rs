//! The ordered store under all of a node's ranges. Its calls block, so they run on helper threads.

mod memory;

pub(crate) use memory::MemoryStore;

use crate::{LogicError, Value};
use std::collections::BTreeMap;

/// Changes that take effect together. `None` deletes.
pub(crate) type Batch = BTreeMap<Vec<u8>, Option<Value>>;
pub(crate) type Pairs<'a> = Box<dyn Iterator<Item = Result<(Value, Value), LogicError>> + 'a>;

/// The store as it was at one moment.
pub(crate) trait Snapshot: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Value>, LogicError>;
    /// Ascending, from `start` up to but not including `end`, which is greater.
    fn scan(&self, start: Vec<u8>, end: Vec<u8>) -> Pairs<'_>;
}
