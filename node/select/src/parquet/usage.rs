//! The memory that a Parquet scan holds, and the bytes that it has decompressed, each against its limit.

use super::page::PageHeader;
use crate::{
    error::{Code, Result},
    memory::{MemoryPool, Reservation},
    scan::check_expansion,
};

/// A page counts both as stored and as decompressed, so this admits any row group of 512 MB.
const MAX_PAGES_BYTES: usize = 1 << 30;

pub struct Usage {
    reservation: Reservation,
    metadata_bytes: usize,
    /// Of the current row group.
    pages_bytes: usize,
    stored_bytes: u64,
    pub plain_bytes: u64,
    /// With what decoders allocate, which a page can also inflate.
    expanded_bytes: u64,
}

impl Usage {
    pub fn new(memory: &MemoryPool) -> Self {
        Self {
            reservation: memory.reservation(),
            metadata_bytes: 0,
            pages_bytes: 0,
            stored_bytes: 0,
            plain_bytes: 0,
            expanded_bytes: 0,
        }
    }

    pub fn hold_metadata(&mut self, bytes: usize) -> Result<()> {
        self.metadata_bytes = bytes;
        self.exchange(0, 0)
    }

    /// Call it before allocating.
    pub fn exchange(&mut self, released_bytes: usize, wanted_bytes: usize) -> Result<()> {
        self.pages_bytes = self.pages_bytes - released_bytes + wanted_bytes;
        if self.pages_bytes > MAX_PAGES_BYTES {
            let message = "The pages that the query must hold at once exceed 1 GiB. Write smaller pages or row groups.";
            return Err(Code::OverMaxParquetBlockSize.because(message));
        }
        self.reservation.resize(self.metadata_bytes + self.pages_bytes)
    }

    pub fn end_row_group(&mut self) -> Result<()> {
        self.exchange(self.pages_bytes, 0)
    }

    pub fn count_page(&mut self, page: &PageHeader) -> Result<()> {
        self.stored_bytes += (page.header_bytes + page.stored_bytes) as u64;
        self.plain_bytes += (page.header_bytes + page.plain_bytes) as u64;
        self.expanded_bytes += page.memory_bytes() as u64;
        check_expansion(self.stored_bytes, self.expanded_bytes)
    }
}
