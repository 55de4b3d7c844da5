//! What an S3 request's audit record says.
//!
//! No header, query or error message is copied, because any of them may hold a secret. Each field is a value that was
//! parsed for what it is, and an access key is named only if the catalog has it.

use crate::{
    call::Call,
    error::{Code, Error, Result},
    router::Operation,
    signature::{Caller, Carrier},
};
use ballast_catalog::Versioning;
use ballast_grid::{ContentId, Deleted, VersionId};
use ballast_http::{Method, Request, Response, Status};
use ballast_observe::audit::{self, Record, Stream};

pub fn describe(call: &Call<'_>, response: &Response, error: Option<&Error>) -> Option<Record> {
    let (key, caller) = match call.memo.form.get().map(|form| &**form) {
        Some((key, caller)) => (key.as_str(), caller.as_ref()),
        None => (call.key(), call.caller.as_ref()),
    };
    let is_read = is_read(call.http, Some(call.operation));
    let stream = match error {
        Some(error) if error.status() == Status::Forbidden => Stream::Denied,
        _ if is_read => Stream::Reads,
        // A stranger must not be able to push the record of real changes out of the log.
        Some(_) if caller.is_none() => Stream::Denied,
        _ => Stream::Writes,
    };
    let mut record = begin(stream, call.http, Some(call.operation))?;
    match caller {
        Some(caller) => name_caller(&mut record, caller),
        None => {
            let mismatch = error.filter(|error| error.code() == Code::SignatureDoesNotMatch);
            record.optional("claimed_access_key", mismatch.and_then(|error| error.detail("AWSAccessKeyId")));
        }
    }
    let key = if error.is_some() { without_signature(key) } else { key };
    record.optional("bucket", Some(&call.target.bucket)).optional("key", Some(key));
    if call.bucket.as_ref().is_some_and(|bucket| bucket.versioning != Versioning::Off) {
        let asked = || call.query.get("versionId").filter(|id| id.parse::<VersionId>().is_ok());
        record.optional("version_id", response.header("x-amz-version-id").or_else(asked));
    }
    if !is_read {
        describe_change(&mut record, call, response);
    }
    Some(record)
}

fn describe_change(record: &mut Record, call: &Call<'_>, response: &Response) {
    use Operation::*;
    record.optional("upload_id", call.query.get("uploadId").filter(|id| id.parse::<ContentId>().is_ok()));
    match call.operation {
        CopyObject | UploadPartCopy => {
            if let Ok(source) = call.copy_source() {
                record.text("source_bucket", &source.bucket.name).text("source_key", without_signature(&source.key));
                record.optional("source_version_id", response.header("x-amz-copy-source-version-id"));
            }
            if response.body_length().is_none() {
                record.json("unfinished", &true);
            }
        }
        DeleteObject | DeleteObjects | PutObjectRetention => {
            if response.header("x-amz-delete-marker").is_some() {
                record.json("delete_marker", &true);
            }
            if call.headers.flag("x-amz-bypass-governance-retention").unwrap_or(false) {
                record.json("bypass_governance", &true);
            }
        }
        _ => {}
    }
}

pub fn describe_unparsed(http: &Request, operation: Option<Operation>, unless_read: Stream) -> Option<Record> {
    let mut record = begin(if is_read(http, operation) { Stream::Reads } else { unless_read }, http, operation)?;
    record.word("method", http.method().as_str()).text("path", http.path());
    Some(record)
}

/// One key of a DeleteObjects request.
pub fn audit_deletion(call: &Call<'_>, key: &str, version_id: Option<&str>, outcome: &Result<Deleted>) {
    let error = outcome.as_ref().err();
    let is_denied = error.is_some_and(|error| error.status() == Status::Forbidden || call.caller.is_none());
    let Some(mut record) = audit::begin(if is_denied { Stream::Denied } else { Stream::Writes }, "s3-key") else {
        return;
    };
    record.word("operation", "DeleteObjects").client(call.http.client().address);
    if let Some(caller) = &call.caller {
        name_caller(&mut record, caller);
    }
    record.text("bucket", &call.target.bucket).text("key", key);
    match outcome {
        Ok(Deleted::MarkerAdded(marker) | Deleted::Removed(marker)) if marker.is_marker => {
            record.text("version_id", &marker.id().to_string()).json("delete_marker", &true)
        }
        _ => record.optional("version_id", version_id.filter(|id| id.parse::<VersionId>().is_ok())),
    };
    record.optional("error", error.map(|error| error.code().as_str()));
}

/// A presigned URL that is pasted where a key belongs brings its query along.
fn without_signature(key: &str) -> &str {
    key.split_once('?').filter(|(_, query)| query.contains("Signature=")).map_or(key, |(name, _)| name)
}

fn is_read(http: &Request, operation: Option<Operation>) -> bool {
    matches!(http.method(), Method::Get | Method::Head | Method::Options)
        || operation == Some(Operation::SelectObjectContent)
}

fn begin(stream: Stream, http: &Request, operation: Option<Operation>) -> Option<Record> {
    let mut record = audit::begin(stream, "s3")?;
    record.word("operation", operation.map_or("Unknown", |operation| Operation::NAMES[operation as usize]));
    record.client(http.client().address);
    Some(record)
}

fn name_caller(record: &mut Record, caller: &Caller) {
    let key = &caller.key;
    record.tenant("tenant", key.tenant).optional("user", key.user.as_deref()).text("access_key", &key.id);
    if caller.carrier != Carrier::Header {
        record.json("presigned", &true);
    }
}
