//! Cuts one CSV record into fields, without copying them.
//!
//! This is not `csv-core`, because that never reports a broken quote (it guesses), copies every field, and takes only
//! one-byte delimiters.

use super::{
    Terminator,
    special_bytes::{LANES, Needles, SpecialBytes},
    window::Cursor,
};
use crate::{
    error::{Code, Result},
    request::{CsvMarks, MAX_MARK_BYTES},
    scratch::Scratch,
};
use std::ops::Range;

pub struct Splitter {
    delimiter: String,
    pub terminator: Terminator,
    quote: String,
    escape: String,
    pub allows_quoted_terminator: bool,
    pub needles: Needles,
    /// The delimiter and the quote. One that is not a single byte takes a byte that UTF-8 lacks.
    simple: [u8; 2],
}

/// Where a field lies in the text, without its quotes.
#[derive(Clone, Copy)]
pub struct Field(u64);

impl Field {
    /// One word, so that it costs one store. The window is far shorter than 2 GiB.
    #[inline(always)]
    fn new(start: usize, end: usize, has_escapes: bool) -> Self {
        Self(start as u64 | (end as u64) << 32 | u64::from(has_escapes) << 63)
    }

    fn range(self) -> Range<usize> {
        self.0 as u32 as usize..(self.0 << 1 >> 33) as usize
    }

    fn has_escapes(self) -> bool {
        self.0 >> 63 == 1
    }
}

/// The text, and the search for its punctuation, which carries on from record to record.
pub struct Text<'a> {
    text: &'a str,
    is_last: bool,
    specials: SpecialBytes<'a>,
}

impl<'a> Text<'a> {
    pub fn new(cursor: &Cursor<'a>, needles: &'a Needles) -> Self {
        let specials = SpecialBytes::new(cursor.text.as_bytes(), needles, *cursor.at);
        Self { text: cursor.text, is_last: cursor.is_last, specials }
    }

    /// False for an empty mark.
    #[inline(always)]
    fn has(&self, at: usize, mark: &str) -> bool {
        let text = self.text.as_bytes();
        match mark.as_bytes() {
            [] => false,
            [only] => text.get(at) == Some(only),
            mark => text.get(at..).is_some_and(|rest| rest.starts_with(mark)),
        }
    }
}

impl Splitter {
    pub fn new(marks: &CsvMarks, allows_quoted_terminator: bool) -> Self {
        let (terminator, [end, other_end]) = match marks.record_delimiter.as_str() {
            "\n" | "\r\n" | "\r" => (Terminator::LineEnd, ["\n", "\r"]),
            mark => (Terminator::Exactly(mark.into()), [mark, mark]),
        };
        // A mark that is not in use takes a byte that UTF-8 lacks.
        let needles = [&marks.field_delimiter, &marks.quote, marks.escape(), end, other_end]
            .map(|mark: &str| [mark.bytes().next().unwrap_or(0xff); LANES]);
        let (delimiter, quote, escape) = (marks.field_delimiter.clone(), marks.quote.clone(), marks.escape().into());
        let simple = [&delimiter, &quote].map(|mark: &String| if let [only] = mark.as_bytes() { *only } else { 0xff });
        Self { delimiter, terminator, quote, escape, allows_quoted_terminator, needles, simple }
    }

    #[inline(always)]
    pub fn terminator_at(&self, text: &Text<'_>, at: usize) -> bool {
        match &self.terminator {
            Terminator::LineEnd => matches!(text.text.as_bytes().get(at), Some(b'\n' | b'\r')),
            Terminator::Exactly(mark) => text.has(at, mark),
        }
    }

    /// Splits the record at `start` and gives the offset of its terminator, or None if it needs more text.
    #[inline]
    pub fn split(&self, text: &mut Text<'_>, start: usize, fields: &mut Vec<Field>) -> Result<Option<usize>> {
        fields.clear();
        text.specials.skip_to(start);
        let mut field_start = start;
        while let Some(at) = self.simple_fields(text, &mut field_start, fields) {
            let mut field = Field::new(field_start, at, false);
            let mut end = at;
            if !text.has(at, &self.delimiter) {
                // A quote opens a field only at its start. Elsewhere it is a sign for inches.
                let opens = || text.text.as_bytes()[field_start..at].iter().rev().all(|&byte| byte == b' ');
                if text.has(at, &self.quote) && opens() {
                    let Some(quoted) = self.quoted(text, at)? else { return Ok(None) };
                    (field, end) = quoted;
                } else if !self.terminator_at(text, at) {
                    continue;
                }
                if !text.has(end, &self.delimiter) {
                    fields.push(field);
                    return Ok(Some(end));
                }
            }
            fields.push(field);
            field_start = end + self.delimiter.len();
            if field_start > at + 1 {
                text.specials.skip_to(field_start);
            }
        }
        fields.push(Field::new(field_start, text.text.len(), false));
        Ok(text.is_last.then_some(text.text.len()))
    }

