//! What a client asks for: the query, and how input and output are serialised.

use crate::error::{Code, Result, excerpt};
use std::ops::Range;

/// The longest delimiter, quote or comment mark.
pub(crate) const MAX_MARK_BYTES: usize = 8;

#[derive(Clone, Debug)]
pub struct Request {
    pub sql: String,
    pub input: Input,
    pub compression: Compression,
    pub output: Output,
    pub scan_range: Option<ScanRange>,
}

#[derive(Clone, Debug)]
pub enum Input {
    Csv(CsvInput),
    JsonLines,
    JsonDocument,
    Parquet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Bzip2,
}

#[derive(Clone, Debug)]
pub enum Output {
    Csv { marks: CsvMarks, always_quote: bool },
    Json { record_delimiter: String },
}

#[derive(Clone, Debug)]
pub struct CsvInput {
    pub marks: CsvMarks,
    pub header: Header,
    /// Empty for a file with no comments.
    pub comment: String,
    /// When the client does not say, they are allowed except in a scan range.
    pub allow_quoted_record_delimiter: Option<bool>,
}

impl Default for CsvInput {
    fn default() -> Self {
        Self {
            marks: CsvMarks::default(),
            header: Header::None,
            comment: "#".into(),
            allow_quoted_record_delimiter: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    None,
    Ignore,
    Use,
}

/// The punctuation of a CSV file.
#[derive(Clone, Debug)]
pub struct CsvMarks {
    pub field_delimiter: String,
    pub record_delimiter: String,
    /// Empty for a file with no quoting.
    pub quote: String,
    /// Empty when a quote is escaped by another quote.
    pub quote_escape: String,
}

impl Default for CsvMarks {
    fn default() -> Self {
        Self {
            field_delimiter: ",".into(),
            record_delimiter: "\n".into(),
            quote: "\"".into(),
            quote_escape: String::new(),
        }
    }
}

impl CsvMarks {
    pub(crate) fn escape(&self) -> &str {
        if self.quote_escape.is_empty() { &self.quote } else { &self.quote_escape }
    }

    fn check(&self) -> Result<()> {
        check_delimiter("FieldDelimiter", &self.field_delimiter)?;
        check_delimiter("RecordDelimiter", &self.record_delimiter)?;
        for (name, mark) in [("QuoteCharacter", &self.quote), ("QuoteEscapeCharacter", &self.quote_escape)] {
            if mark.chars().count() > 1 {
                let message = format!("{name} must be one character, not {}.", excerpt(mark));
                return Err(Code::InvalidRequestParameter.because(message));
            }
        }
        Ok(())
    }

    /// A reader must be able to tell which mark it has met.
    fn check_distinct(&self) -> Result<()> {
        let (field, record, quote) = (&self.field_delimiter, &self.record_delimiter, &self.quote);
        let clash = |a: &str, b: &str| !b.is_empty() && (a.starts_with(b) || b.starts_with(a));
        if clash(field, record) || clash(field, quote) || clash(record, quote) {
            let message = "FieldDelimiter, RecordDelimiter and QuoteCharacter must differ from each other.";
            return Err(Code::InvalidRequestParameter.because(message));
        }
        Ok(())
    }
}

fn check_delimiter(name: &str, mark: &str) -> Result<()> {
    if (1..=MAX_MARK_BYTES).contains(&mark.len()) {
        return Ok(());
    }
    let message = format!("{name} must be 1 to {MAX_MARK_BYTES} bytes long, not {}.", excerpt(mark));
    Err(Code::InvalidRequestParameter.because(message))
}

/// Both ends are inclusive. An end with no start counts bytes from the end of the object.
#[derive(Clone, Copy, Debug)]
pub struct ScanRange {
    pub start: Option<u64>,
    pub end: Option<u64>,
}

impl ScanRange {
    /// The offsets at which a wanted record may begin.
    pub(crate) fn offsets(self, object_bytes: u64) -> Result<Range<u64>> {
        match (self.start, self.end) {
            (None, None) => Err(Code::InvalidScanRange.because("ScanRange needs a Start, an End or both.")),
            (Some(start), Some(end)) if start > end => {
                Err(Code::InvalidScanRange.because(format!("ScanRange starts at {start}, after its end at {end}.")))
            }
            (Some(start), end) => Ok(start..end.map_or(object_bytes, |end| end.saturating_add(1).min(object_bytes))),
            (None, Some(last_bytes)) => Ok(object_bytes.saturating_sub(last_bytes)..object_bytes),
        }
    }
}

impl Request {
    pub(crate) fn check(&self) -> Result<()> {
        let compressed = self.compression != Compression::None;
        if self.scan_range.is_some() && (compressed || matches!(self.input, Input::JsonDocument)) {
            let message = "ScanRange needs Parquet, uncompressed CSV or uncompressed JSON lines.";
            return Err(Code::UnsupportedScanRangeInput.because(message));
        }
        match &self.input {
            Input::Csv(csv) => {
                csv.marks.check()?;
                csv.marks.check_distinct()?;
                if !csv.comment.is_empty() {
                    check_delimiter("Comments", &csv.comment)?;
                }
            }
            Input::Parquet if compressed => {
                let message = "Parquet compresses its own columns. Set CompressionType to NONE.";
                return Err(Code::InvalidCompressionFormat.because(message));
            }
            _ => {}
        }
        match &self.output {
            Output::Csv { marks, .. } => marks.check(),
            Output::Json { record_delimiter } => check_delimiter("RecordDelimiter", record_delimiter),
        }
    }
}
