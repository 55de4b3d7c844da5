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

const MAX_BUCKET_BYTES: usize = 63;

pub fn describe(call: &Call<'_>, response: &Response, error: Option<&Error>) -> Option<Record> {
    let (key, caller) = match call.memo.form.get().map(|form| &**form) {
        Some((key, caller)) => (key.as_str(), caller.as_ref()),
        None => (call.key(), call.caller.as_ref()),
    };
    let is_read = is_read(call.http, Some(call.operation));
    let stream = match error {
        Some(error) if error.status() == Status::Forbidden => Stream::Refused,
        _ if is_read => Stream::Reads,
        _ => stream_of_write(error),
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
    let bucket = &call.target.bucket[..call.target.bucket.floor_char_boundary(MAX_BUCKET_BYTES)];
    record.optional("bucket", Some(bucket)).optional("key", Some(key));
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
                record.text("source_bucket", &source.bucket.name).text(
                    "source_key",
                    if response.status() == Status::Ok { &source.key } else { without_signature(&source.key) },
                );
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
    record.word("method", http.method().as_str()).text("path", without_signature(http.path()));
    Some(record)
}

/// One key of a DeleteObjects request.
pub fn audit_deletion(call: &Call<'_>, key: &str, version_id: Option<&str>, outcome: &Result<Deleted>) {
    let error = outcome.as_ref().err();
    let Some(mut record) = audit::begin(stream_of_write(error), "s3-key") else { return };
    record.word("operation", "DeleteObjects").client(call.http.client().address);
    if let Some(caller) = &call.caller {
        name_caller(&mut record, caller);
    }
    record.text("bucket", &call.target.bucket).text("key", if error.is_some() { without_signature(key) } else { key });
    match outcome {
        Ok(Deleted::MarkerAdded(marker) | Deleted::Removed(marker)) if marker.is_marker => {
            record.text("version_id", &marker.id().to_string()).json("delete_marker", &true)
        }
        _ => record.optional("version_id", version_id.filter(|id| id.parse::<VersionId>().is_ok())),
    };
    record.optional("error", error.map(|error| error.code().as_str()));
}

/// Only what did or may have taken effect counts as a write, so that it takes rights to push one out of the log.
fn stream_of_write(error: Option<&Error>) -> Stream {
    match error.map(Error::status) {
        None | Some(Status::InternalServerError | Status::ServiceUnavailable) => Stream::Writes,
        Some(_) => Stream::Refused,
    }
}

/// A presigned URL that is pasted where a key belongs brings its query along. This takes a key, or an encoded path.
pub fn without_signature(name: &str) -> &str {
    let Some(signature) = name.rfind("Signature") else { return name };
    let query = ["?", "%3F", "%3f"].into_iter().filter_map(|mark| name[..signature].find(mark)).min();
    query.map_or(name, |query| &name[..query])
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
