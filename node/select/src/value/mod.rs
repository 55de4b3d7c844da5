//! The values that expressions compute, and how they convert and compare.

mod decimal;
mod number;
mod short;
mod time_format;
mod timestamp;

pub use decimal::Decimal;
pub use number::{Arithmetic, Number};
pub use short::Short;
pub use timestamp::{DatePart, Timestamp};

use crate::{
    error::{Code, Result, SelectError, excerpt},
    scratch::Scratch,
};
use std::{
    cmp::Ordering,
    fmt::{self, Display, Write},
};

/// Text is borrowed from the input, the query or the record's scratch memory, so values cost no allocation.
#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    /// What a path yields when it leads nowhere.
    Missing,
    Null,
    Bool(bool),
    Number(Number),
    Timestamp(Timestamp),
    Text(&'a str),
    /// CSV text, which takes the type of whatever it meets. As any type but text, a blank cell is NULL.
    Cell(&'a str),
    /// Valid JSON text, kept as it is: an object, an array, or a number on its way through `SELECT *`.
    Nested(&'a str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Ordered(Ordering),
    /// Not equal, and in no order: values of different types, or a NaN.
    Unlike,
    /// One side is NULL.
    Unknown,
}

impl<'a> Value<'a> {
    pub fn int(int: i64) -> Self {
        Self::Number(Number::Int(int))
    }

    pub fn truth(truth: Option<bool>) -> Self {
        truth.map_or(Self::Null, Self::Bool)
    }

    pub fn is_null(self) -> bool {
        matches!(self, Self::Null | Self::Missing)
    }

    /// The bytes of text that it holds.
    pub fn text_bytes(self) -> usize {
        match self {
            Self::Text(text) | Self::Cell(text) | Self::Nested(text) => text.len(),
            _ => 0,
        }
    }

    /// The result of a string function: what is made from a cell is still a cell.
    pub fn with_text(self, text: &'a str) -> Self {
        if matches!(self, Self::Cell(_)) { Self::Cell(text) } else { Self::Text(text) }
    }

    #[inline]
    pub fn to_number(self) -> Result<Option<Number>> {
        match self {
            Self::Number(number) => Ok(Some(number)),
            _ => self.parse("a number", Number::parse),
        }
    }

    pub fn to_timestamp(self) -> Result<Option<Timestamp>> {
        match self {
            Self::Timestamp(timestamp) => Ok(Some(timestamp)),
            _ => self.parse("a timestamp such as 2020-08-10T21:46:00Z", Timestamp::parse),
        }
    }

    pub fn to_bool(self) -> Result<Option<bool>> {
        match self {
            Self::Bool(truth) => Ok(Some(truth)),
            _ => self.parse("true or false", |text| match text {
                _ if text == "1" || text.eq_ignore_ascii_case("true") => Some(true),
                _ if text == "0" || text.eq_ignore_ascii_case("false") => Some(false),
                _ => None,
            }),
        }
    }

    pub fn to_text(self, scratch: &'a Scratch) -> Result<Option<&'a str>> {
        match self {
            Self::Missing | Self::Null => Ok(None),
            Self::Text(text) | Self::Cell(text) => Ok(Some(text)),
            _ => {
                let mut text = scratch.string(self.text_bytes().max(48))?;
                _ = write!(text, "{self}");
                Ok(Some(text.into_bump_str()))
            }
        }
    }

    /// Reads text as another type. None is NULL.
    #[inline]
    pub fn parse<T>(self, wanted: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>> {
        // One cell may be compared with a long list, so each attempt has to be brief.
        const MAX_BYTES: usize = 1024;
        match self {
            Self::Missing | Self::Null => Ok(None),
            Self::Text(text) | Self::Cell(text) if text.len() <= MAX_BYTES => match trim(text) {
                "" if matches!(self, Self::Cell(_)) => Ok(None),
                text => parse(text).map(Some).ok_or_else(|| self.is_not(wanted)),
            },
            _ => Err(self.is_not(wanted)),
        }
    }

    #[cold]
    pub fn is_not(self, wanted: &str) -> SelectError {
        Code::CastFailed.because(format!("{} is not {wanted}.", excerpt(&self.to_string())))
    }

    #[inline]
    pub fn compare(self, other: Value<'_>) -> Result<Comparison> {
        fn order<T: PartialOrd>(left: Option<T>, right: Option<T>) -> Comparison {
            let Some((left, right)) = left.zip(right) else { return Comparison::Unknown };
            left.partial_cmp(&right).map_or(Comparison::Unlike, Comparison::Ordered)
        }
        use Value::{Bool, Cell, Missing, Nested, Null, Number, Text, Timestamp};
        Ok(match (self, other) {
            (Text(left) | Cell(left), Text(right) | Cell(right)) => Comparison::Ordered(left.cmp(right)),
            (Number(_) | Cell(_), Number(_) | Cell(_)) => order(self.to_number()?, other.to_number()?),
            (Missing | Null, _) | (_, Missing | Null) => Comparison::Unknown,
            (Bool(_) | Cell(_), Bool(_) | Cell(_)) => order(self.to_bool()?, other.to_bool()?),
            (Timestamp(_) | Text(_) | Cell(_), Timestamp(_) | Text(_) | Cell(_)) => {
                order(self.to_timestamp()?, other.to_timestamp()?)
            }
            (Nested(left), Nested(right)) if crate::json::compact(left).eq(crate::json::compact(right)) => {
                Comparison::Ordered(Ordering::Equal)
            }
            _ => Comparison::Unlike,
        })
    }
}

/// `str::trim`, with a short cut for the usual text that needs none.
#[inline]
fn trim(text: &str) -> &str {
    match text.as_bytes() {
        [first, .., last] if first.is_ascii_graphic() && last.is_ascii_graphic() => text,
        _ => text.trim(),
    }
}

/// As in CSV output and in a cast to a string.
impl Display for Value<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing | Self::Null => Ok(()),
            Self::Bool(truth) => truth.fmt(formatter),
            Self::Number(number) => number.fmt(formatter),
            Self::Timestamp(timestamp) => timestamp.fmt(formatter),
            Self::Text(text) | Self::Cell(text) => formatter.write_str(text),
            Self::Nested(json) => crate::json::compact(json).try_for_each(|token| formatter.write_str(token)),
        }
    }
}

/// A value that outlives its record.
#[derive(Clone, Debug)]
pub enum OwnedValue {
    Plain(Value<'static>),
    Text(String),
}

impl OwnedValue {
    #[inline]
    pub fn get(&self) -> Value<'_> {
        match self {
            Self::Plain(value) => *value,
            Self::Text(text) => Value::Text(text),
        }
    }
}

impl From<Value<'_>> for OwnedValue {
    fn from(value: Value<'_>) -> Self {
        Self::Plain(match value {
            Value::Missing => Value::Missing,
            Value::Null => Value::Null,
            Value::Bool(truth) => Value::Bool(truth),
            Value::Number(number) => Value::Number(number),
            Value::Timestamp(timestamp) => Value::Timestamp(timestamp),
            Value::Text(text) | Value::Cell(text) | Value::Nested(text) => return Self::Text(text.into()),
        })
    }
}
