//! Finds the records in a stream of JSON values, by the path after FROM.
//!
//! Containers above the records are walked a token at a time and never held, so a document may be of any size.
//! Wherever the path leads nowhere, it yields one record that is MISSING.

use super::{Stop, over_max_record_size, window::Cursor};
use crate::{
    error::{Code, Result, SelectError, excerpt},
    eval::Record,
    json::{self, WHITESPACE},
    scan::MAX_RECORD_BYTES,
    scratch::Scratch,
    sink::Sink,
    sql::PathStep,
    value::Value,
};
use serde::de::IgnoredAny;

const MAX_OPEN_CONTAINERS: usize = 1024;
/// The walk is slower than the work counted for reading its bytes.
const WORK_PER_TOKEN: usize = 16;

pub struct JsonReader {
    /// Outermost first. The container at depth N is searched by step N of the path.
    open: Vec<Container>,
    /// In a scan range, a record belongs to the range in which its line begins.
    line_start: Option<u64>,
    has_range: bool,
    pub records_read: u64,
}

struct Container {
    is_object: bool,
    on_path: bool,
    expects: Expect,
    children: usize,
    /// Whether the step picks the child that comes next.
    picks_next: bool,
    has_picked: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expect {
    FirstChild,
    Child,
    Colon,
    MemberValue,
    CommaOrEnd,
}

impl JsonReader {
    pub fn new(has_range: bool) -> Self {
        Self { open: Vec::new(), line_start: None, has_range, records_read: 0 }
    }

    pub fn read(
        &mut self,
        cursor: &mut Cursor<'_>,
        range_end: u64,
        sink: &mut Sink,
        scratch: &mut Scratch,
    ) -> Result<Stop> {
        while !sink.wants_pause(scratch) {
            if self.skip_whitespace(cursor)? >= range_end {
                return Ok(Stop::Finished);
            }
            if cursor.rest().is_empty() {
                return match (cursor.is_last, self.open.is_empty()) {
                    (false, _) => Ok(Stop::Starved),
                    (true, true) => Ok(Stop::Finished),
                    (true, false) => Err(Code::JSONParsingError.because("The input ends inside an object or array.")),
                };
            }
            scratch.start_record();
            scratch.count(WORK_PER_TOKEN);
            match self.token(cursor, sink, scratch)? {
                Some(bytes) => cursor.skip(bytes),
                None => return Ok(Stop::Starved),
            }
        }
        Ok(Stop::Paused)
    }

    /// Returns the offset at which the current line begins.
    fn skip_whitespace(&mut self, cursor: &mut Cursor<'_>) -> Result<u64> {
        let rest = cursor.rest();
        let space = &rest[..rest.len() - rest.trim_start_matches(WHITESPACE).len()];
        let mut line_start = self.line_start.unwrap_or(cursor.offset());
        if let Some(line_end) = space.rfind(['\n', '\r']) {
            if self.has_range && !self.open.is_empty() {
                return Err(spans_lines());
            }
            line_start = cursor.offset() + line_end as u64 + 1;
        }
        cursor.skip(space.len());
        self.line_start = Some(line_start);
        Ok(line_start)
    }

    /// Deals with what comes next and gives its length, or None if it needs more text.
    fn token(&mut self, cursor: &Cursor<'_>, sink: &mut Sink, scratch: &Scratch) -> Result<Option<usize>> {
        let depth = self.open.len();
        let Some(container) = self.open.last_mut() else { return self.value(true, cursor, sink, scratch) };
        let step = sink.query.from.get(depth - 1).filter(|_| container.on_path);
        let close = if container.is_object { b'}' } else { b']' };
        match (container.expects, cursor.rest().as_bytes()[0]) {
            (Expect::FirstChild | Expect::CommaOrEnd, byte) if byte == close => {
                if self.open.pop().is_some_and(|closed| closed.on_path && !closed.has_picked) {
                    self.deliver(None, sink, scratch)?;
                }
            }
            (Expect::CommaOrEnd, b',') => container.expects = Expect::Child,
            (Expect::Colon, b':') => container.expects = Expect::MemberValue,
            (Expect::FirstChild | Expect::Child, b'"') if container.is_object => {
                let Some(literal) = whole_value(cursor)? else { return Ok(None) };
                container.picks_next = match step {
                    Some(PathStep::Name(name)) if name.matches(json::string(literal, scratch)?) => {
                        if container.has_picked { Err(crate::columns::ambiguous(name)) } else { Ok(true) }?
                    }
                    step => step == Some(&PathStep::EveryMember),
                };
                container.expects = Expect::Colon;
                return Ok(Some(literal.len()));
            }
            (Expect::FirstChild | Expect::Child, _) if !container.is_object => {
                let picks = step == Some(&PathStep::EveryElement) || step == Some(&PathStep::Index(container.children));
                return self.child(picks, cursor, sink, scratch);
            }
            (Expect::MemberValue, _) => {
                let picks = container.picks_next;
                return self.child(picks, cursor, sink, scratch);
            }
            _ => return Err(Code::JSONParsingError.because(format!("Unexpected text {}.", excerpt(cursor.rest())))),
        }
        Ok(Some(1))
    }

