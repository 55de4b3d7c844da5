//! Reads CSV and JSON: stored bytes are decompressed (`source`), checked as UTF-8 (`window`), and cut into records.
//!
//! A scan range begins at the head of the object too, for its encoding and header. Then it jumps to just before the
//! range, and drops text up to the first record delimiter.

mod csv;
mod csv_fields;
mod json_records;
mod source;
mod special_bytes;
mod window;

use crate::{
    error::{Code, Result, SelectError},
    request::{Input, Request},
    scan::{MAX_RECORD_BYTES, Step},
    scratch::Scratch,
    sink::Sink,
    sql::Query,
};
use bytes::Bytes;
use csv::CsvReader;
use json_records::JsonReader;
use source::Source;
use std::ops::Range;
use window::Window;

/// Read past what is surely needed, for the header or for the record that crosses the end of a range.
const OVERSHOOT_BYTES: u64 = 64 << 10;

/// Why a reader stopped.
enum Stop {
    /// The text ends in the middle of something.
    Starved,
    Paused,
    Finished,
}

/// What ends a line of the input.
#[derive(Clone)]
enum Terminator {
    /// LF, CR or both. Between CR and LF lies a blank line, and those are skipped.
    LineEnd,
    Exactly(String),
}

impl Terminator {
    fn bytes(&self) -> usize {
        match self {
            Self::LineEnd => 1,
            Self::Exactly(mark) => mark.len(),
        }
    }

    /// Where the first one begins.
    fn find(&self, text: &str) -> Option<usize> {
        match self {
            Self::LineEnd => memchr::memchr2(b'\n', b'\r', text.as_bytes()),
            Self::Exactly(mark) => text.find(mark),
        }
    }
}

enum Format {
    Csv(Box<CsvReader>),
    Json(JsonReader),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Head,
    /// After a jump, in the tail of a record that belongs to an earlier range.
    Seeking,
    Records,
}

pub struct TextScan {
    window: Window,
    format: Format,
    phase: Phase,
    /// Where a wanted record may begin.
    range: Range<u64>,
    /// What to look for after a jump. None when only reading from the head can tell where records begin.
    landmark: Option<Terminator>,
}

impl TextScan {
    pub fn new(request: &Request, query: &Query, object_bytes: u64, range: Option<Range<u64>>) -> Result<Self> {
        let (format, landmark) = match &request.input {
            Input::Csv(input) => {
                let reader = CsvReader::new(input, query, range.is_some())?;
                let landmark = reader.landmark();
                (Format::Csv(Box::new(reader)), landmark)
            }
            _ => (Format::Json(JsonReader::new(range.is_some())), Some(Terminator::LineEnd)),
        };
        let window = Window::new(Source::new(request.compression, object_bytes));
        Ok(Self { window, format, phase: Phase::Head, range: range.unwrap_or(0..u64::MAX), landmark })
    }

    pub fn feed(&mut self, bytes: Bytes) {
        self.window.source.feed(bytes);
    }

    pub fn bytes_processed(&self) -> u64 {
        self.window.source.bytes_produced()
    }

    pub fn advance(&mut self, sink: &mut Sink, scratch: &mut Scratch) -> Result<Step> {
        self.read(sink, scratch).map_err(|error| self.locate(error))
    }

    fn read(&mut self, sink: &mut Sink, scratch: &mut Scratch) -> Result<Step> {
        loop {
            match self.read_window(sink, scratch)? {
                Stop::Finished => return Ok(Step::Done),
                Stop::Paused => return Ok(Step::Continue),
                Stop::Starved if self.window.unread_bytes() > MAX_RECORD_BYTES + crate::request::MAX_MARK_BYTES => {
                    return Err(self.format.too_long());
                }
                Stop::Starved if scratch.turn_is_over() => return Ok(Step::Continue),
                Stop::Starved if self.window.refill(scratch)? => {}
                Stop::Starved => return Ok(Step::Read(self.next_read())),
            }
        }
    }

    fn read_window(&mut self, sink: &mut Sink, scratch: &mut Scratch) -> Result<Stop> {
        let Some(mut cursor) = self.window.cursor() else { return Ok(Stop::Starved) };
        if self.phase == Phase::Head {
            if let Format::Csv(csv) = &mut self.format
                && !csv.read_header(&mut cursor, &sink.query, scratch)?
            {
                return Ok(Stop::Starved);
            }
            if self.range.is_empty() {
                return Ok(Stop::Finished);
            }
            if let Some(landmark) = self.landmark.as_ref().filter(|_| self.range.start > cursor.offset()) {
                self.window.jump(self.range.start.saturating_sub(landmark.bytes() as u64));
                self.phase = Phase::Seeking;
                return Ok(Stop::Starved);
            }
            self.phase = Phase::Records;
        }
        if let (Phase::Seeking, Some(landmark)) = (self.phase, &self.landmark) {
            let Some(offset) = landmark.find(cursor.rest()) else {
                return Ok(if cursor.is_last { Stop::Finished } else { Stop::Starved });
            };
            cursor.skip(offset + landmark.bytes());
            self.phase = Phase::Records;
        }
        match &mut self.format {
            Format::Csv(csv) => csv.read(&mut cursor, &self.range, sink, scratch),
            Format::Json(json) => json.read(&mut cursor, self.range.end, sink, scratch),
        }
    }

    fn next_read(&self) -> Range<u64> {
        let unread = self.window.source.unfed();
        let will_jump = self.phase == Phase::Head && self.range.start > 0 && self.landmark.is_some();
        let needed_end = if will_jump { unread.start } else { self.range.end.max(unread.start) };
        unread.start..needed_end.saturating_add(OVERSHOOT_BYTES).min(unread.end)
    }

    fn locate(&self, error: SelectError) -> SelectError {
        let number = match &self.format {
            Format::Csv(csv) if csv.awaits_header() => return error.at("Record 0 (the header)"),
            Format::Csv(csv) => csv.records_read + 1,
            Format::Json(json) => json.records_read + 1,
        };
        let of_range = if self.range.start > 0 { " of the scan range" } else { "" };
        error.at(format_args!("Record {number}{of_range} ({})", self.window.place()))
    }
}

impl Format {
    fn too_long(&self) -> SelectError {
        match self {
            Self::Csv(_) => csv::too_long(),
            Self::Json(_) => json_records::too_long(),
        }
    }
}

fn over_max_record_size(advice: &str) -> SelectError {
    Code::OverMaxRecordSize.because(format!("The record is longer than 1 MiB. {advice}"))
}
