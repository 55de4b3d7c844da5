//! One column of one row group, read a page at a time. It holds its dictionary, one page and a little read-ahead.

use super::{
    Fetch, Usage, damaged,
    page::PageHeader,
    schema::{Leaf, Meaning},
    values::{self, Batch},
};
use crate::{error::Result, scratch::Scratch, value::Value};
use parquet::{
    basic::{Compression, Encoding},
    column::page::Page,
    file::metadata::ColumnChunkMetaData,
};
use std::{ops::Range, sync::mpsc};

const BATCH_ROWS: usize = 256;
/// A header is long only when its statistics hold long values.
const MAX_HEADER_BYTES: usize = 16 << 20;
const WORK_PER_PAGE: usize = 1024;

pub struct Column {
    pub fetch: Fetch,
    compression: Compression,
    meaning: Meaning,
    /// The definition level of a row that has a value. Zero when all do.
    present_level: i16,
    pages: mpsc::Sender<Page>,
    batch: Box<dyn Batch>,
    has_dictionary: bool,
    page_memory_bytes: usize,
    /// In the current page, and not yet in a batch.
    undecoded_rows: usize,
    batch_rows_limit: usize,
    levels: Vec<i16>,
    /// The rows of the batch that are still to be read.
    rows: Range<usize>,
    value_index: usize,
}

/// Where a column's pages lie in the file.
pub fn chunk_range(chunk: &ColumnChunkMetaData) -> Option<Range<u64>> {
    // Some writers give 0 for a dictionary that is not there.
    let start = chunk.dictionary_page_offset().filter(|&offset| offset > 0).unwrap_or(chunk.data_page_offset());
    let (start, bytes) = (u64::try_from(start).ok()?, u64::try_from(chunk.compressed_size()).ok()?);
    Some(start..start + bytes)
}

impl Column {
    pub fn new(chunk: &ColumnChunkMetaData, leaf: &Leaf, object_bytes: u64, read_ahead_bytes: usize) -> Result<Self> {
        let range = chunk_range(chunk).filter(|range| range.end <= object_bytes && chunk.file_path().is_none());
        let (pages, batch) = values::decoder(chunk.column_descr_ptr());
        Ok(Self {
            fetch: Fetch::new(range.ok_or_else(|| damaged("a column lies outside the object"))?, read_ahead_bytes),
            compression: chunk.compression(),
            meaning: leaf.meaning,
            present_level: chunk.column_descr().max_def_level(),
            pages,
            batch,
            has_dictionary: false,
            page_memory_bytes: 0,
            undecoded_rows: 0,
            batch_rows_limit: BATCH_ROWS,
            levels: Vec::new(),
            rows: 0..0,
            value_index: 0,
        })
    }

    pub fn has_row(&self) -> bool {
        !self.rows.is_empty()
    }

    /// Takes one step towards having a row: decodes a batch, or opens a page, or says which bytes it needs for that.
    pub fn load(&mut self, usage: &mut Usage, scratch: &Scratch) -> Result<Option<Range<u64>>> {
        if self.undecoded_rows > 0 {
            let rows = self.undecoded_rows.min(self.batch_rows_limit);
            self.batch.decode(rows, &mut self.levels)?;
            (self.undecoded_rows, self.rows, self.value_index) = (self.undecoded_rows - rows, 0..rows, 0);
            return Ok(None);
        }
        let held = self.fetch.held();
        let Some(header) = PageHeader::read(&held[..held.len().min(MAX_HEADER_BYTES)])? else {
            return match held.len() {
                MAX_HEADER_BYTES.. => Err(damaged("a page header is too long")),
                held_bytes => self.fetch.need(held_bytes + 1).map(Some),
            };
        };
        if header.is_dictionary() && self.has_dictionary {
            return Err(damaged("a column has two dictionaries"));
        }
        usage.exchange(self.page_memory_bytes, header.memory_bytes())?;
        self.page_memory_bytes = header.memory_bytes();
        let page_bytes = header.header_bytes + header.stored_bytes;
        if held.len() < page_bytes {
            return self.fetch.need(page_bytes).map(Some);
        }
        usage.count_page(&header)?;
        scratch.count(WORK_PER_PAGE + header.memory_bytes());
        let stored = self.fetch.take(page_bytes).split_off(header.header_bytes);
        self.open(&header, header.page(stored, self.compression, self.present_level > 0)?);
        Ok(None)
    }

    fn open(&mut self, header: &PageHeader, page: Page) {
        if header.is_dictionary() {
            // Its memory stays counted until the row group ends.
            (self.has_dictionary, self.page_memory_bytes) = (true, 0);
        } else if header.values == 0 {
            return;
        } else {
            self.undecoded_rows = header.values as usize;
            // Values that share prefixes are built anew, and each may be as long as the page.
            self.batch_rows_limit = if header.encoding == Encoding::DELTA_BYTE_ARRAY { 1 } else { BATCH_ROWS };
        }
        // The receiver lives in `batch`, so this cannot fail.
        _ = self.pages.send(page);
    }

    fn is_present(&self) -> bool {
        self.levels.get(self.rows.start).is_none_or(|&level| level == self.present_level)
    }

    pub fn value(&self) -> Result<Value<'_>> {
        if self.is_present() { self.batch.value(self.value_index, self.meaning) } else { Ok(Value::Null) }
    }

    pub fn next_row(&mut self) {
        self.value_index += usize::from(self.is_present());
        self.rows.start += 1;
    }
}
