//! Signature Version 4.

use super::{
    Caller, Carrier, ChunkSigner, MAX_SKEW, Scheme, check_expiry, check_skew, find_key,
    keys::{HexDigest, SigningKey},
    mismatch, missing_date, without_customer_keys,
};
use crate::{
    call::Call,
    error::{Code, Error, Result},
    payload::{CONTENT_SHA256, UNSIGNED_PAYLOAD},
    request::url,
    router::Operation,
};
use ballast_catalog::AccessKey;
use ballast_types::Timestamp;
use jiff::{civil::DateTime, tz::Offset};
use sha2::{Digest, Sha256};
use std::{borrow::Cow, sync::Arc, time::Duration};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const MAX_EXPIRY_SECS: i64 = 7 * 86_400;

/// What a request says about its own signature.
struct Claim<'r> {
    carrier: Carrier,
    credential: &'r str,
    /// As `20130524T000000Z`.
    date: Cow<'r, str>,
    signed_at: Timestamp,
    signed_headers: &'r str,
    payload_hash: &'r str,
    signature: &'r str,
}

fn malformed(carrier: Carrier, message: impl Into<Cow<'static, str>>) -> Error {
    match carrier {
        Carrier::Header => Code::AuthorizationHeaderMalformed.because(message),
        Carrier::Query => Code::AuthorizationQueryParametersError.because(message),
        Carrier::Form => Code::InvalidArgument.because(message),
    }
}

pub fn verify_header(call: &Call<'_>, fields: &str) -> Result<(Caller, Option<ChunkSigner>)> {
    let field = |prefix| {
        let found = fields.split(',').find_map(|field| field.trim_ascii().strip_prefix(prefix));
        found.ok_or_else(|| malformed(Carrier::Header, "Authorization needs Credential, SignedHeaders and Signature."))
    };
    let (credential, signed_headers, signature) =
        (field("Credential=")?, field("SignedHeaders=")?, field("Signature=")?);
    let sent_date = call.http.header("x-amz-date").or_else(|| call.http.header("date")).ok_or_else(missing_date)?;
    let (date, signed_at) = match parse_date(sent_date) {
        Some(time) => (sent_date.into(), time),
        None => {
            let time = ballast_http::parse_http_date(sent_date).ok_or_else(missing_date)?;
            (time.to_jiff().strftime("%Y%m%dT%H%M%SZ").to_string().into(), time)
        }
    };
    check_skew(call, signed_at)?;
    let payload_hash = (call.headers.get(CONTENT_SHA256))
        .ok_or_else(|| Code::InvalidRequest.because("A signed request needs the x-amz-content-sha256 header."))?;
    verify(
        call,
        Claim { carrier: Carrier::Header, credential, date, signed_at, signed_headers, payload_hash, signature },
    )
}

pub fn verify_query(call: &Call<'_>) -> Result<(Caller, Option<ChunkSigner>)> {
    let invalid = |message: &'static str| malformed(Carrier::Query, message);
    let parameter =
        |name| call.query.get(name).ok_or_else(|| malformed(Carrier::Query, format!("A presigned URL needs {name}.")));
    if parameter("X-Amz-Algorithm")? != ALGORITHM {
        return Err(invalid("X-Amz-Algorithm must be AWS4-HMAC-SHA256."));
    }
    let date = parameter("X-Amz-Date")?;
    let signed_at = parse_date(date).ok_or_else(|| invalid("X-Amz-Date must be like 20130524T000000Z."))?;
    let lifetime_secs: i64 =
        parameter("X-Amz-Expires")?.parse().map_err(|_| invalid("X-Amz-Expires must be a number."))?;
    if !(0..=MAX_EXPIRY_SECS).contains(&lifetime_secs) {
        return Err(Code::AccessDenied.because("X-Amz-Expires must be from 0 to 604800 seconds, which is a week."));
    }
    check_expiry(call, signed_at + Duration::from_secs(lifetime_secs.unsigned_abs()))?;
    if signed_at.since(call.time) > MAX_SKEW {
        return Err(Code::AccessDenied.because("Request is not valid yet").with_detail("ServerTime", call.time));
    }
    let claim = Claim {
        carrier: Carrier::Query,
        credential: parameter("X-Amz-Credential")?,
        date: date.into(),
        signed_at,
        signed_headers: parameter("X-Amz-SignedHeaders")?,
        payload_hash: call.headers.get(CONTENT_SHA256).unwrap_or(UNSIGNED_PAYLOAD),
        signature: parameter("X-Amz-Signature")?,
    };
    verify(call, claim)
}

