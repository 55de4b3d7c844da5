//! Memory that lasts for one record, and the meter that bounds the work on a record and in a turn.
//!
//! Work is counted in units of about one byte examined, so that the same input always pauses at the same place.

use crate::error::{Code, Result};
use bumpalo::Bump;
use std::cell::Cell;

const TURN_WORK: u64 = 8 << 20;
const RECORD_WORK: u64 = 128 << 20;
/// Making a byte costs more than reading one, which holds a record's strings to 16 MiB.
const WORK_PER_NEW_BYTE: usize = 8;

#[derive(Default)]
pub struct Scratch {
    pub arena: Bump,
    /// Since the turn began.
    work: Cell<u64>,
    work_before_record: u64,
}

impl Scratch {
    pub fn start_turn(&mut self) {
        self.work.set(0);
        self.work_before_record = 0;
    }

    #[inline]
    pub fn start_record(&mut self) {
        self.arena.reset();
        self.work_before_record = self.work.get();
    }

    #[inline]
    pub fn turn_is_over(&self) -> bool {
        self.work.get() >= TURN_WORK
    }

    /// Counts work that something else already bounds.
    #[inline]
    pub fn count(&self, work: usize) {
        self.work.set(self.work.get() + work as u64);
    }

    /// Counts work that a query can multiply, and fails when one record has had too much.
    #[inline]
    pub fn spend(&self, work: usize) -> Result<()> {
        self.count(work);
        if self.work.get() - self.work_before_record > RECORD_WORK {
            let message = "The query does too much work on this record. Use long fields in fewer expressions.";
            return Err(Code::MaxOperatorsExceeded.because(message));
        }
        Ok(())
    }

    /// An empty string that lasts until the next record.
    pub fn string(&self, expected_bytes: usize) -> Result<bumpalo::collections::String<'_>> {
        self.spend(expected_bytes.saturating_mul(WORK_PER_NEW_BYTE))?;
        Ok(bumpalo::collections::String::with_capacity_in(expected_bytes, &self.arena))
    }
}
