//! The signed document that says what a browser's form may hold.

use super::multipart::Fields;
use crate::{
    access::json::Json,
    error::{Code, Error, Result},
};
use ballast_types::Timestamp;
use base64::prelude::{BASE64_STANDARD, Engine};
use std::{fmt::Display, ops::RangeInclusive};

/// Fields that a policy need not name. A checksum can only narrow what is accepted.
const UNJUDGED: [&str; 4] = ["policy", "signature", "x-amz-signature", "awsaccesskeyid"];
const UNJUDGED_PREFIXES: [&str; 2] = ["x-ignore-", "x-amz-checksum-"];

pub struct FormPolicy {
    expires: Timestamp,
    matches: Vec<Match>,
    pub file_bytes: RangeInclusive<u64>,
}

struct Match {
    field: String,
    text: String,
    is_prefix: bool,
}

fn invalid(cause: impl Display) -> Error {
    Code::InvalidPolicyDocument.because(format!("The form's policy is invalid: {cause}."))
}

fn denied(cause: impl Display) -> Error {
    Code::AccessDenied.because(format!("Invalid according to Policy: {cause}"))
}

/// Amazon's grammar adds to JSON the escapes `\$` and `\v`, and its examples end their lists with a comma.
fn to_json(text: &[u8]) -> Vec<u8> {
    let mut json: Vec<u8> = Vec::with_capacity(text.len());
    let (mut bytes, mut is_quoted) = (text.iter().copied(), false);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => match bytes.next() {
                Some(b'$') => json.push(b'$'),
                Some(b'v') => json.extend_from_slice(b"\\u000b"),
                escaped => json.extend([byte].into_iter().chain(escaped)),
            },
            b']' if !is_quoted => {
                let before = json.trim_ascii_end();
                let length = before.len() - usize::from(before.ends_with(b","));
                json.truncate(length);
                json.push(byte);
            }
            _ => {
                is_quoted ^= byte == b'"';
                json.push(byte);
            }
        }
    }
    json
}

impl FormPolicy {
    pub fn parse(encoded: &str) -> Result<Self> {
        let text = BASE64_STANDARD.decode(encoded.replace(['\r', '\n'], "")).map_err(invalid)?;
        let document = Json::parse(&to_json(&text)).map_err(invalid)?;
        let fields = document.map().filter(|fields| fields.len() == 2);
        let parts = fields.and_then(|fields| Some((fields.get("expiration")?.text()?, fields.get("conditions")?)));
        let Some((expiration, Json::List(conditions))) = parts else {
            return Err(invalid("it must hold an expiration and a list of conditions"));
        };
        let expires = expiration.parse().ok().filter(|_| expiration.contains('T')).map(Timestamp::from_jiff);
        let expires = expires.ok_or_else(|| invalid("expiration must be like 2007-12-01T12:00:00.000Z"))?;
        let mut policy = Self { expires, matches: Vec::new(), file_bytes: 0..=u64::MAX };
        for condition in conditions {
            policy
                .add(condition)
                .ok_or_else(|| invalid("a condition is not eq, starts-with or content-length-range"))?;
        }
        Ok(policy)
    }

    fn add(&mut self, condition: &Json) -> Option<()> {
        let (field, text, is_prefix) = match condition {
            Json::Map(pair) if pair.len() == 1 => {
                let (field, text) = pair.first_key_value()?;
                (field.as_str(), text.text()?, false)
            }
            Json::List(items) => {
                let [Json::Text(operator), Json::Text(first), Json::Text(second)] = items.as_slice() else {
                    return None;
                };
                match operator.to_ascii_lowercase().as_str() {
                    "content-length-range" => {
                        let (least, most): (u64, u64) = (first.parse().ok()?, second.parse().ok()?);
                        self.file_bytes = least.max(*self.file_bytes.start())..=most.min(*self.file_bytes.end());
                        return Some(());
                    }
                    name @ ("eq" | "starts-with") => (first.strip_prefix('$')?, second.as_str(), name != "eq"),
                    _ => return None,
                }
            }
            _ => return None,
        };
        self.matches.push(Match { field: field.to_ascii_lowercase(), text: text.into(), is_prefix });
        Some(())
    }

    /// Errors name fields but not values, one of which may be a customer's key.
    pub fn check(&self, fields: &Fields, now: Timestamp) -> Result<()> {
        if now >= self.expires {
            return Err(denied("Policy expired."));
        }
        if let Some(failed) = self.matches.iter().find(|wanted| !wanted.holds(fields)) {
            return Err(denied(format_args!("Policy Condition failed on ${}.", failed.field)));
        }
        let is_covered = |name: &str| {
            UNJUDGED.contains(&name)
                || UNJUDGED_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
                || self.matches.iter().any(|wanted| wanted.field == name)
        };
        match fields.keys().find(|name| !is_covered(name)) {
            Some(name) => Err(denied(format_args!("Extra input fields: {name}"))),
            None => Ok(()),
        }
    }
}

impl Match {
    fn holds(&self, fields: &Fields) -> bool {
        let value = fields.get(&self.field).map_or("", String::as_str);
        match self.is_prefix {
            // A browser takes the last type of a list, so every one must fit.
            true if self.field == "content-type" => value.split(',').all(|kind| kind.trim().starts_with(&self.text)),
            true => value.starts_with(&self.text),
            false => value == self.text,
        }
    }
}
