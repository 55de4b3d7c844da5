//! The handle through which a core reads and writes rows.

use crate::{LogicBench, Logics, MetaError, ReadLevel, RowSpan, WriteLevel};
use bytes::Bytes;
use std::{cell::RefCell, rc::Rc};

pub struct Meta(RefCell<LogicBench>);

impl Meta {
    /// A cluster of one node, on the current simulated machine.
    pub async fn simulated(logics: Logics) -> Rc<Self> {
        Rc::new(Self(RefCell::new(LogicBench::with_logics(logics))))
    }

    /// Applies `command` at most once, in the range that holds `row`.
    pub async fn write(&self, row: &[u8], command: Bytes, _level: WriteLevel) -> Result<Bytes, MetaError> {
        ballast_io::yield_now().await;
        let mut bench = self.0.borrow_mut();
        bench.time = ballast_io::wall_clock();
        bench.write(row, &command).map(Bytes::from).map_err(|_| MetaError::OutcomeUnknown)
    }

    pub async fn read(&self, row: &[u8], query: Bytes, _level: ReadLevel) -> Result<Bytes, MetaError> {
        ballast_io::yield_now().await;
        self.0.borrow().read(row, &query).map(Bytes::from).map_err(MetaError::Query)
    }

    /// The ranges whose leader is on this core now, the system range among them.
    pub fn led_ranges(&self) -> Vec<RowSpan> {
        vec![RowSpan::system(), RowSpan::data()]
    }
}
