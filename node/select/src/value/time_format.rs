//! The patterns of `TO_STRING`: a run of one letter is a field, and text in single quotes is literal.

use super::Timestamp;
use crate::error::{Code, Result, excerpt};
use std::fmt::{self, Write};

const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

impl Timestamp {
    pub fn format(self, pattern: &str, out: &mut impl Write) -> Result<()> {
        let mut rest = pattern;
        while let Some(first) = rest.chars().next() {
            if first == '\'' {
                let (literal, after) = rest[1..].split_once('\'').ok_or_else(|| {
                    let message = format!("A quote is not closed in the pattern {}.", excerpt(pattern));
                    Code::EvaluatorUnterminatedTimestampFormatPatternToken.because(message)
                })?;
                // Two quotes stand for one, inside literal text or outside it.
                let doubled = after.starts_with('\'') && !literal.is_empty();
                _ = out.write_str(literal);
                if literal.is_empty() || doubled {
                    _ = out.write_char('\'');
                }
                rest = after;
                continue;
            }
            let after = rest.trim_start_matches(first);
            let run = &rest[..rest.len() - after.len()];
            if first.is_ascii_alphabetic() && first != 'T' {
                self.field(first, run.len(), out).map_err(|fmt::Error| unknown_field(run))?;
            } else {
                _ = out.write_str(run);
            }
            rest = after;
        }
        Ok(())
    }

    /// Fails when there is no such field.
    fn field(self, letter: char, width: usize, out: &mut impl Write) -> fmt::Result {
        let at = self.local;
        let month = MONTHS[at.month() as usize - 1];
        let number: i32 = match (letter, width) {
            ('y', 2) => (at.year() % 100).into(),
            ('y', ..=4) => at.year().into(),
            ('M', ..=2) => at.month().into(),
            ('M', 3) => return out.write_str(&month[..3]),
            ('M', 4) => return out.write_str(month),
            ('M', 5) => return out.write_str(&month[..1]),
            ('d', ..=2) => at.day().into(),
            ('a', 1) => return out.write_str(if at.hour() < 12 { "AM" } else { "PM" }),
            ('h', ..=2) => ((at.hour() + 11) % 12 + 1).into(),
            ('H', ..=2) => at.hour().into(),
            ('m', ..=2) => at.minute().into(),
            ('s', ..=2) => at.second().into(),
            ('S', ..=9) => at.subsec_nanosecond() / 10_i32.pow(9 - width as u32),
            ('n', 1) => at.subsec_nanosecond(),
            ('X', ..=5) if self.offset_minutes() == 0 => return out.write_char('Z'),
            ('X' | 'x', ..=5) => return offset(self.offset_minutes(), width, out),
            _ => return Err(fmt::Error),
        };
        write!(out, "{number:0width$}")
    }
}

fn offset(east_minutes: i16, width: usize, out: &mut impl Write) -> fmt::Result {
    let (hours, minutes) = (east_minutes.abs() / 60, east_minutes.abs() % 60);
    write!(out, "{}{hours:02}", if east_minutes < 0 { '-' } else { '+' })?;
    match width {
        1 if minutes == 0 => Ok(()),
        3 | 5 => write!(out, ":{minutes:02}"),
        _ => write!(out, "{minutes:02}"),
    }
}

fn unknown_field(run: &str) -> crate::SelectError {
    let code = if run.starts_with(|letter| "yMdahHmsSnXx".contains(letter)) {
        Code::EvaluatorInvalidTimestampFormatPatternSymbol
    } else {
        Code::EvaluatorInvalidTimestampFormatPatternToken
    };
    code.because(format!("{} is not a field of a timestamp pattern. Put literal text in single quotes.", excerpt(run)))
}
