//! Finds and decodes the metadata at the end of a Parquet file.

use super::{Fetch, Usage, damaged, guarded, schema::Schema};
use crate::error::{Code, Result};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader};
use std::ops::Range;

/// The metadata's length, then the magic.
const TRAILER_BYTES: usize = 8;
/// Most footers arrive with the first read.
const FIRST_READ_BYTES: u64 = 16 << 10;
const MAX_METADATA_BYTES: usize = 32 << 20;
/// Decoded metadata is about this much larger.
const MEMORY_PER_BYTE: usize = 12;

pub struct FooterReader {
    pub fetch: Fetch,
    tail_bytes: usize,
    object_bytes: u64,
}

pub enum Footer {
    Need(Range<u64>),
    Decoded(Schema, Box<ParquetMetaData>),
}

impl FooterReader {
    pub fn new(object_bytes: u64) -> Self {
        Self::for_tail(object_bytes.min(FIRST_READ_BYTES) as usize, object_bytes)
    }

    fn for_tail(tail_bytes: usize, object_bytes: u64) -> Self {
        Self { fetch: Fetch::new(object_bytes - tail_bytes as u64..object_bytes, 0), tail_bytes, object_bytes }
    }

    pub fn read(&mut self, usage: &mut Usage) -> Result<Footer> {
        let tail = self.fetch.held();
        if tail.len() < self.tail_bytes {
            return self.fetch.need(self.tail_bytes).map(Footer::Need);
        }
        let (before, metadata_bytes) = match *tail {
            [ref before @ .., a, b, c, d, b'P', b'A', b'R', b'1'] => {
                (before, u32::from_le_bytes([a, b, c, d]) as usize)
            }
            [.., b'P', b'A', b'R', b'E'] => return Err(damaged("it uses Parquet's own encryption")),
            _ => return Err(damaged("it does not end with \"PAR1\", so it is in another format or cut short")),
        };
        if metadata_bytes > MAX_METADATA_BYTES {
            return Err(Code::OverMaxParquetBlockSize.because("The Parquet file's metadata is larger than 32 MiB."));
        }
        if (metadata_bytes + TRAILER_BYTES) as u64 > self.object_bytes {
            return Err(damaged("its metadata is longer than the object"));
        }
        usage.hold_metadata(metadata_bytes * MEMORY_PER_BYTE)?;
        let Some(start) = before.len().checked_sub(metadata_bytes) else {
            *self = Self::for_tail(metadata_bytes + TRAILER_BYTES, self.object_bytes);
            return self.fetch.need(self.tail_bytes).map(Footer::Need);
        };
        let (schema, layout) = Schema::read(&before[start..])?;
        let options = ParquetMetaDataOptions::new().with_schema(layout);
        let metadata =
            guarded(|| ParquetMetaDataReader::decode_metadata_with_options(&before[start..], Some(&options)))?;
        check_row_count(&metadata, self.object_bytes)?;
        Ok(Footer::Decoded(schema, Box::new(metadata)))
    }
}

/// A run of one value takes a few bytes however long it is, so a tiny file could keep a scan busy for years.
fn check_row_count(metadata: &ParquetMetaData, object_bytes: u64) -> Result<()> {
    const FREE_ROWS: u64 = 100_000_000;
    const MAX_ROWS_PER_BYTE: u64 = 250;
    let mut counts = metadata.row_groups().iter().map(|group| u64::try_from(group.num_rows()).ok());
    let rows = counts.try_fold(0_u64, |sum, rows| sum.checked_add(rows?));
    match rows {
        Some(rows) if rows <= FREE_ROWS + object_bytes * MAX_ROWS_PER_BYTE => Ok(()),
        _ => Err(damaged("it claims more rows than a file of its size may hold")),
    }
}