    /// Takes the fields that end in a one-byte delimiter and hold no other punctuation, which are nearly all, and gives
    /// the offset of the next special byte. Its state is in local variables, to stay in registers.
    #[inline(always)]
    fn simple_fields(&self, text: &mut Text<'_>, field_start: &mut usize, fields: &mut Vec<Field>) -> Option<usize> {
        let (bytes, [delimiter, quote]) = (text.text.as_bytes(), self.simple);
        let (mut specials, mut start) = (text.specials, *field_start);
        let stop = loop {
            let Some(at) = specials.next() else { break None };
            if bytes[at] == delimiter {
                fields.push(Field::new(start, at, false));
                start = at + 1;
                continue;
            }
            let mut ahead = specials;
            let close = if bytes[at] == quote && at == start { ahead.next() } else { None };
            let Some(close) = close.filter(|&close| bytes[close..].starts_with(&[quote, delimiter])) else {
                break Some(at);
            };
            ahead.next();
            fields.push(Field::new(at + 1, close, false));
            (specials, start) = (ahead, close + 2);
        };
        (text.specials, *field_start) = (specials, start);
        stop
    }

    /// The field whose quote opens at `open`, and the offset of the delimiter or terminator after it.
    #[inline(never)]
    fn quoted(&self, text: &mut Text<'_>, open: usize) -> Result<Option<(Field, usize)>> {
        let mut has_escapes = false;
        while let Some(at) = text.specials.next() {
            if let Some(bytes) = self.escaped_pair(|offset, mark| text.has(at + offset, mark)) {
                has_escapes = true;
                text.specials.skip_to(at + bytes.1);
            } else if text.has(at, &self.quote) {
                let field = Field::new(open + self.quote.len(), at, has_escapes);
                return Ok(self.after_quote(text, at + self.quote.len())?.map(|end| (field, end)));
            } else if !self.allows_quoted_terminator && self.terminator_at(text, at) {
                let message = "A quoted field holds a record delimiter. Set AllowQuotedRecordDelimiter to true.";
                return Err(Code::CSVEscapingRecordDelimiter.because(message));
            }
        }
        if text.is_last { Err(Code::CSVParsingError.because("A quote is opened and never closed.")) } else { Ok(None) }
    }

    /// If an escape and what it escapes come next, the length of the escape and of both.
    #[inline]
    fn escaped_pair(&self, has: impl Fn(usize, &str) -> bool) -> Option<(usize, usize)> {
        let (quote, escape) = (self.quote.as_str(), self.escape.as_str());
        [(quote, quote), (escape, quote), (escape, escape)]
            .into_iter()
            .find(|(first, second)| has(0, first) && has(first.len(), second))
            .map(|(first, second)| (first.len(), first.len() + second.len()))
    }

    fn after_quote(&self, text: &Text<'_>, mut at: usize) -> Result<Option<usize>> {
        loop {
            let left = text.text.len() - at;
            if text.has(at, &self.delimiter) || self.terminator_at(text, at) || (left == 0 && text.is_last) {
                return Ok(Some(at));
            }
            if text.has(at, " ") {
                at += 1;
            } else if left < MAX_MARK_BYTES && !text.is_last {
                return Ok(None);
            } else {
                return Err(Code::CSVUnescapedQuote.because(format!(
                    "A closing quote is followed by {}. Check FieldDelimiter and QuoteEscapeCharacter.",
                    crate::error::excerpt(text.text[at..].lines().next().unwrap_or_default())
                )));
            }
        }
    }

    #[inline(always)]
    pub fn content<'a>(&self, text: &'a str, field: Field, scratch: &'a Scratch) -> Result<&'a str> {
        let written = &text[field.range()];
        if field.has_escapes() { self.unescaped(written, scratch) } else { Ok(written) }
    }

    #[inline(never)]
    fn unescaped<'a>(&self, written: &str, scratch: &'a Scratch) -> Result<&'a str> {
        let mut content = scratch.string(written.len())?;
        let mut rest = written;
        while let Some(first) = rest.chars().next() {
            let pair = self.escaped_pair(|offset, mark| rest[offset..].starts_with(mark));
            let (from, to) = pair.unwrap_or((0, first.len_utf8()));
            content.push_str(&rest[from..to]);
            rest = &rest[to..];
        }
        Ok(content.into_bump_str())
    }
}
