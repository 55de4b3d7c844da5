//! Proves who sent a request: SigV4 and SigV2, in a header, in a presigned URL or in a browser form.
//!
//! This module says only who the caller is. What they may do is decided in `access`.

mod chain;
mod keys;
mod link;
mod v2;
mod v4;

pub use chain::ChunkSigner;
pub use keys::{SigningKey, SigningKeys};
pub use link::ShareLink;
pub use v2::verify_form as verify_form_v2;
pub use v4::verify_form as verify_form_v4;

use crate::{
    call::Call,
    error::{Code, Error, Result},
};
use ballast_catalog::AccessKey;
use ballast_types::Timestamp;
use std::{sync::Arc, time::Duration};

const MAX_SKEW: Duration = Duration::from_secs(15 * 60);

/// Someone who has proved that they hold an access key.
#[derive(Clone)]
pub struct Caller {
    pub key: Arc<AccessKey>,
    pub scheme: Scheme,
    pub carrier: Carrier,
    /// SigV2 does not say when a URL or a form was signed.
    pub signed_at: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    V2,
    V4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    Header,
    Query,
    Form,
}

/// No caller means an anonymous request. A signature that is wrong is an error, never a fall back to anonymous.
pub fn authenticate(call: &Call<'_>) -> Result<(Option<Caller>, Option<ChunkSigner>)> {
    let has = |name| call.query.get(name).is_some();
    let is_v4_query = has("X-Amz-Algorithm") || has("X-Amz-Signature") || has("X-Amz-Credential");
    let is_v2_query = has("AWSAccessKeyId") || has("Signature");
    let mut headers = call.http.header_values("authorization").filter(|header| !header.is_empty());
    let with_signer = |(caller, signer)| (Some(caller), signer);
    match (headers.next(), headers.next(), is_v4_query, is_v2_query) {
        (None, _, false, false) => Ok((None, None)),
        (None, _, true, false) => v4::verify_query(call).map(with_signer),
        (None, _, false, true) => Ok((Some(v2::verify_query(call)?), None)),
        (Some(header), None, false, false) => match header.split_once(' ') {
            Some((v4::ALGORITHM, fields)) => v4::verify_header(call, fields).map(with_signer),
            Some(("AWS", fields)) => Ok((Some(v2::verify_header(call, fields)?), None)),
            _ => Err(Code::InvalidArgument.because("The Authorization header must use AWS4-HMAC-SHA256 or AWS.")),
        },
        _ => Err(Code::InvalidArgument.because("A request may be signed in one way only.")),
    }
}

fn find_key(call: &Call<'_>, id: &str) -> Result<Arc<AccessKey>> {
    let key = call.snapshot.access_key(id).filter(|key| !key.has_expired(call.time)).cloned();
    key.ok_or_else(|| call.absent_from_catalog(Error::from(Code::InvalidAccessKeyId).with_detail("AWSAccessKeyId", id)))
}

fn missing_date() -> Error {
    Code::AccessDenied.because("A signed request needs a valid Date or x-amz-date header.")
}

fn check_skew(call: &Call<'_>, signed_at: Timestamp) -> Result<()> {
    if call.time.since(signed_at).max(signed_at.since(call.time)) <= MAX_SKEW {
        return Ok(());
    }
    let error = Error::from(Code::RequestTimeTooSkewed).with_detail("RequestTime", signed_at);
    Err(error.with_detail("ServerTime", call.time).with_detail("MaxAllowedSkewMilliseconds", MAX_SKEW.as_millis()))
}

fn check_expiry(call: &Call<'_>, expires: Timestamp) -> Result<()> {
    if call.time < expires {
        return Ok(());
    }
    let error = Code::AccessDenied.because("Request has expired");
    Err(error.with_detail("Expires", expires).with_detail("ServerTime", call.time))
}

/// Shows what the server signed, so that the client can find where it differs. Never the expected signature.
fn mismatch(key: &AccessKey, string_to_sign: &str, provided: &str) -> Error {
    let error = Error::from(Code::SignatureDoesNotMatch).with_detail("AWSAccessKeyId", &key.id);
    error.with_detail("StringToSign", string_to_sign).with_detail("SignatureProvided", provided)
}

/// An error may reach a log, which must never hold a customer's encryption key.
fn without_customer_keys(signed_text: &str) -> String {
    const NAME_END: &str = "-customer-key";
    let mut shown = String::with_capacity(signed_text.len());
    for field in signed_text.split_inclusive(['\n', '&']) {
        match field.split_once([':', '=']) {
            Some((name, value)) if name.to_ascii_lowercase().ends_with(NAME_END) => {
                let ending = &value[value.trim_end_matches(['\n', '&']).len()..];
                shown.extend([&field[..=name.len()], "(hidden)", ending]);
            }
            _ => shown.push_str(field),
        }
    }
    shown
}
