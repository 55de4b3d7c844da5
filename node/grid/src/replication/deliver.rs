//! Puts one version at the far end, by ordinary S3 requests. Sending it twice does no harm.
//!
//! Cross-grid adds one header, which gives the replica its version's id and time, and repeats the parts of a multipart
//! object, so that its ETag and checksums come out the same.

use super::body::Outgoing;
use crate::{Checksum, ChecksumKind, Encryption, Grid, GridError, Refusal, Result, Target, Task, Version};
use ballast_catalog::{Bucket, Consistency};
use ballast_io as io;
use ballast_remote::{RemoteError, Request, Response, S3Client};
use base64::prelude::*;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use std::{fmt::Write, ops::Range, rc::Rc, sync::Arc};

/// Its value is the version's id, a slash, and its time in milliseconds since 1970.
pub const REPLICA_HEADER: &str = "x-amz-ballast-replica";
const MAX_PARTS: u64 = 10_000;
/// A mirror's object above this size goes in parts of at least this size. Amazon's limit for one PUT is 5 GiB.
const MIRROR_PART_BYTES: u64 = 64 << 20;

pub struct Delivery<'d> {
    pub grid: &'d Rc<Grid>,
    pub client: &'d S3Client,
    pub bucket: &'d Arc<Bucket>,
    pub key: &'d str,
    /// The bucket at the far end.
    pub to: &'d str,
    pub task: &'d Task,
}

struct Slice {
    number: u64,
    span: Range<u64>,
    md5: Option<[u8; 16]>,
    checksum: Option<Checksum>,
}

