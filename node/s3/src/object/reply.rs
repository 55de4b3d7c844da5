//! The headers and elements that describe a version, in the replies of several operations.

use crate::{payload::checksum, request::url, xml::Xml};
use ballast_catalog::{Bucket, LifecycleSubject, Versioning};
use ballast_grid::{Checksum, ETag, Encryption, Summary, Version};
use ballast_http::{HttpDate, Response};
use std::{fmt, time::Duration};

/// An ETag in its quotes.
pub struct Quoted(pub ETag);

impl fmt::Display for Quoted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("\"").and_then(|()| self.0.fmt(f)).and_then(|()| f.write_str("\""))
    }
}

/// A bucket that has never had versioning shows no ids.
pub fn version_header(mut response: Response, bucket: &Bucket, version: &Summary) -> Response {
    if bucket.versioning != Versioning::Off {
        response.add_header("x-amz-version-id", version.id());
    }
    response
}

/// For a version that a PUT or a completed upload has just made. These never show `null`.
pub fn add_new_version(response: &mut Response, bucket: &Bucket, key: &str, version: &Version) {
    if !version.summary.is_null {
        response.add_header("x-amz-version-id", version.summary.id());
    }
    add_expiration(response, bucket, key, version);
}

pub fn add_expiration(response: &mut Response, bucket: &Bucket, key: &str, version: &Version) {
    let Some(lifecycle) = bucket.lifecycle.as_ref().filter(|_| version.superseded.is_none()) else { return };
    let subject = LifecycleSubject { key, size_bytes: version.summary.size, tags: &version.attributes.tags };
    if let Some(due) = lifecycle.current_due(subject, version.ingested()) {
        // Rounded up, so that the date is never before the version is due.
        let (date, rule) = (HttpDate(due.at + Duration::from_millis(999)), url::encode(due.rule_id));
        response.add_header("x-amz-expiration", format_args!("expiry-date=\"{date}\", rule-id=\"{rule}\""));
    }
}

pub fn encryption_of(version: &Version) -> Option<&Encryption> {
    version.content.as_ref()?.encryption.as_ref()
}

/// `parts` is the count that a composite checksum shows.
pub fn add_checksum(response: &mut Response, checksum: &Checksum, parts: u16) {
    response.add_header(checksum::names(checksum.algorithm).header, checksum::to_text(checksum, parts));
}

pub fn add_object_checksum(response: &mut Response, version: &Version) {
    if let Some(checksum) = &version.checksum {
        add_checksum(response, checksum, version.summary.etag.parts);
        response.add_header("x-amz-checksum-type", checksum::kind_name(checksum.kind));
    }
}

pub fn write_part_checksum(xml: &mut Xml, checksum: Option<&Checksum>) {
    if let Some(checksum) = checksum {
        xml.text(checksum::names(checksum.algorithm).element, &checksum::to_text(checksum, 0));
    }
}

pub fn write_object_checksum(xml: &mut Xml, version: &Version) {
    if let Some(checksum) = &version.checksum {
        xml.text(checksum::names(checksum.algorithm).element, &checksum::to_text(checksum, version.summary.etag.parts));
        xml.text("ChecksumType", checksum::kind_name(checksum.kind));
    }
}
