//! Percent-encoding, as S3 uses it.

use crate::error::{Code, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_decode_str, utf8_percent_encode};
use std::borrow::Cow;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

pub fn encode(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, RESERVED)
}

/// Leaves slashes alone.
pub fn encode_path(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, RESERVED_IN_PATH)
}

/// A plus stays a plus.
pub fn decode_path(text: &str) -> Result<Cow<'_, str>> {
    let mut escapes = text.split('%').skip(1).map(|rest| rest.as_bytes().first_chunk::<2>());
    if !escapes.all(|digits| digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))) {
        return Err(Code::InvalidURI.into());
    }
    percent_decode_str(text).decode_utf8().map_err(|_| Code::InvalidURI.into())
}

/// A plus is a space.
fn decode_form(text: &str) -> Result<Cow<'_, str>> {
    if !text.bytes().any(|byte| byte == b'%' || byte == b'+') {
        return Ok(text.into());
    }
    if text.contains('+') { Ok(decode_path(&text.replace('+', " "))?.into_owned().into()) } else { decode_path(text) }
}

/// The names and values of `a=1&b`.
pub fn decode_pairs(text: &str) -> impl Iterator<Item = Result<(Cow<'_, str>, Cow<'_, str>)>> {
    text.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        Ok((decode_form(name)?, decode_form(value)?))
    })
}
