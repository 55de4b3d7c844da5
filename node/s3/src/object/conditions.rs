//! Conditional requests. A read is judged here; a write's conditions go to the grid, which decides them as it commits.

use crate::{
    error::{Code, Error, Result},
    request::Headers,
};
use ballast_grid::{Conditions, ETagMatch, Summary};
use ballast_http::parse_http_date;

/// The names of the four conditions, in the order: match, unmodified since, none match, modified since.
pub struct ReadConditions([&'static str; 4]);

pub const ON_READ: ReadConditions =
    ReadConditions(["if-match", "if-unmodified-since", "if-none-match", "if-modified-since"]);
pub const ON_COPY_SOURCE: ReadConditions = ReadConditions([
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-modified-since",
]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Modified,
    /// By the named condition, the client has this version already.
    NotModified(&'static str),
}

pub fn failed(condition: &str) -> Error {
    Error::from(Code::PreconditionFailed).with_detail("Condition", condition)
}

impl ReadConditions {
    /// A condition on the ETag overrides its partner on the time, and a date that cannot be read counts as absent
    /// (RFC 9110, section 13.2.2).
    pub fn check(&self, headers: &Headers<'_>, object: &Summary) -> Result<Freshness> {
        let [if_match, if_unmodified, if_none_match, if_modified] = self.0;
        let matches = |name| Some(etags_in(headers, name)?.matches(object.etag));
        let is_newer = |name| Some(object.modified.as_secs() > parse_http_date(headers.get(name)?)?.as_secs());
        match matches(if_match) {
            Some(false) => return Err(failed(if_match)),
            None if is_newer(if_unmodified) == Some(true) => return Err(failed(if_unmodified)),
            _ => {}
        }
        Ok(match matches(if_none_match) {
            Some(true) => Freshness::NotModified(if_none_match),
            None if is_newer(if_modified) == Some(false) => Freshness::NotModified(if_modified),
            _ => Freshness::Modified,
        })
    }
}

/// False if `If-Range` says that the client's earlier bytes are of another version, so that it needs them all.
pub fn range_still_applies(headers: &Headers<'_>, object: &Summary) -> bool {
    headers.get("if-range").is_none_or(|validator| match parse_http_date(validator) {
        Some(time) => time.as_secs() == object.modified.as_secs(),
        None => validator.trim_matches('"') == object.etag.to_string(),
    })
}

pub fn on_write(headers: &Headers<'_>) -> Result<Conditions> {
    refuse(headers, &["if-modified-since", "if-unmodified-since"])?;
    let etags = |name| etags_in(headers, name);
    Ok(Conditions { if_match: etags("if-match"), if_none_match: etags("if-none-match"), ..Conditions::default() })
}

pub fn on_delete(headers: &Headers<'_>) -> Result<Conditions> {
    const TIME: &str = "x-amz-if-match-last-modified-time";
    refuse(headers, &["if-none-match"])?;
    let time = |text| parse_http_date(text).ok_or_else(|| Error::invalid_argument(TIME, text, "an HTTP date"));
    Ok(Conditions {
        if_size: headers.parse("x-amz-if-match-size", "a number of bytes")?,
        if_modified_at: headers.get(TIME).map(time).transpose()?,
        ..on_write(headers)?
    })
}

/// A condition that is not checked must not look as if it held.
fn refuse(headers: &Headers<'_>, names: &[&str]) -> Result<()> {
    match names.iter().find(|name| headers.has(name)) {
        Some(name) => Err(Error::not_implemented(format_args!("The {name} header on this operation"))),
        None => Ok(()),
    }
}

fn etags_in(headers: &Headers<'_>, name: &str) -> Option<ETagMatch> {
    headers.has(name).then(|| any_of(headers.list(name)))
}

pub fn parse_etags(list: &str) -> ETagMatch {
    any_of(list.split(','))
}

/// Clients leave the quotes out, and a proxy that compresses adds `W/`.
fn any_of<'t>(members: impl Iterator<Item = &'t str>) -> ETagMatch {
    const MIN_ETAG_BYTES: usize = 32;
    let mut etags = Vec::new();
    for member in members {
        match member.trim_ascii().trim_start_matches("W/").trim_matches('"') {
            "*" => return ETagMatch::Any,
            // It matches nothing, and a list of such would take many times its size in memory.
            short if short.len() < MIN_ETAG_BYTES => {}
            etag => etags.push(etag.to_owned()),
        }
    }
    ETagMatch::OneOf(etags)
}
