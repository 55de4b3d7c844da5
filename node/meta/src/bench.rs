//! Runs a [`Logic`] on a store in memory, with no Raft and no runtime: for its unit tests.

use crate::{
    Logic, LogicError, Logics, RowSpan, Txn, View,
    key::{FIRST_DATA_ROW, Space},
    store::Contents,
};
use ballast_types::Timestamp;
use std::{collections::BTreeSet, sync::Arc};

pub struct LogicBench {
    /// What the next command sees as [`Txn::time`].
    pub time: Timestamp,
    logics: Logics,
    store: Contents,
    range_starts: BTreeSet<Vec<u8>>,
}

impl LogicBench {
    /// Starts with the system range and one other.
    pub fn new(logic: impl Logic + 'static) -> Self {
        Self::with_logics(Logics::same(logic))
    }

    pub fn with_logics(logics: Logics) -> Self {
        let range_starts = [Vec::new(), FIRST_DATA_ROW.to_vec()].into();
        Self { time: Timestamp::from_secs(1_893_456_000), logics, store: Contents::default(), range_starts }
    }

    pub fn write(&mut self, row: &[u8], command: &[u8]) -> Result<Vec<u8>, LogicError> {
        self.transact(row, |logic, txn| logic.apply(txn, row, command))
    }

    pub fn read(&self, row: &[u8], query: &[u8]) -> Result<Vec<u8>, LogicError> {
        let view = self.view(row);
        self.logics.of(view.bounds()).query(&view, row, query)
    }

    /// Starts a new range at `at_row`, unless one starts there already.
    pub fn split(&mut self, at_row: &[u8]) -> Result<(), LogicError> {
        if !self.range_starts.contains(at_row) {
            self.transact(at_row, |logic, txn| logic.split(txn, at_row))?;
            self.range_starts.insert(at_row.to_vec());
        }
        Ok(())
    }

    /// The range that holds `row`.
    pub fn view(&self, row: &[u8]) -> View {
        let start = self.range_starts.iter().rfind(|start| start.as_slice() <= row).cloned().unwrap_or_default();
        let end = self.range_starts.iter().find(|start| start.as_slice() > row).cloned();
        View::new(Arc::new(self.store.clone()), Space::FIRST, RowSpan { start, end })
    }

    fn transact<T>(
        &mut self,
        row: &[u8],
        work: impl FnOnce(&dyn Logic, &mut Txn) -> Result<T, LogicError>,
    ) -> Result<T, LogicError> {
        let mut txn = Txn::new(self.view(row), self.time);
        let output = work(self.logics.of(txn.bounds()), &mut txn)?;
        self.store.write(txn.finish()?);
        Ok(output)
    }
}
