//! CSV records: the header, comments and blank lines, and which field fills which slot.

use super::{
    Stop, Terminator,
    csv_fields::{Field, Splitter, Text},
    over_max_record_size,
    window::Cursor,
};
use crate::{
    columns::Columns,
    error::{Code, Result, SelectError},
    eval::Record,
    output::Writer,
    request::{CsvInput, Header},
    scan::MAX_RECORD_BYTES,
    scratch::Scratch,
    sink::Sink,
    sql::{Name, PathStep, Query},
    value::Value,
};
use std::ops::Range;

pub struct CsvReader {
    splitter: Splitter,
    comment: String,
    header: Header,
    /// The header's fields, once read.
    names: Option<Vec<String>>,
    /// The index of the field for each slot.
    slot_fields: Vec<usize>,
    fields: Vec<Field>,
    pub records_read: u64,
}

enum Line {
    /// Its fields have been split, and the next line begins here.
    Record(usize),
    /// Blank or a comment, and the next line begins here.
    Nothing(usize),
    Incomplete,
    EndOfInput,
}

impl CsvReader {
    pub fn new(input: &CsvInput, query: &Query, has_range: bool) -> Result<Self> {
        let slot_fields = if input.header == Header::Use { Vec::new() } else { bind(query, None)? };
        Ok(Self {
            splitter: Splitter::new(&input.marks, input.allow_quoted_record_delimiter.unwrap_or(!has_range)),
            comment: input.comment.clone(),
            header: input.header,
            names: None,
            slot_fields,
            fields: Vec::new(),
            records_read: 0,
        })
    }

    /// The terminator, if every occurrence of it ends a record. One of several characters might overlap itself.
    pub fn landmark(&self) -> Option<Terminator> {
        let terminator = &self.splitter.terminator;
        let is_long = matches!(terminator, Terminator::Exactly(mark) if mark.chars().count() > 1);
        (!is_long && !self.splitter.allows_quoted_terminator).then(|| terminator.clone())
    }

    pub fn awaits_header(&self) -> bool {
        self.header != Header::None && self.names.is_none()
    }

    /// False if it needs more text.
    pub fn read_header(&mut self, cursor: &mut Cursor<'_>, query: &Query, scratch: &mut Scratch) -> Result<bool> {
        let needles = self.splitter.needles;
        let mut text = Text::new(cursor, &needles);
        while self.awaits_header() {
            match self.line(cursor, &mut text)? {
                Line::Incomplete => return Ok(false),
                Line::EndOfInput => break,
                Line::Nothing(next) => *cursor.at = next,
                Line::Record(next) => {
                    scratch.start_record();
                    let names = self.fields.iter().map(|&field| self.splitter.content(cursor.text, field, scratch));
                    let names = names.collect::<Result<Vec<_>>>()?;
                    if self.header == Header::Use {
                        self.slot_fields = bind(query, Some(&Columns::new(names.iter().copied())))?;
                    }
                    self.names = Some(names.into_iter().map(String::from).collect());
                    *cursor.at = next;
                }
            }
        }
        Ok(true)
    }

    pub fn read(
        &mut self,
        cursor: &mut Cursor<'_>,
        range: &Range<u64>,
        sink: &mut Sink,
        scratch: &mut Scratch,
    ) -> Result<Stop> {
        let needles = self.splitter.needles;
        let mut text = Text::new(cursor, &needles);
        while cursor.offset() < range.end {
            if sink.wants_pause(scratch) {
                return Ok(Stop::Paused);
            }
            *cursor.at = match self.line(cursor, &mut text)? {
                Line::Incomplete => return Ok(Stop::Starved),
                Line::EndOfInput => break,
                Line::Record(next) if cursor.offset() >= range.start => {
                    scratch.start_record();
                    self.deliver(cursor.text, sink, scratch)?;
                    self.records_read += 1;
                    next
                }
                Line::Record(next) | Line::Nothing(next) => next,
            };
        }
        Ok(Stop::Finished)
    }

