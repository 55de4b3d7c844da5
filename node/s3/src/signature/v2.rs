//! Signature Version 2.

use super::{
    Caller, Carrier, Scheme, check_expiry, check_skew, find_key, mismatch, missing_date, without_customer_keys,
};
use crate::{
    call::Call,
    error::{Code, Result},
    router,
};
use ballast_types::Timestamp;
use base64::prelude::*;
use ring::hmac;
use std::collections::BTreeMap;

pub fn verify_header(call: &Call<'_>, fields: &str) -> Result<Caller> {
    let (id, signature) = (fields.rsplit_once(':'))
        .ok_or_else(|| Code::InvalidArgument.because("The Authorization header must be AWS KEY:SIGNATURE."))?;
    // An x-amz-date is signed among its kind, and leaves the Date line empty.
    let (amz_date, date) = (call.http.header("x-amz-date"), call.http.header("date"));
    let signed_at = amz_date.or(date).and_then(ballast_http::parse_http_date);
    let signed_at = signed_at.filter(|time| *time > Timestamp::default()).ok_or_else(missing_date)?;
    check_skew(call, signed_at)?;
    let date_line = date.filter(|_| amz_date.is_none()).unwrap_or_default();
    let caller = verify_request(call, id, date_line, signature, Carrier::Header)?;
    Ok(Caller { signed_at: Some(signed_at), ..caller })
}

pub fn verify_query(call: &Call<'_>) -> Result<Caller> {
    let parameters = ["AWSAccessKeyId", "Expires", "Signature"].map(|name| call.query.get(name));
    let [Some(id), Some(expires), Some(signature)] = parameters else {
        return Err(Code::AccessDenied.because("A presigned URL needs AWSAccessKeyId, Expires and Signature."));
    };
    let secs = expires.parse().map_err(|_| Code::AccessDenied.because("Expires must be in seconds since 1970."))?;
    check_expiry(call, Timestamp::from_secs(secs))?;
    verify_request(call, id, expires, signature, Carrier::Query)
}

/// A browser form signs its policy, as it stands in base64.
pub fn verify_form(call: &Call<'_>, id: &str, policy: &str, signature: &str) -> Result<Caller> {
    verify(call, id, &[policy.into()], signature, Carrier::Form)
}

fn verify_request(call: &Call<'_>, id: &str, date_line: &str, signature: &str, carrier: Carrier) -> Result<Caller> {
    let header = |name| call.http.header(name).unwrap_or_default();
    let (method, md5, content_type) = (call.http.method(), header("content-md5"), header("content-type"));
    let start = format!("{method}\n{md5}\n{content_type}\n{date_line}\n{}", amz_headers(call));
    let (path, parameters) = (call.http.path(), signed_parameters(call));
    let bucket = if call.target.is_virtual_host { format!("/{}", call.target.bucket) } else { String::new() };
    let mut candidates = vec![format!("{start}{bucket}{path}{parameters}")];
    // Clients disagree on whether a bucket's name ends in a slash.
    if call.target.key.is_empty() && !path.ends_with('/') {
        candidates.push(format!("{start}{path}/{parameters}"));
    }
    verify(call, id, &candidates, signature, carrier)
}

fn verify(call: &Call<'_>, id: &str, candidates: &[String], signature: &str, carrier: Carrier) -> Result<Caller> {
    let key = find_key(call, id)?;
    let secret = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &call.secret_of(&key)?);
    let provided = BASE64_STANDARD.decode(signature).unwrap_or_default();
    // ring compares in constant time.
    if candidates.iter().any(|text| hmac::verify(&secret, text.as_bytes(), &provided).is_ok()) {
        return Ok(Caller { key, scheme: Scheme::V2, carrier, signed_at: None });
    }
    Err(mismatch(&key, &without_customer_keys(candidates.first().map_or("", String::as_str)), signature))
}

fn amz_headers(call: &Call<'_>) -> String {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for (name, value) in call.headers.iter().filter(|(name, _)| name.starts_with("x-amz-")) {
        by_name.entry(name).or_default().push(value);
    }
    by_name.iter().map(|(name, values)| format!("{name}:{}\n", values.join(","))).collect()
}

/// Every parameter that picks the operation is signed, or a URL for one could be turned into another.
fn signed_parameters(call: &Call<'_>) -> String {
    let is_signed = |name: &str| match name {
        "list-type" => false,
        "partNumber" | "versionId" | "select-type" => true,
        _ => name.starts_with("response-") || router::is_subresource(name),
    };
    let signed: BTreeMap<_, _> = call.query.iter().filter(|(name, _)| is_signed(name)).collect();
    let mut text = String::new();
    for (name, value) in signed {
        text.extend([if text.is_empty() { "?" } else { "&" }, name, if value.is_empty() { "" } else { "=" }, value]);
    }
    text
}
