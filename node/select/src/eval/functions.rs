//! Casts and scalar functions. Each gives NULL for a NULL argument, except NULLIF.

use super::Pattern;
use crate::{
    error::{Code, Result},
    scratch::Scratch,
    sql::{Comparator, Function, Type},
    value::{Number, Timestamp, Value},
};

/// Compiling a pattern for each record costs far more than reading it.
const WORK_PER_PATTERN_BYTE: usize = 64;

#[inline]
pub fn cast<'a>(value: Value<'a>, target: Type, scratch: &'a Scratch) -> Result<Value<'a>> {
    let number = |value: Value<'_>| match value {
        Value::Bool(truth) => Ok(Some(Number::Int(truth.into()))),
        _ => value.to_number(),
    };
    let cast = match (target, value) {
        (Type::Int, Value::Text(_) | Value::Cell(_)) => whole_number(value)?.map(Value::int),
        (Type::Int, _) => number(value)?.map(Number::to_i64).transpose()?.map(Value::int),
        (Type::Float, Value::Text(_) | Value::Cell(_)) => {
            value.parse("a number", |text| text.parse().ok())?.map(|float| Value::Number(Number::Float(float)))
        }
        (Type::Float, _) => number(value)?.map(|number| Value::Number(Number::Float(number.to_f64()))),
        (Type::Decimal, _) => {
            let decimal = number(value)?.map(|number| number.to_decimal().ok_or_else(|| value.is_not("a decimal")));
            decimal.transpose()?.map(|decimal| Value::Number(Number::Decimal(decimal)))
        }
        (Type::Bool, Value::Number(number)) => Some(Value::Bool(number != Number::Int(0))),
        (Type::Bool, _) => value.to_bool()?.map(Value::Bool),
        (Type::String, _) => value.to_text(scratch)?.map(Value::Text),
        (Type::Timestamp, _) => value.to_timestamp()?.map(Value::Timestamp),
    };
    Ok(cast.unwrap_or(if matches!(value, Value::Missing) { Value::Missing } else { Value::Null }))
}

/// Accepts `12.0`, as spreadsheets write it, but never drops a fraction.
#[inline]
fn whole_number(value: Value<'_>) -> Result<Option<i64>> {
    match value.to_number()? {
        None => Ok(None),
        Some(Number::Int(int)) => Ok(Some(int)),
        Some(number) => match number.to_i64()? {
            int if Number::Int(int) == number => Ok(Some(int)),
            _ => Err(value.is_not("a whole number")),
        },
    }
}

pub fn call<'a>(function: Function, arguments: &[Value<'a>], scratch: &'a Scratch) -> Result<Value<'a>> {
    let result = match function {
        Function::NullIf => {
            let equal = Comparator::Equal.test(arguments[0], arguments[1])? == Some(true);
            Some(arguments[0]).filter(|first| !equal && !first.is_null())
        }
        _ if arguments.iter().any(|argument| argument.is_null()) => None,
        Function::DateAdd(_)
        | Function::DateDiff(_)
        | Function::Extract(_)
        | Function::ToString
        | Function::ToTimestamp => on_timestamps(function, arguments, scratch)?,
        _ => on_text(function, arguments, scratch)?,
    };
    Ok(result.unwrap_or(Value::Null))
}

fn on_timestamps<'a>(function: Function, arguments: &[Value<'a>], scratch: &'a Scratch) -> Result<Option<Value<'a>>> {
    let out_of_range = || Code::IllegalSqlFunctionArgument.because("The result is outside the years 1 to 9999.");
    let index = usize::from(matches!(function, Function::DateAdd(_)));
    let Some(at) = timestamp(arguments[index])? else { return Ok(None) };
    match function {
        Function::DateAdd(part) => whole_number(arguments[0])?
            .map(|quantity| at.plus(quantity, part).map(Value::Timestamp).ok_or_else(out_of_range))
            .transpose(),
        Function::DateDiff(part) => {
            timestamp(arguments[1])?.map(|end| at.until(end, part).map(Value::int).ok_or_else(out_of_range)).transpose()
        }
        Function::Extract(part) => Ok(Some(Value::int(at.extract(part)))),
        Function::ToString => {
            let pattern = arguments[1].to_text(scratch)?.unwrap_or_default();
            // No field is more than nine times as long as its letters.
            let mut text = scratch.string(pattern.len() * 9)?;
            at.format(pattern, &mut text)?;
            Ok(Some(Value::Text(text.into_bump_str())))
        }
        _ => Ok(Some(Value::Timestamp(at))),
    }
}

fn timestamp(argument: Value<'_>) -> Result<Option<Timestamp>> {
    let is_text = matches!(argument, Value::Text(_) | Value::Cell(_));
    let code = if is_text { Code::ValueParseFailure } else { Code::IncorrectSqlFunctionArgumentType };
    argument.to_timestamp().map_err(|error| code.because(error.message()))
}

fn on_text<'a>(function: Function, arguments: &[Value<'a>], scratch: &'a Scratch) -> Result<Option<Value<'a>>> {
    let text_at = |index: usize| arguments[index].to_text(scratch).map(Option::unwrap_or_default);
    let text = text_at(0)?;
    let result = match function {
        Function::CharLength => return Ok(Some(Value::int(text.chars().count() as i64))),
        Function::Like => {
            let (pattern, escape) = (text_at(1)?, (arguments.len() > 2).then(|| text_at(2)).transpose()?);
            scratch.spend(pattern.len() * WORK_PER_PATTERN_BYTE)?;
            return Ok(Some(Value::Bool(Pattern::new(pattern, escape)?.matches(text))));
        }
        Function::Substring => {
            let length = arguments.get(2).map(|length| whole_number(*length)).transpose()?;
            match (whole_number(arguments[1])?, length) {
                (None, _) | (_, Some(None)) => return Ok(None),
                (Some(start), length) => substring(text, start, length.flatten())?,
            }
        }
        Function::Trim { leading, trailing } => {
            let unwanted = text_at(1)?;
            scratch.spend(text.len() * (unwanted.len() / 16))?;
            let is_unwanted = |character| unwanted.contains(character);
            let text = if leading { text.trim_start_matches(is_unwanted) } else { text };
            if trailing { text.trim_end_matches(is_unwanted) } else { text }
        }
        _ => with_case(text, matches!(function, Function::Upper), scratch)?,
    };
    Ok(Some(arguments[0].with_text(result)))
}

/// Positions count characters from 1. Those before 1 use up the length.
fn substring(text: &str, start: i64, length: Option<i64>) -> Result<&str> {
    let offset = |text: &str, characters: i64| {
        text.char_indices().nth(characters.max(0) as usize).map_or(text.len(), |(offset, _)| offset)
    };
    let rest = &text[offset(text, start.saturating_sub(1))..];
    match length {
        None => Ok(rest),
        Some(..0) => Err(Code::IllegalSqlFunctionArgument.because("The length in SUBSTRING cannot be negative.")),
        Some(length) => Ok(&rest[..offset(rest, length.saturating_add(start.min(1)).saturating_sub(1))]),
    }
}

fn with_case<'a>(text: &str, upper: bool, scratch: &'a Scratch) -> Result<&'a str> {
    let mut changed = scratch.string(text.len())?;
    if text.is_ascii() {
        changed.push_str(text);
        if upper { changed.make_ascii_uppercase() } else { changed.make_ascii_lowercase() }
    } else {
        changed.push_str(&if upper { text.to_uppercase() } else { text.to_lowercase() });
    }
    Ok(changed.into_bump_str())
}