    #[inline(always)]
    fn line(&mut self, cursor: &Cursor<'_>, text: &mut Text<'_>) -> Result<Line> {
        let (start, rest) = (*cursor.at, cursor.rest());
        let terminator = &self.splitter.terminator;
        let after = |end: usize| (end + terminator.bytes()).min(cursor.text.len());
        let Some(first) = rest.bytes().next() else {
            return Ok(if cursor.is_last { Line::EndOfInput } else { Line::Incomplete });
        };
        if self.splitter.terminator_at(text, start) {
            return Ok(Line::Nothing(after(start)));
        }
        if self.comment.as_bytes().first() == Some(&first) && rest.starts_with(&self.comment) {
            let end = terminator.find(rest).or(cursor.is_last.then_some(rest.len()));
            return Ok(end.map_or(Line::Incomplete, |end| Line::Nothing(after(start + end))));
        }
        Ok(match self.splitter.split(text, start, &mut self.fields)? {
            None => Line::Incomplete,
            Some(end) if end - start > MAX_RECORD_BYTES => return Err(too_long()),
            // White space alone is a blank line. So is the last line end that an editor adds after another terminator.
            Some(end) if self.fields.len() == 1 && cursor.text[start..end].trim_ascii_start().is_empty() => {
                Line::Nothing(after(end))
            }
            Some(end) => Line::Record(after(end)),
        })
    }

    #[inline]
    fn deliver(&self, text: &str, sink: &mut Sink, scratch: &Scratch) -> Result<()> {
        let slots = scratch.arena.alloc_slice_fill_copy(self.slot_fields.len(), Value::Missing);
        for (slot, &index) in slots.iter_mut().zip(&self.slot_fields) {
            if let Some(&field) = self.fields.get(index) {
                *slot = Value::Cell(self.splitter.content(text, field, scratch)?);
            }
        }
        let record = Record::new(slots, scratch);
        let record = if self.names.is_some() { record.padded() } else { record };
        sink.accept(record, |writer| self.write_whole(text, writer, scratch))
    }

    fn write_whole(&self, text: &str, writer: &mut Writer, scratch: &Scratch) -> Result<()> {
        let names = self.names.as_deref().unwrap_or_default();
        for index in 0..self.fields.len().max(names.len()) {
            let name = names.get(index).filter(|name| self.header == Header::Use && !name.is_empty());
            let content =
                self.fields.get(index).map_or(Ok(""), |&field| self.splitter.content(text, field, scratch))?;
            writer.field(name.map(String::as_str), Value::Cell(content))?;
        }
        Ok(())
    }
}

fn bind(query: &Query, header: Option<&Columns<'_>>) -> Result<Vec<usize>> {
    let index = |path: &Vec<PathStep>| match path.as_slice() {
        [PathStep::Name(name)] => field_index(name, header),
        [PathStep::Name(first), PathStep::Name(_)] => {
            Err(Code::InvalidTableAlias.because(format!("{first} is not the alias of S3Object.")))
        }
        _ => Err(Code::InvalidKeyPath.because("A CSV field has no parts. Refer to it by its name or as _1, _2, ...")),
    };
    query.columns.iter().map(index).collect()
}

fn field_index(name: &Name, header: Option<&Columns<'_>>) -> Result<usize> {
    if let Some(index) = header.map(|header| header.find(name)).transpose()?.flatten() {
        return Ok(index);
    }
    match (name.position(), header) {
        (Some(0), _) => Err(Code::InvalidColumnIndex.because("Columns count from _1.")),
        (Some(position), _) => Ok(position - 1),
        (None, None) => Err(Code::InvalidColumnIndex
            .because(format!("{name} is not a position such as _1. To use names, set FileHeaderInfo to USE."))),
        (None, Some(header)) => Err(Code::MissingHeaderName.because(format!(
            "There is no column {name}. The header has {}. If that looks wrong, check FieldDelimiter and Comments.",
            header.listing()
        ))),
    }
}

pub fn too_long() -> SelectError {
    over_max_record_size("Check RecordDelimiter, and look for a quote that is not closed.")
}
