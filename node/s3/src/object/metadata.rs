//! What a client attaches to an object as it writes it: standard headers, user metadata, tags, ACL and storage class.

use crate::{
    access,
    call::Call,
    error::{Code, Error, Result},
    request::Headers,
    tags,
};
use ballast_grid::Attributes;
use std::collections::BTreeMap;

pub const USER_PREFIX: &str = "x-amz-meta-";
const MAX_USER_BYTES: usize = 24 << 10;
const MAX_STANDARD_BYTES: usize = 8 << 10;

/// Each header that is kept: as stored, as sent back, and the query parameter that overrides it in a GET.
pub const STANDARD_HEADERS: [(&str, &str, &str); 6] = [
    ("cache-control", "Cache-Control", "response-cache-control"),
    ("content-disposition", "Content-Disposition", "response-content-disposition"),
    ("content-encoding", "Content-Encoding", "response-content-encoding"),
    ("content-language", "Content-Language", "response-content-language"),
    ("content-type", "Content-Type", "response-content-type"),
    ("expires", "Expires", "response-expires"),
];

pub fn from_request(call: &Call<'_>) -> Result<Attributes> {
    Ok(Attributes {
        headers: standard_headers(&call.headers)?,
        user_metadata: user_metadata(&call.headers)?,
        tags: tags::from_header(&call.headers)?,
        acl: access::object_acl_from_headers(call)?,
        reduced_redundancy: is_reduced_redundancy(&call.headers)?,
    })
}

fn standard_headers(headers: &Headers<'_>) -> Result<Vec<(String, String)>> {
    let is_kept = |name: &str| STANDARD_HEADERS.iter().any(|(kept, ..)| *kept == name);
    let mut kept = joined(headers.iter().filter(|(name, _)| is_kept(name)));
    if let Some((_, codings)) = kept.iter_mut().find(|(name, _)| name == "content-encoding") {
        *codings = without_aws_chunked(codings);
    }
    kept.retain(|(_, value)| !value.is_empty());
    if size_bytes(&kept) > MAX_STANDARD_BYTES {
        return Err(
            Code::RequestHeaderSectionTooLarge.because("The headers kept with an object may take 8 KiB at most.")
        );
    }
    Ok(kept)
}

/// It describes the request's framing, not the object.
fn without_aws_chunked(codings: &str) -> String {
    let others = codings.split(',').filter(|coding| !coding.trim_ascii().eq_ignore_ascii_case("aws-chunked"));
    others.collect::<Vec<_>>().join(",").trim_ascii().into()
}

fn user_metadata(headers: &Headers<'_>) -> Result<Vec<(String, String)>> {
    let metadata = joined(headers.iter().filter_map(|(name, value)| Some((name.strip_prefix(USER_PREFIX)?, value))));
    // A query or a form can carry what no header can, and it could never be sent back.
    let is_header = |(name, value): &(String, String)| {
        ballast_http::is_header_name(name) && !value.bytes().any(|byte| byte.is_ascii_control() && byte != b'\t')
    };
    if let Some((name, value)) = metadata.iter().find(|entry| !is_header(entry)) {
        return Err(Error::invalid_argument(&format!("{USER_PREFIX}{name}"), value, "valid as an HTTP header"));
    }
    match size_bytes(&metadata) {
        ..=MAX_USER_BYTES => Ok(metadata),
        size => Err(Error::from(Code::MetadataTooLarge)
            .with_detail("Size", size)
            .with_detail("MaxSizeAllowed", MAX_USER_BYTES)),
    }
}

/// Sorted by name, with the values of a repeated name joined as HTTP joins them.
fn joined<'h>(headers: impl Iterator<Item = (&'h str, &'h str)>) -> Vec<(String, String)> {
    let mut by_name = BTreeMap::<_, String>::new();
    for (name, value) in headers {
        by_name.entry(name).and_modify(|values| values.extend([",", value])).or_insert_with(|| value.into());
    }
    by_name.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

fn size_bytes(entries: &[(String, String)]) -> usize {
    entries.iter().map(|(name, value)| name.len() + value.len()).sum()
}

fn is_reduced_redundancy(headers: &Headers<'_>) -> Result<bool> {
    match headers.get("x-amz-storage-class") {
        None | Some("STANDARD") => Ok(false),
        Some("REDUCED_REDUNDANCY") => Ok(true),
        Some(other) => Err(Error::from(Code::InvalidStorageClass).with_detail("StorageClassRequested", other)),
    }
}
