//! A store in memory.

use super::{Batch, Pairs, Snapshot};
use crate::{LogicError, Value};

#[derive(Clone, Default)]
pub(crate) struct MemoryStore(imbl::OrdMap<Vec<u8>, Value>);

impl MemoryStore {
    pub fn write(&mut self, batch: Batch) {
        for (key, value) in batch {
            match value {
                Some(value) => self.0.insert(key, value),
                None => self.0.remove(&key),
            };
        }
    }
}

impl Snapshot for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Value>, LogicError> {
        Ok(self.0.get(key).cloned())
    }

    fn scan(&self, start: Vec<u8>, end: Vec<u8>) -> Pairs<'_> {
        Box::new(self.0.range(start..end).map(|(key, value)| Ok((key.as_slice().into(), value.clone()))))
    }
}
