//! The ordered store under all of a node's ranges. Its calls block, so they run on helper threads.
//!
//! The store has no journal: the Raft log is its journal. After a crash it holds the batches up to some point, each
//! whole, and at least those written before the last flush began.

mod gaps;
mod lsm;
mod memory;

pub(crate) use lsm::LsmStore;
pub(crate) use memory::{Contents, MemoryStore};

use crate::{LogicError, RowSpan, Value, key::Space};
use std::{collections::BTreeMap, sync::Arc};

/// Changes that take effect together. `None` deletes.
pub(crate) type Batch = BTreeMap<Vec<u8>, Option<Value>>;
pub(crate) type Pairs<'a> = Box<dyn Iterator<Item = Result<(Value, Value), LogicError>> + Send + 'a>;

/// The store can take no more writes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot {action} the metadata store: {cause}")]
pub struct StoreError {
    action: &'static str,
    cause: String,
}

pub(crate) trait Store: Send + Sync {
    fn snapshot(&self) -> Arc<dyn Snapshot>;
    /// Waits while flushes or compactions are far behind.
    fn write(&self, batch: Batch) -> Result<(), StoreError>;
    fn flush(&self) -> Result<(), StoreError>;
}

/// The store as it was at one moment. It keeps all later writes in memory, so it must not be held for long.
pub(crate) trait Snapshot: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Value>, LogicError>;

    /// Ascending, from `start` up to but not including `end`, which is greater. It may be held for any time.
    fn export(&self, start: Vec<u8>, end: Vec<u8>) -> Pairs<'static>;

    /// The same pairs as `export`, and quick where many keys have been deleted.
    fn scan(&self, start: Vec<u8>, end: Vec<u8>) -> Pairs<'_> {
        self.export(start, end)
    }

    /// Ascending, and no fewer than those that hold a key.
    fn tables(&self, _space: Space) -> Vec<u8> {
        (0..=u8::MAX).collect()
    }

    /// Every table's pairs within the rows of `span`.
    fn export_span(&self, space: Space, span: &RowSpan) -> Pairs<'static> {
        let export = |table| self.export(space.key(table, &span.start, &[]), space.span_end(table, span));
        Box::new(self.tables(space).into_iter().map(export).collect::<Vec<_>>().into_iter().flatten())
    }
}

pub(crate) fn size_bytes(batch: &Batch) -> u64 {
    batch.iter().map(|(key, value)| (key.len() + value.as_ref().map_or(0, |value| value.len())) as u64).sum()
}

pub(crate) fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
