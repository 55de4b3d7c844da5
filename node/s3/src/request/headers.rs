//! The headers that give a request its meaning.
//!
//! Presigning moves `x-amz-*` headers into the query, and a browser form sends them as fields. Policies and operations
//! all read them through this type, so that they cannot disagree on what was asked.

use super::Query;
use crate::error::{Code, Error, Result};
use ballast_http::Request;
use std::{ops::RangeInclusive, str::FromStr};

/// These carry the signature, not the request's meaning.
const SIGNATURE_PARAMETERS: [&str; 6] =
    ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature"];

/// Amazon acts on these and Ballast cannot, so a request that has one is refused.
const NOT_BUILT: [&str; 6] = [
    "x-amz-mfa",
    "x-amz-rename-source",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-context",
    "x-amz-website-redirect-location",
    "x-amz-write-offset-bytes",
];

/// Names are in lower case.
pub struct Headers<'r> {
    sent: Option<&'r Request>,
    added: Vec<(String, String)>,
}

impl<'r> Headers<'r> {
    pub fn new(request: &'r Request, query: &Query<'_>) -> Self {
        let is_header = |name: &str| {
            name.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("x-amz-"))
                && !SIGNATURE_PARAMETERS.contains(&name)
        };
        let moved = query.iter().filter(|(name, _)| is_header(name));
        let moved = moved.map(|(name, value)| (name.to_ascii_lowercase(), value.to_owned()));
        // Some signers leave a header in both places.
        let added = moved.filter(|(name, value)| request.header(name) != Some(value)).collect();
        Self { sent: Some(request), added }
    }

    /// The fields of a browser form, under the lower-case names of the headers that they stand for.
    pub fn from_form(fields: Vec<(String, String)>) -> Self {
        Self { sent: None, added: fields }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let added = self.added.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        added.chain(self.sent.into_iter().flat_map(Request::headers))
    }

    /// A value in the query wins, since the query is always signed.
    pub fn get(&self, name: &str) -> Option<&str> {
        let added = self.added.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str());
        added.or_else(|| self.sent?.header(name))
    }

    /// The members of a comma-separated list, which may be spread over several lines (RFC 9110, section 5.3).
    pub fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        let lines = self.iter().filter(move |(found, _)| *found == name);
        lines.flat_map(|(_, line)| line.split(',')).map(str::trim_ascii)
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// `wanted` completes "must be" in the error.
    pub fn parse<T: FromStr>(&self, name: &str, wanted: &str) -> Result<Option<T>> {
        self.get(name).map(|text| text.parse().map_err(|_| Error::invalid_argument(name, text, wanted))).transpose()
    }

    pub fn number(&self, name: &str, allowed: RangeInclusive<u32>) -> Result<Option<u32>> {
        self.get(name).map(|text| parse_number(name, text, allowed)).transpose()
    }

    /// `true` or `false` in any case, and false when absent.
    pub fn flag(&self, name: &str) -> Result<bool> {
        match self.get(name) {
            Some(text) if text.eq_ignore_ascii_case("true") => Ok(true),
            Some(text) if !text.eq_ignore_ascii_case("false") => {
                Err(Error::invalid_argument(name, text, "true or false"))
            }
            _ => Ok(false),
        }
    }

    pub fn refuse_what_is_not_built(&self) -> Result<()> {
        if self.get("x-amz-security-token").is_some_and(|token| !token.is_empty()) {
            return Err(Code::InvalidToken.into());
        }
        match self.iter().find(|(name, _)| NOT_BUILT.contains(name)) {
            Some((name, _)) => {
                Err(Error::not_implemented(format_args!("The {name} header")).with_detail("Header", name))
            }
            None => Ok(()),
        }
    }
}

pub(super) fn parse_number(name: &str, text: &str, allowed: RangeInclusive<u32>) -> Result<u32> {
    text.parse().ok().filter(|number| allowed.contains(number)).ok_or_else(|| {
        Error::invalid_argument(name, text, format_args!("an integer from {} to {}", allowed.start(), allowed.end()))
    })
}