impl Delivery<'_> {
    pub async fn mirror(&self, storage_class: Option<&str>) -> Result<()> {
        let source = self.open().await?;
        let version = &source.object.version;
        let start = |method| {
            let request = with_attributes(self.request(method), version);
            storage_class.iter().fold(request, |request, class| request.header("x-amz-storage-class", class))
        };
        let (size, etag) = (version.summary.size, version.summary.etag);
        if size <= MIRROR_PART_BYTES {
            return source
                .send(self.client, start("PUT"), 0..size, (etag.parts == 0).then_some(etag.digest))
                .await
                .map(drop);
        }
        let part_bytes = MIRROR_PART_BYTES.max(size.div_ceil(MAX_PARTS));
        let slice = |index| {
            let span = index * part_bytes..size.min((index + 1) * part_bytes);
            Slice { number: index + 1, span, md5: None, checksum: None }
        };
        let slices = (0..size.div_ceil(part_bytes)).map(slice).collect();
        self.upload(&source, start("POST"), slices, self.request("POST")).await.map(drop)
    }

    pub async fn replicate(&self) -> Result<()> {
        let id = self.task.version.id().to_string();
        match self.write_replica().await {
            Ok(answer) if answer.header("x-amz-version-id") == Some(&id) => Ok(()),
            Ok(_) => {
                Err(RemoteError::BadAnswer("it did not keep the version's id, so it is not Ballast".into()).into())
            }
            Err(GridError::Remote(error)) if error.has_code("XReplicaExists") => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn write_replica(&self) -> Result<Response> {
        let summary = &self.task.version;
        let origin = format!("{}/{}", summary.id(), summary.modified.as_millis());
        let commit = |method| self.request(method).header(REPLICA_HEADER, &origin);
        let source = match self.open().await {
            Err(GridError::Refused(Refusal::DeleteMarker(_))) => return Ok(self.client.call(commit("DELETE")).await?),
            source => source?,
        };
        let version = &source.object.version;
        let describe = |request| self.with_lock(with_attributes(request, version));
        if summary.etag.parts == 0 {
            let put = with_checksum(describe(commit("PUT")), version.checksum.as_ref());
            return source.send(self.client, put, 0..summary.size, Some(summary.etag.digest)).await;
        }
        let mut create = describe(commit("POST"));
        if let Some(checksum) = &version.checksum {
            let kind = if checksum.kind == ChecksumKind::Composite { "COMPOSITE" } else { "FULL_OBJECT" };
            create = create
                .header("x-amz-checksum-algorithm", checksum.algorithm.name())
                .header("x-amz-checksum-type", kind);
        }
        let parts = source.object.parts(0, summary.etag.parts.into()).await?;
        if parts.len() != usize::from(summary.etag.parts) {
            return Err(GridError::Unreadable("its parts are no longer there".into()));
        }
        let slices = parts.into_iter().map(|part| Slice {
            number: part.number.into(),
            span: part.start..part.start + part.size,
            md5: Some(part.digest),
            checksum: part.checksum,
        });
        self.upload(&source, create, slices.collect(), commit("POST")).await
    }

    fn request(&self, method: &'static str) -> Request {
        Request::new(method, self.to, self.key)
    }

    /// Linearizable, since a version that is not found ends its task.
    async fn open(&self) -> Result<Outgoing> {
        let target = Target::new(self.bucket, self.key, Consistency::StrongSite);
        let object = self.grid.object(&target, Some(self.task.version.id())).await?;
        // The id `null` passes to whatever overwrites its version.
        if object.version.summary.stamp != self.task.version.stamp {
            return Err(Refusal::NoSuchVersion.into());
        }
        Outgoing::new(object).await
    }

    /// A retention that has run out is left behind: the far end takes no date in the past.
    fn with_lock(&self, mut request: Request) -> Request {
        if let Some(retention) = self.task.lock.retention.filter(|retention| retention.until > io::wall_clock()) {
            request = request.header("x-amz-object-lock-mode", retention.mode);
            request = request.header("x-amz-object-lock-retain-until-date", retention.until);
        }
        match self.task.lock.legal_hold {
            Some(is_on) => request.header("x-amz-object-lock-legal-hold", if is_on { "ON" } else { "OFF" }),
            None => request,
        }
    }

    async fn upload(
        &self,
        source: &Outgoing,
        create: Request,
        slices: Vec<Slice>,
        complete: Request,
    ) -> Result<Response> {
        let created = self.client.call(create.query("uploads", "")).await?;
        let id = created.xml_text("UploadId").ok_or_else(|| RemoteError::BadAnswer("no UploadId".into()))?;
        let outcome = self.send_parts(source, &id, slices, complete).await;
        if outcome.is_err() {
            // If this fails too, the upload is left to the far end's own expiry.
            _ = self.client.call(self.request("DELETE").query("uploadId", &id)).await;
        }
        outcome
    }

    async fn send_parts(&self, source: &Outgoing, id: &str, slices: Vec<Slice>, complete: Request) -> Result<Response> {
        let mut list = String::from("<CompleteMultipartUpload>");
        for Slice { number, span, md5, checksum } in slices {
            let part =
                with_checksum(self.request("PUT").query("uploadId", id).query("partNumber", number), checksum.as_ref());
            let answer = source.send(self.client, part, span, md5).await?;
            let etag = answer.header("etag").filter(|etag| etag.len() <= 256 && !etag.contains(['<', '&']));
            let etag = etag.ok_or_else(|| RemoteError::BadAnswer("a part has no usable ETag".into()))?;
            _ = write!(list, "<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
        }
        list.push_str("</CompleteMultipartUpload>");
        let complete = complete.query("uploadId", id).header("content-type", "application/xml");
        let answer = self.client.call(complete.body(vec![list.into()])).await?;
        // The 200 comes before the work is done, and only the document after it says how that went.
        match answer.xml_text("CompleteMultipartUploadResult") {
            Some(_) => Ok(answer),
            None => Err(RemoteError::Unanswered("the upload's result never came".into()).into()),
        }
    }
}

/// The ACL stays behind, as its grantees mean nothing there.
fn with_attributes(mut request: Request, version: &Version) -> Request {
    let attributes = &version.attributes;
    for (name, value) in &attributes.headers {
        request = request.header(name, value);
    }
    for (name, value) in &attributes.user_metadata {
        request = request.header(&format!("x-amz-meta-{name}"), value);
    }
    if !attributes.tags.is_empty() {
        let encode = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
        let pairs = attributes.tags.iter().map(|tag| format!("{}={}", encode(&tag.key), encode(&tag.value)));
        request = request.header("x-amz-tagging", pairs.collect::<Vec<_>>().join("&"));
    }
    match version.content.as_ref().and_then(|content| content.encryption.as_ref()) {
        Some(Encryption::Managed { requested: true, .. }) => request.header("x-amz-server-side-encryption", "AES256"),
        _ => request,
    }
}

fn with_checksum(request: Request, checksum: Option<&Checksum>) -> Request {
    checksum.iter().fold(request, |request, checksum| {
        request
            .header(&format!("x-amz-checksum-{}", checksum.algorithm.name()), BASE64_STANDARD.encode(&checksum.value))
    })
}
