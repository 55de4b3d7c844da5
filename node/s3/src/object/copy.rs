//! CopyObject, and the opening of a source that UploadPartCopy shares.

use super::{
    CopySource,
    conditions::{self, Freshness, ON_COPY_SOURCE},
    encryption::{self, OWN_KEY, SOURCE_KEY, SSE},
    ingest::Ingest,
    lock, metadata,
    patience::{self, Waited},
    reply::{self, Quoted},
};
use crate::{
    call::Call,
    error::{Code, Error, Result},
    payload::{Digests, checksum},
    xml::Xml,
};
use ballast_catalog::Versioning;
use ballast_grid::{
    Attributes, ChecksumAlgorithm, Cipher, ETag, Encryption, Grid, GridError, NewObject, Object, Refusal, Target,
    Version,
};
use ballast_http::{Response, Status};
use std::rc::Rc;

pub const SOURCE_RANGE: &str = "x-amz-copy-source-range";

/// The source of a copy, with its conditions met and its key checked.
pub struct OpenSource {
    pub name: CopySource,
    pub object: Object,
    pub cipher: Option<Cipher>,
}

impl OpenSource {
    pub async fn open(call: &Call<'_>) -> Result<Self> {
        let (name, customer_key) = (call.copy_source()?, SOURCE_KEY.parse(call)?);
        let object = call.found_source(&name).await?.clone();
        object.check_readable()?;
        let cipher = object.cipher(customer_key.as_ref()).await?;
        match ON_COPY_SOURCE.check(&call.headers, &object.version.summary)? {
            Freshness::Modified => Ok(Self { name, object, cipher }),
            Freshness::NotModified(condition) => Err(conditions::failed(condition)),
        }
    }

    /// The start of the reply, with all that is known before the bytes are copied.
    pub fn response(&self, call: &Call<'_>, new_encryption: Option<&Encryption>) -> Response {
        let mut response = Response::new(Status::Ok).with_header("Content-Type", "application/xml");
        if self.name.bucket.versioning != Versioning::Off {
            response.add_header("x-amz-copy-source-version-id", self.object.version.summary.id());
        }
        encryption::add_headers(&mut response, call, new_encryption);
        response
    }
}

/// A copy that is decided, and needs nothing more of its request.
struct Job {
    grid: Rc<Grid>,
    source: OpenSource,
    target: Target,
    cipher: Option<Cipher>,
    algorithm: ChecksumAlgorithm,
    new: NewObject,
    keeps_bytes: bool,
}

pub async fn copy(call: &Call<'_>) -> Result<Response> {
    let job = plan(call).await?;
    let mut response = job.source.response(call, job.cipher.as_ref().map(|cipher| &cipher.encryption));
    match patience::wait_briefly(call, job.run()).await? {
        Waited::Slow(work) => Ok(response.with_stream(None, patience::trickle(call.id, work, to_xml))),
        Waited::Done(version) => {
            reply::add_expiration(&mut response, call.bucket()?, call.key(), &version);
            Ok(reply::version_header(response, call.bucket()?, &version.summary).with_body(to_xml(&version).finish()))
        }
    }
}

