//! Cuts one CSV record into fields, without copying them.
//!
//! This is not `csv-core`, because that never reports a broken quote (it guesses), copies every field, and takes only
//! one-byte delimiters.

use super::{
    Terminator,
    special_bytes::{Needles, SpecialBytes},
};
use crate::{
    error::{Code, Result},
    request::{CsvMarks, MAX_MARK_BYTES},
    scratch::Scratch,
};

pub struct Splitter {
    delimiter: String,
    pub terminator: Terminator,
    quote: String,
    escape: String,
    pub allows_quoted_terminator: bool,
    needles: Needles,
}

/// Where a field lies in the text, without its quotes.
#[derive(Clone, Copy)]
pub struct Field {
    start: usize,
    end: usize,
    has_escapes: bool,
}

/// The text, and the search for its punctuation, which carries on from record to record.
pub struct Text<'a> {
    text: &'a str,
    is_last: bool,
    specials: SpecialBytes<'a>,
}

impl Text<'_> {
    /// False for an empty mark.
    #[inline]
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
            .map(|mark: &str| mark.bytes().next().unwrap_or(0xff));
        let (delimiter, quote, escape) = (marks.field_delimiter.clone(), marks.quote.clone(), marks.escape().into());
        Self { delimiter, terminator, quote, escape, allows_quoted_terminator, needles }
    }

    pub fn text<'a>(&self, text: &'a str, from: usize, is_last: bool) -> Text<'a> {
        Text { text, is_last, specials: SpecialBytes::new(text.as_bytes(), self.needles, from) }
    }

    #[inline]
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
        while let Some(at) = text.specials.next() {
            let mut field = Field { start: field_start, end: at, has_escapes: false };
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
        fields.push(Field { start: field_start, end: text.text.len(), has_escapes: false });
        Ok(text.is_last.then_some(text.text.len()))
    }

    /// The field whose quote opens at `open`, and the offset of the delimiter or terminator after it.
    fn quoted(&self, text: &mut Text<'_>, open: usize) -> Result<Option<(Field, usize)>> {
        let mut has_escapes = false;
        while let Some(at) = text.specials.next() {
            if let Some(bytes) = self.escaped_pair(|offset, mark| text.has(at + offset, mark)) {
                has_escapes = true;
                text.specials.skip_to(at + bytes.1);
            } else if text.has(at, &self.quote) {
                let field = Field { start: open + self.quote.len(), end: at, has_escapes };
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

    #[inline]
    pub fn content<'a>(&self, text: &'a str, field: Field, scratch: &'a Scratch) -> Result<&'a str> {
        let written = &text[field.start..field.end];
        if field.has_escapes { self.unescaped(written, scratch) } else { Ok(written) }
    }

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
