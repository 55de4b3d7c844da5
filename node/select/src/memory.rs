//! A limit, shared by all scans, on the memory whose size a Parquet file dictates.

use crate::error::{Code, Result};
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

#[derive(Clone)]
pub struct MemoryPool {
    free_bytes: Arc<AtomicUsize>,
}

impl MemoryPool {
    pub fn new(bytes: usize) -> Self {
        Self { free_bytes: Arc::new(AtomicUsize::new(bytes)) }
    }

    pub(crate) fn reservation(&self) -> Reservation {
        Reservation { pool: self.clone(), bytes: 0 }
    }
}

/// One scan's share, returned when it is dropped.
pub(crate) struct Reservation {
    pool: MemoryPool,
    bytes: usize,
}

impl Reservation {
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        self.pool.free_bytes.fetch_update(Relaxed, Relaxed, |free| (free + self.bytes).checked_sub(bytes)).map_err(
            |_| Code::Busy.because("Other queries hold the memory that this Parquet file needs. Try again."),
        )?;
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.pool.free_bytes.fetch_add(self.bytes, Relaxed);
    }
}
