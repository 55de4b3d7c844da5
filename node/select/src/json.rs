//! Looks inside JSON text that `serde_json` has found valid.
//!
//! No tree is built: values are slices of the input, so a record costs no allocation and numbers keep every digit.

use crate::{
    columns::ambiguous,
    error::{Code, Result, excerpt},
    scratch::Scratch,
    sql::{Name, PathStep},
    value::{Number, Value},
};

pub const WHITESPACE: [char; 4] = [' ', '\t', '\n', '\r'];

/// A key, and the text of its value.
pub type Member<'a> = (&'a str, &'a str);

/// The length of the value at the start of `text`, or None if the text stops first. Invalid text cannot panic it.
pub fn value_bytes(text: &str) -> Option<usize> {
    let bytes = text.as_bytes();
    if !matches!(bytes.first()?, b'"' | b'{' | b'[') {
        return bytes.iter().position(|byte| matches!(byte, b',' | b'}' | b']' | b' ' | b'\t' | b'\n' | b'\r'));
    }
    let (mut at, mut depth) = (0, 0_usize);
    loop {
        match bytes.get(at)? {
            b'"' => at += string_bytes(&bytes[at..])? - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
        if depth == 0 {
            return Some(at);
        }
    }
}

fn string_bytes(bytes: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match bytes.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// The tokens of a value, without the white space between them.
pub fn compact(json: &str) -> impl Iterator<Item = &str> {
    let mut rest = json;
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(WHITESPACE);
        let bytes = match rest.bytes().next()? {
            b'"' => string_bytes(rest.as_bytes())?,
            b'{' | b'}' | b'[' | b']' | b',' | b':' => 1,
            _ => value_bytes(rest).unwrap_or(rest.len()),
        };
        let (token, after) = rest.split_at(bytes);
        rest = after;
        Some(token)
    })
}

/// The elements of an array, or the keys and values of an object in turn.
fn children(container: &str) -> impl Iterator<Item = &str> {
    let mut rest = &container[1..];
    std::iter::from_fn(move || {
        let gap = rest.bytes().position(|byte| byte > b' ' && byte != b',' && byte != b':')?;
        let bytes = value_bytes(&rest[gap..]).filter(|&bytes| bytes > 0)?;
        let (child, after) = rest[gap..].split_at(bytes);
        rest = after;
        Some(child)
    })
}

/// None unless `json` is an object.
pub fn members<'a>(json: &'a str, scratch: &'a Scratch) -> Result<Option<&'a [Member<'a>]>> {
    if !json.starts_with('{') {
        return Ok(None);
    }
    let mut members = bumpalo::collections::Vec::with_capacity_in(16, &scratch.arena);
    let mut children = children(json);
    while let Some((key, value)) = children.next().zip(children.next()) {
        members.push((string(key, scratch)?, value));
    }
    scratch.spend(json.len() + 4 * size_of_val(members.as_slice()))?;
    Ok(Some(members.into_bump_slice()))
}

/// Of keys that are exactly alike, the last counts.
pub fn member<'a>(members: &[Member<'a>], name: &Name, scratch: &Scratch) -> Result<Option<&'a str>> {
    scratch.spend(members.len())?;
    let mut found: Option<Member<'a>> = None;
    for &(key, value) in members.iter().filter(|(key, _)| name.matches(key)) {
        if found.replace((key, value)).is_some_and(|(earlier, _)| earlier != key) {
            return Err(ambiguous(name));
        }
    }
    Ok(found.map(|(_, value)| value))
}

/// The value at the end of a path.
pub fn follow<'a>(from: Option<&'a str>, path: &[PathStep], scratch: &'a Scratch) -> Result<Value<'a>> {
    let mut current = from;
    for step in path {
        let Some(json) = current else { break };
        current = match step {
            PathStep::Name(name) => member(members(json, scratch)?.unwrap_or_default(), name, scratch)?,
            PathStep::Index(index) if json.starts_with('[') => {
                scratch.spend(json.len())?;
                children(json).nth(*index)
            }
            _ => None,
        };
    }
    current.map_or(Ok(Value::Missing), |json| value(json, scratch))
}

pub fn value<'a>(json: &'a str, scratch: &'a Scratch) -> Result<Value<'a>> {
    scratch.spend(json.len())?;
    Ok(match json.as_bytes() {
        [b'"', ..] => Value::Text(string(json, scratch)?),
        [b'{' | b'[', ..] => Value::Nested(json),
        b"true" => Value::Bool(true),
        b"false" => Value::Bool(false),
        b"null" => Value::Null,
        _ => Value::Number(Number::parse(json).ok_or_else(|| {
            Code::NumberFormatError.because(format!("{} is outside the range of a decimal.", excerpt(json)))
        })?),
    })
}

/// What a string literal stands for.
pub fn string<'a>(literal: &'a str, scratch: &'a Scratch) -> Result<&'a str> {
    if !literal.contains('\\') {
        return Ok(&literal[1..literal.len() - 1]);
    }
    let decoded: String = serde_json::from_str(literal)
        .map_err(|_| Code::JSONParsingError.because(format!("{} escapes half a character.", excerpt(literal))))?;
    let mut kept = scratch.string(decoded.len())?;
    kept.push_str(&decoded);
    Ok(kept.into_bump_str())
}
