//! A store in memory, for the simulator. It flushes when the LSM would, and a restart loses the rest.

use super::{Batch, Pairs, Snapshot, Store, StoreError, locked, size_bytes};
use crate::{LogicError, Value, key::Space};
use std::{
    ops::Bound,
    sync::{Arc, Mutex},
};

/// Cheap to clone.
#[derive(Clone, Default)]
pub(crate) struct Contents(imbl::OrdMap<Value, Value>);

impl Contents {
    pub fn write(&mut self, batch: Batch) {
        for (key, value) in batch {
            match value {
                Some(value) => self.0.insert(key.into(), value),
                None => self.0.remove(key.as_slice()),
            };
        }
    }
}

impl Snapshot for Contents {
    fn get(&self, key: &[u8]) -> Result<Option<Value>, LogicError> {
        Ok(self.0.get(key).cloned())
    }

    fn export(&self, start: Vec<u8>, end: Vec<u8>) -> Pairs<'static> {
        let pairs = self.0.clone();
        let mut from = Bound::Included(Value::from(start));
        Box::new(std::iter::from_fn(move || {
            let next = pairs.range::<_, Value>((from.as_ref(), Bound::Unbounded)).next();
            let (key, value) = next.filter(|(key, _)| ***key < *end)?;
            from = Bound::Excluded(key.clone());
            Some(Ok((key.clone(), value.clone())))
        }))
    }

    fn scan(&self, start: Vec<u8>, end: Vec<u8>) -> Pairs<'_> {
        let pairs = self.0.range(Value::from(start)..Value::from(end));
        Box::new(pairs.map(|(key, value)| Ok((key.clone(), value.clone()))))
    }

    fn tables(&self, space: Space) -> Vec<u8> {
        let first_from = |table| {
            let (key, _) = self.0.range(Value::from(space.key(table, &[], &[]))..).next()?;
            key.strip_prefix(&space.0.to_be_bytes())?.first().copied()
        };
        std::iter::successors(first_from(0), |table| first_from(table.checked_add(1)?)).collect()
    }
}

#[derive(Default)]
pub(crate) struct MemoryStore(Mutex<State>);

#[derive(Default)]
struct State {
    current: Contents,
    durable: Contents,
    unflushed_bytes: u64,
    memtable_bytes: u64,
    ignores_flushes: bool,
}

impl MemoryStore {
    pub fn restart(&self, memtable_bytes: u64) {
        let state = &mut *locked(&self.0);
        (state.current, state.unflushed_bytes, state.memtable_bytes) = (state.durable.clone(), 0, memtable_bytes);
    }

    pub fn erase(&self) {
        *locked(&self.0) = State::default();
    }

    pub fn ignore_flushes(&self) {
        locked(&self.0).ignores_flushes = true;
    }

    /// How many keys hold rows, be they of a replica or garbage.
    pub fn row_keys(&self) -> usize {
        let first = Value::from(Space::FIRST.0.to_be_bytes());
        locked(&self.0).current.0.range(first..).count()
    }
}

impl State {
    fn flush(&mut self) {
        self.unflushed_bytes = 0;
        if !self.ignores_flushes {
            self.durable = self.current.clone();
        }
    }
}

impl Store for MemoryStore {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(locked(&self.0).current.clone())
    }

    fn write(&self, batch: Batch) -> Result<(), StoreError> {
        let mut state = locked(&self.0);
        state.unflushed_bytes += size_bytes(&batch);
        state.current.write(batch);
        if state.unflushed_bytes > state.memtable_bytes {
            state.flush();
        }
        Ok(())
    }

    fn flush(&self) -> Result<(), StoreError> {
        locked(&self.0).flush();
        Ok(())
    }
}