/// A browser form signs its policy, as it stands in base64.
pub fn verify_form(call: &Call<'_>, credential: &str, date: &str, policy: &str, signature: &str) -> Result<Caller> {
    let signed_at =
        parse_date(date).ok_or_else(|| Error::invalid_argument("x-amz-date", date, "like 20130524T000000Z"))?;
    let (key, _, signing_key) = open_credential(call, credential, date, Carrier::Form)?;
    if !signing_key.has_signed(&[policy], signature) {
        return Err(mismatch(&key, policy, signature));
    }
    Ok(Caller { key, scheme: Scheme::V4, carrier: Carrier::Form, signed_at: Some(signed_at) })
}

fn verify(call: &Call<'_>, claim: Claim<'_>) -> Result<(Caller, Option<ChunkSigner>)> {
    let (key, scope, signing_key) = open_credential(call, claim.credential, &claim.date, claim.carrier)?;
    check_coverage(call, &claim)?;
    let check_with_path = |path: &str| {
        let canonical = canonical_request(call, &claim, path);
        let digest = HexDigest::new(Sha256::digest(&canonical).into());
        let string_to_sign = [ALGORITHM, "\n", &claim.date, "\n", scope, "\n", digest.as_str()];
        if signing_key.has_signed(&string_to_sign, claim.signature) {
            return Ok(());
        }
        let error = mismatch(&key, &string_to_sign.concat(), claim.signature);
        Err(error.with_detail("CanonicalRequest", without_customer_keys(&canonical)))
    };
    // Most clients sign the path in its canonical encoding, and some as they send it. Both name the same key.
    let (sent_path, decoded_path) = (call.http.path(), url::decode_path(call.http.path())?);
    let path = Cow::from(url::encode_path(&decoded_path));
    check_with_path(&path)
        .or_else(|error| if path == sent_path { Err(error) } else { check_with_path(sent_path).or(Err(error)) })?;

    let signs_chunks = claim.payload_hash.starts_with("STREAMING-AWS4-");
    let signer = signs_chunks.then(|| ChunkSigner::new(signing_key, &claim.date, scope, claim.signature));
    Ok((Caller { key, scheme: Scheme::V4, carrier: claim.carrier, signed_at: Some(claim.signed_at) }, signer))
}

/// Checks `id/day/region/s3/aws4_request`, and gives its access key, its scope and its signing key.
fn open_credential<'c>(
    call: &Call<'_>,
    credential: &'c str,
    date: &str,
    carrier: Carrier,
) -> Result<(Arc<AccessKey>, &'c str, SigningKey)> {
    let mut parts = credential.rsplitn(5, '/');
    let [Some("aws4_request"), Some("s3"), Some(region), Some(day), Some(id)] = [(); 5].map(|()| parts.next()) else {
        return Err(malformed(carrier, "The credential must be KEY/YYYYMMDD/REGION/s3/aws4_request."));
    };
    if date.get(..8) != Some(day) {
        return Err(malformed(carrier, "The credential's day is not that of the request's date."));
    }
    check_region(call, region, carrier)?;
    let (key, scope) = (find_key(call, id)?, &credential[id.len() + 1..]);
    let cache = &call.s3.signing_keys;
    let signing_key = match cache.get(credential, &key) {
        Some(cached) => cached,
        None => {
            let derived = SigningKey::derive(&call.secret_of(&key)?, scope);
            cache.insert(credential, &key, derived.clone());
            derived
        }
    };
    Ok((key, scope, signing_key))
}