async fn plan(call: &Call<'_>) -> Result<Job> {
    if let Some(range) = call.headers.get(SOURCE_RANGE) {
        return Err(Error::invalid_argument(SOURCE_RANGE, range, "absent unless a part is copied"));
    }
    let (target, source) = (call.new_target()?, OpenSource::open(call).await?);
    let (cipher, old) = (encryption::new_cipher(call, &target)?, &source.object.version);
    let new = NewObject {
        etag: old.summary.etag,
        checksum: old.checksum.clone(),
        attributes: attributes(call, &source)?,
        lock: lock::from_headers(call)?,
        conditions: conditions::on_write(&call.headers)?,
    };
    let old_algorithm = old.checksum.as_ref().map(|checksum| checksum.algorithm);
    let asked_algorithm = checksum::named_in(&call.headers, "x-amz-checksum-algorithm")?;
    let is_own_key = source.name.bucket.id == target.bucket.id && source.name.key == call.key();
    let keeps_bytes = is_own_key
        && asked_algorithm.is_none_or(|asked| Some(asked) == old_algorithm)
        && keeps_encryption(call, reply::encryption_of(old), cipher.as_ref());
    let asks_for_a_change = replaces(call, METADATA_DIRECTIVE)?
        || replaces(call, TAGGING_DIRECTIVE)?
        || [SSE, "x-amz-storage-class"].iter().any(|name| call.headers.has(name));
    if keeps_bytes && source.name.version_id.is_none() && !asks_for_a_change {
        let message =
            "A copy of an object onto itself must change its metadata, storage class, checksum or encryption.";
        return Err(Code::InvalidRequest.because(message));
    }
    let algorithm = asked_algorithm.or(old_algorithm).unwrap_or(checksum::DEFAULT_ALGORITHM);
    Ok(Job { grid: call.s3.grid.clone(), source, target, cipher, algorithm, new, keeps_bytes })
}

impl Job {
    async fn run(self) -> Result<Version> {
        let Self { grid, source, target, cipher, algorithm, new, keeps_bytes } = self;
        if keeps_bytes {
            match grid.copy_in_place(&source.object, new.clone()).await {
                // The bytes that were looked up stay readable for a while, so they can still be copied.
                Err(GridError::Refused(Refusal::Changed)) => {}
                outcome => return Ok(outcome?),
            }
        }
        let size = source.object.version.summary.size;
        grid.admit(&target.bucket, size, 1).await?;
        let ingest = Ingest::new(&grid, &target, cipher, &new.attributes, Some(size), Digests::new(algorithm));
        let copied = ingest.copy(source.object.reader(0..size, source.cipher)).await?;
        let new = NewObject { etag: ETag { digest: copied.digest, parts: 0 }, checksum: Some(copied.checksum), ..new };
        Ok(grid.put_object(&target, copied.piece, new).await?)
    }
}

const METADATA_DIRECTIVE: &str = "x-amz-metadata-directive";
const TAGGING_DIRECTIVE: &str = "x-amz-tagging-directive";

fn replaces(call: &Call<'_>, directive: &str) -> Result<bool> {
    match call.headers.get(directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(other) => Err(Error::invalid_argument(directive, other, "COPY or REPLACE")),
    }
}

/// The ACL, the storage class and the lock are never copied.
fn attributes(call: &Call<'_>, source: &OpenSource) -> Result<Attributes> {
    let (mut new, version) = (metadata::from_request(call)?, &source.object.version);
    if !replaces(call, METADATA_DIRECTIVE)? {
        new.headers.clone_from(&version.attributes.headers);
        new.user_metadata.clone_from(&version.attributes.user_metadata);
    }
    if !replaces(call, TAGGING_DIRECTIVE)? {
        new.tags.clone_from(&version.attributes.tags);
    }
    Ok(new)
}

fn keeps_encryption(call: &Call<'_>, old: Option<&Encryption>, new: Option<&Cipher>) -> bool {
    match (old, new.map(|cipher| &cipher.encryption)) {
        (None, None) => true,
        (Some(Encryption::Managed { requested: old, .. }), Some(Encryption::Managed { requested: new, .. })) => {
            old == new
        }
        (Some(Encryption::Customer { .. }), Some(Encryption::Customer { .. })) => {
            OWN_KEY.text(call) == SOURCE_KEY.text(call)
        }
        _ => false,
    }
}

fn to_xml(version: &Version) -> Xml {
    let mut xml = Xml::new("CopyObjectResult");
    xml.whole_second("LastModified", version.summary.modified).value("ETag", Quoted(version.summary.etag));
    reply::write_object_checksum(&mut xml, version);
    xml
}
