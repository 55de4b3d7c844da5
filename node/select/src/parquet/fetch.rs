//! A stretch of the object that is read in order, and the bytes of it that have arrived.

use super::damaged;
use crate::error::Result;
use bytes::{Bytes, BytesMut};
use std::ops::Range;

pub struct Fetch {
    held: BytesMut,
    /// Fed, and not yet copied into `held`. Feeding happens on a serving core, and so does no work.
    arrived: Vec<Bytes>,
    unfed: Range<u64>,
    read_ahead_bytes: usize,
}

impl Fetch {
    pub fn new(range: Range<u64>, read_ahead_bytes: usize) -> Self {
        Self { held: BytesMut::new(), arrived: Vec::new(), unfed: range, read_ahead_bytes }
    }

    pub fn feed(&mut self, bytes: Bytes) {
        self.unfed.start += bytes.len() as u64;
        self.arrived.push(bytes);
    }

    pub fn held(&mut self) -> &[u8] {
        self.arrived.drain(..).for_each(|bytes| self.held.extend_from_slice(&bytes));
        &self.held
    }

    /// What to read so as to hold `bytes`, which is more than it holds now.
    pub fn need(&self, bytes: usize) -> Result<Range<u64>> {
        let Range { start, end } = self.unfed;
        let lacking = bytes - self.held.len();
        if start + lacking as u64 > end {
            return Err(damaged("a column ends before its last row"));
        }
        Ok(start..end.min(start + (lacking + self.read_ahead_bytes) as u64))
    }

    pub fn take(&mut self, bytes: usize) -> Bytes {
        self.held.split_to(bytes).freeze()
    }
}