    fn child(
        &mut self,
        picked: bool,
        cursor: &Cursor<'_>,
        sink: &mut Sink,
        scratch: &Scratch,
    ) -> Result<Option<usize>> {
        let depth = self.open.len();
        let bytes = self.value(picked, cursor, sink, scratch)?;
        if bytes.is_some() {
            let parent = &mut self.open[depth - 1];
            parent.children += 1;
            parent.has_picked |= picked;
            parent.expects = Expect::CommaOrEnd;
        }
        Ok(bytes)
    }

    fn value(
        &mut self,
        on_path: bool,
        cursor: &Cursor<'_>,
        sink: &mut Sink,
        scratch: &Scratch,
    ) -> Result<Option<usize>> {
        let is_record = on_path && self.open.len() == sink.query.from.len();
        let is_object = cursor.rest().starts_with('{');
        if !is_record && (is_object || cursor.rest().starts_with('[')) {
            if self.open.len() == MAX_OPEN_CONTAINERS {
                return Err(
                    Code::JSONParsingError.because(format!("The JSON nests deeper than {MAX_OPEN_CONTAINERS}."))
                );
            }
            let expects = Expect::FirstChild;
            self.open.push(Container {
                is_object,
                on_path,
                expects,
                children: 0,
                picks_next: false,
                has_picked: false,
            });
            return Ok(Some(1));
        }
        let Some(json) = whole_value(cursor)? else { return Ok(None) };
        if self.has_range && json.contains(['\n', '\r']) {
            return Err(spans_lines());
        }
        if on_path {
            self.deliver(is_record.then_some(json), sink, scratch)?;
        }
        Ok(Some(json.len()))
    }

    fn deliver(&mut self, json: Option<&str>, sink: &mut Sink, scratch: &Scratch) -> Result<()> {
        // Even COUNT(*) passes over a record that is MISSING.
        if json.is_none() && !sink.query.aggregates.is_empty() {
            return Ok(());
        }
        let columns = &sink.query.columns;
        let is_lone_array =
            self.records_read == 0 && self.open.is_empty() && json.is_some_and(|json| json.starts_with('['));
        if is_lone_array && columns.iter().any(|path| matches!(path.first(), Some(PathStep::Name(_)))) {
            let message = "The record is an array, which has no names. To query its elements, use FROM S3Object[*][*].";
            return Err(Code::InvalidKeyPath.because(message));
        }
        let looks_inside = !columns.is_empty() || sink.query.projections.is_none();
        let members = json.filter(|_| looks_inside).map(|json| json::members(json, scratch)).transpose()?.flatten();
        let slots = scratch.arena.alloc_slice_fill_copy(columns.len(), Value::Missing);
        for (slot, path) in slots.iter_mut().zip(columns) {
            *slot = match (path.split_first(), members) {
                (Some((PathStep::Name(name), rest)), Some(members)) => {
                    json::follow(json::member(members, name, scratch)?, rest, scratch)?
                }
                _ => json::follow(json, path, scratch)?,
            };
        }
        sink.accept(Record::new(slots, scratch), |writer| match members {
            Some(members) => {
                members.iter().try_for_each(|(key, json)| writer.field(Some(key), verbatim(json, scratch)?))
            }
            None => writer.field(None, json.map_or(Ok(Value::Missing), |json| verbatim(json, scratch))?),
        })?;
        self.records_read += u64::from(json.is_some());
        Ok(())
    }
}

/// `SELECT *` passes numbers through as they were written.
fn verbatim<'a>(json: &'a str, scratch: &'a Scratch) -> Result<Value<'a>> {
    let is_number = json.starts_with(|first: char| first == '-' || first.is_ascii_digit());
    if is_number { Ok(Value::Nested(json)) } else { json::value(json, scratch) }
}

/// The valid value at the cursor, or None if it needs more text.
fn whole_value<'a>(cursor: &Cursor<'a>) -> Result<Option<&'a str>> {
    let rest = cursor.rest();
    let mut values = serde_json::Deserializer::from_str(rest).into_iter::<IgnoredAny>();
    let outcome = values.next();
    // A number or a word that reaches the end of the text may go on.
    let may_go_on = || !cursor.is_last && !rest.starts_with(['{', '[', '"']) && json::value_bytes(rest).is_none();
    match outcome {
        _ if may_go_on() => Ok(None),
        Some(Err(error)) if !cursor.is_last && (error.is_eof() || is_at_end(&error, rest)) => Ok(None),
        Some(Err(error)) => Err(Code::JSONParsingError.because(format!("Invalid JSON: {error} of the record."))),
        _ if values.byte_offset() > MAX_RECORD_BYTES => Err(too_long()),
        _ => Ok(Some(&rest[..values.byte_offset()])),
    }
}

/// A number that is cut short, such as `1.`, is reported as invalid and not as unfinished.
fn is_at_end(error: &serde_json::Error, text: &str) -> bool {
    let line = text.split('\n').nth(error.line().saturating_sub(1)).unwrap_or_default();
    error.line() > text.matches('\n').count() && error.column() >= line.len()
}

fn spans_lines() -> SelectError {
    Code::JSONParsingError.because("With ScanRange, each JSON value must be on one line.")
}

pub fn too_long() -> SelectError {
    over_max_record_size("To read the elements of a long array as records, use a path such as FROM S3Object[*][*].")
}
