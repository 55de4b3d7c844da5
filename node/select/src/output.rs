//! Writes result records as CSV or JSON.

use crate::{
    error::{Code, Result},
    request::{CsvMarks, Output},
    scan::MAX_RECORD_BYTES,
    value::{Number, Value},
};
use std::{fmt::Write as _, io::Write as _};

pub struct Writer {
    format: Output,
    /// The first bytes of whatever makes a CSV field need quotes.
    suspect_bytes: [bool; 256],
    records: Vec<u8>,
    record_start: usize,
    /// In the current record.
    fields: usize,
    /// The text of a value that is not text.
    spelled: String,
}

impl Writer {
    pub fn new(format: Output) -> Self {
        let mut suspect_bytes = [false; 256];
        if let Output::Csv { marks, .. } = &format {
            specials(marks)
                .iter()
                .filter_map(|mark| mark.bytes().next())
                .for_each(|byte| suspect_bytes[usize::from(byte)] = true);
        }
        Self { format, suspect_bytes, records: Vec::new(), record_start: 0, fields: 0, spelled: String::new() }
    }

    pub fn waiting_bytes(&self) -> usize {
        self.records.len()
    }

    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.records)
    }

    /// Writes one record, or nothing if `write_fields` fails.
    pub fn record(&mut self, write_fields: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        (self.record_start, self.fields) = (self.records.len(), 0);
        if matches!(self.format, Output::Json { .. }) {
            self.records.push(b'{');
        }
        write_fields(self).inspect_err(|_| self.records.truncate(self.record_start))?;
        match &self.format {
            Output::Csv { marks, .. } => self.records.extend(marks.record_delimiter.as_bytes()),
            Output::Json { record_delimiter } => {
                self.records.push(b'}');
                self.records.extend(record_delimiter.as_bytes());
            }
        }
        Ok(())
    }

    /// A field with no name is called by its position.
    pub fn field(&mut self, name: Option<&str>, value: Value<'_>) -> Result<()> {
        self.fields += 1;
        let Self { records, spelled, .. } = self;
        match &self.format {
            Output::Json { .. } if matches!(value, Value::Missing) => {}
            Output::Json { .. } => {
                if records.len() > self.record_start + 1 {
                    records.push(b',');
                }
                match name {
                    Some(name) => json_string(name, records),
                    None => _ = write!(records, "\"_{}\"", self.fields),
                }
                records.push(b':');
                json_value(value, records);
            }
            Output::Csv { marks, always_quote } => {
                if self.fields > 1 {
                    records.extend(marks.field_delimiter.as_bytes());
                }
                let text = spell(value, spelled);
                let is_suspect = text.bytes().any(|byte| self.suspect_bytes[usize::from(byte)]);
                let needs_quotes = is_suspect && specials(marks).iter().any(|mark| text.contains(mark));
                if (*always_quote || needs_quotes) && !marks.quote.is_empty() {
                    csv_quoted(text, marks, records);
                } else {
                    records.extend(text.as_bytes());
                }
            }
        }
        if records.len() - self.record_start > MAX_RECORD_BYTES {
            return Err(Code::OverMaxRecordSize.because("The result record is longer than 1 MiB."));
        }
        Ok(())
    }
}

fn specials(marks: &CsvMarks) -> [&str; 5] {
    [&marks.field_delimiter, &marks.record_delimiter, &marks.quote, "\n", "\r"]
}

fn spell<'a>(value: Value<'a>, buffer: &'a mut String) -> &'a str {
    if let Value::Text(text) | Value::Cell(text) = value {
        return text;
    }
    buffer.clear();
    _ = write!(buffer, "{value}");
    buffer
}

fn csv_quoted(text: &str, marks: &CsvMarks, out: &mut Vec<u8>) {
    let escaped = [marks.quote.chars().next(), marks.escape().chars().next()];
    out.extend(marks.quote.as_bytes());
    let mut written = 0;
    for (offset, _) in text.match_indices(|character| escaped.contains(&Some(character))) {
        out.extend(&text.as_bytes()[written..offset]);
        out.extend(marks.escape().as_bytes());
        written = offset;
    }
    out.extend(&text.as_bytes()[written..]);
    out.extend(marks.quote.as_bytes());
}

// Writing to a vector cannot fail.
fn json_string(text: &str, out: &mut Vec<u8>) {
    _ = serde_json::to_writer(out, text);
}

fn json_value(value: Value<'_>, out: &mut Vec<u8>) {
    match value {
        Value::Text(text) | Value::Cell(text) => json_string(text, out),
        Value::Missing | Value::Null => out.extend(b"null"),
        Value::Timestamp(_) => _ = write!(out, "\"{value}\""),
        // JSON has no such numbers, and null would hide them.
        Value::Number(Number::Float(float)) if !float.is_finite() => _ = write!(out, "\"{value}\""),
        Value::Bool(_) | Value::Number(_) | Value::Nested(_) => _ = write!(out, "{value}"),
    }
}