/// Clients read the right region from this error, and try again.
fn check_region(call: &Call<'_>, signed_for: &str, carrier: Carrier) -> Result<()> {
    let region = &call.snapshot.settings().region;
    let may_not_know_yet = matches!(call.operation, Operation::GetBucketLocation | Operation::ListBuckets);
    let is_the_buckets = || call.bucket.as_ref().is_some_and(|bucket| bucket.region == signed_for);
    if signed_for == region || is_the_buckets() || (may_not_know_yet && signed_for == "us-east-1") {
        return Ok(());
    }
    let error = malformed(carrier, format!("The region '{signed_for}' is wrong; expecting '{region}'."));
    Err(error.with_detail("Region", region).with_header("x-amz-bucket-region", region))
}

/// Whoever holds a presigned URL must not be able to add to its meaning.
fn check_coverage(call: &Call<'_>, claim: &Claim<'_>) -> Result<()> {
    let is_presigned = claim.carrier == Carrier::Query;
    if !is_presigned && !call.s3.config.require_signed_headers {
        return Ok(());
    }
    let must_be_signed = |name: &&str| match *name {
        "host" => true,
        "content-type" => !is_presigned,
        // Its value is the last line of the canonical request.
        CONTENT_SHA256 => false,
        _ => name.starts_with("x-amz-"),
    };
    let is_signed = |name: &str| claim.signed_headers.split(';').any(|signed| signed.eq_ignore_ascii_case(name));
    match call.http.headers().map(|(name, _)| name).filter(must_be_signed).find(|name| !is_signed(name)) {
        Some(name) => Err(Code::AccessDenied
            .because("There were headers present in the request which were not signed")
            .with_detail("HeadersNotSigned", name)),
        None => Ok(()),
    }
}

fn canonical_request(call: &Call<'_>, claim: &Claim<'_>, path: &str) -> String {
    let mut text = String::with_capacity(1024);
    text.extend([call.http.method().as_str(), "\n", path, "\n"]);
    let signed = call.query.iter().filter(|(name, _)| *name != "X-Amz-Signature");
    let mut parameters: Vec<(Cow<'_, str>, Cow<'_, str>)> =
        signed.map(|(name, value)| (url::encode(name).into(), url::encode(value).into())).collect();
    parameters.sort_unstable();
    for (index, (name, value)) in parameters.iter().enumerate() {
        text.extend([if index == 0 { "" } else { "&" }, name, "=", value]);
    }
    text.push('\n');
    let mut previous = "";
    // A name that is repeated would multiply the size of this text, so only rising names count.
    for name in claim.signed_headers.split(';') {
        if name > previous {
            push_header(&mut text, call, name);
            previous = name;
        }
    }
    text.extend(["\n", claim.signed_headers, "\n", claim.payload_hash]);
    text
}

fn push_header(text: &mut String, call: &Call<'_>, name: &str) {
    text.extend([name, ":"]);
    if name == "host" {
        text.push_str(call.http.host());
    } else {
        for (index, value) in call.http.header_values(name).enumerate() {
            text.push_str(if index == 0 { "" } else { "," });
            for (index, word) in value.split_ascii_whitespace().enumerate() {
                text.extend([if index == 0 { "" } else { " " }, word]);
            }
        }
    }
    text.push('\n');
}

fn parse_date(text: &str) -> Option<Timestamp> {
    let (day, time) = text.strip_suffix('Z')?.split_once('T')?;
    if day.len() != 8 || time.len() != 6 || !day.bytes().chain(time.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let two = |digits: &str, at: usize| digits[at..at + 2].parse().ok();
    let year = day[..4].parse().ok()?;
    let civil = DateTime::new(year, two(day, 4)?, two(day, 6)?, two(time, 0)?, two(time, 2)?, two(time, 4)?, 0).ok()?;
    Offset::UTC.to_timestamp(civil).ok().map(Timestamp::from_jiff)
}
