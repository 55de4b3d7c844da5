//! One query over one object, run a step at a time.

use crate::{
    error::{Code, Result},
    memory::MemoryPool,
    parquet::ParquetScan,
    request::{Input, Request},
    scratch::Scratch,
    sink::Sink,
    sql,
    text::TextScan,
};
use bytes::Bytes;
use std::ops::Range;

/// The longest record, in the input or in the result.
pub(crate) const MAX_RECORD_BYTES: usize = 1 << 20;

/// What a scan needs before it can go on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// [`Scan::feed`] it the object's bytes from the start of this range, which is never empty. Any number will do:
    /// the end of the range says how far it is worth reading ahead.
    Read(Range<u64>),
    /// Nothing: it has used up its turn.
    Continue,
    Done,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// As stored in the object.
    pub bytes_scanned: u64,
    /// After decompression.
    pub bytes_processed: u64,
    pub bytes_returned: u64,
}

enum Reader {
    Text(Box<TextScan>),
    Parquet(Box<ParquetScan>),
}

pub struct Scan {
    reader: Reader,
    sink: Sink,
    scratch: Scratch,
    bytes_scanned: u64,
    bytes_returned: u64,
}

impl Scan {
    /// Checks the request and parses its SQL. `now` is the value of `UTCNOW()`, in milliseconds since 1970.
    pub fn new(request: Request, object_bytes: u64, now_millis: i64, memory: &MemoryPool) -> Result<Self> {
        request.check()?;
        let range = request.scan_range.map(|range| range.offsets(object_bytes)).transpose()?;
        let is_json = matches!(request.input, Input::JsonLines | Input::JsonDocument);
        let query = sql::parse(&request.sql, is_json, now_millis)?;
        let reader = match &request.input {
            Input::Parquet => Reader::Parquet(Box::new(ParquetScan::new(object_bytes, range, memory))),
            _ => Reader::Text(Box::new(TextScan::new(&request, &query, object_bytes, range)?)),
        };
        let sink = Sink::new(query, request.output);
        Ok(Self { reader, sink, scratch: Scratch::default(), bytes_scanned: 0, bytes_returned: 0 })
    }

    /// Works for some milliseconds. After an error or [`Step::Done`], only the records and stats are left to take.
    pub fn advance(&mut self) -> Result<Step> {
        self.scratch.start_turn();
        let step = match &mut self.reader {
            _ if self.sink.reached_limit() => Step::Done,
            Reader::Text(text) => text.advance(&mut self.sink, &mut self.scratch)?,
            Reader::Parquet(parquet) => parquet.advance(&mut self.sink, &mut self.scratch)?,
        };
        if step == Step::Done {
            self.sink.finish(&mut self.scratch)?;
        }
        Ok(if self.sink.reached_limit() { Step::Done } else { step })
    }

    /// Answers [`Step::Read`]. Call it once for each piece, in order, and stay inside the range. It does no work.
    pub fn feed(&mut self, bytes: Bytes) {
        self.bytes_scanned += bytes.len() as u64;
        match &mut self.reader {
            Reader::Text(text) => text.feed(bytes),
            Reader::Parquet(parquet) => parquet.feed(bytes),
        }
    }

    /// The whole records made since the last call. A scan pauses while too many wait here.
    pub fn take_records(&mut self) -> Vec<u8> {
        let records = self.sink.take_records();
        self.bytes_returned += records.len() as u64;
        records
    }

    pub fn stats(&self) -> Stats {
        let bytes_processed = match &self.reader {
            Reader::Text(text) => text.bytes_processed(),
            Reader::Parquet(parquet) => parquet.bytes_processed(),
        };
        Stats { bytes_scanned: self.bytes_scanned, bytes_processed, bytes_returned: self.bytes_returned }
    }
}

/// Refuses a decompression bomb. Real data stays far below this ratio, and small objects are exempt.
pub(crate) fn check_expansion(stored_bytes: u64, expanded_bytes: u64) -> Result<()> {
    const FREE_BYTES: u64 = 128 << 20;
    const MAX_RATIO: u64 = 250;
    if expanded_bytes <= stored_bytes.saturating_mul(MAX_RATIO).saturating_add(FREE_BYTES) {
        return Ok(());
    }
    Err(Code::InvalidCompressionFormat.because(format!(
        "{stored_bytes} compressed bytes expand to {expanded_bytes} or more. The limit is 128 MiB plus {MAX_RATIO} \
         times the compressed size."
    )))
}
