//! One request, parsed and routed: all that authorisation and an operation need to know of it.

use crate::{
    S3,
    budget::{FREE_BYTES, Share},
    error::{Code, Error, Result},
    object::Lookups,
    payload::{self, Digests, Payload, Source},
    request::{Headers, Query, Target},
    router::{Input, Operation},
    signature::Caller,
    xml::Element,
};
use ballast_catalog::{AccessKey, Bucket, Consistency, Snapshot};
use ballast_http::{Method, Request, Response};
use ballast_observe::RequestId;
use ballast_types::Timestamp;
use bytes::Bytes;
use std::{
    cell::{Cell, OnceCell},
    sync::Arc,
};
use zeroize::Zeroizing;

pub struct Call<'r> {
    pub s3: &'r S3,
    pub id: RequestId,
    /// When the request's head arrived.
    pub time: Timestamp,
    /// For the method, the host and the client's address. Read headers from `headers`.
    pub http: &'r Request,
    pub operation: Operation,
    pub target: Target<'r>,
    pub query: Query<'r>,
    pub headers: Headers<'r>,
    /// The one copy of the catalog that decides this request.
    pub snapshot: Arc<Snapshot>,
    /// False while this node is cut off, and `snapshot` may be stale.
    pub is_leased: bool,
    /// `None` if the request names no bucket, or one that does not exist.
    pub bucket: Option<Arc<Bucket>>,
    /// `None` is anonymous.
    pub caller: Option<Caller>,
    pub memo: Memo<'r>,
}

/// What a call reads once, and then keeps.
#[derive(Default)]
pub struct Memo<'r> {
    pub payload: Cell<Option<Payload<'r>>>,
    pub lookups: Lookups,
    /// The key and the sender that a browser form names in its body.
    pub form: OnceCell<Box<(String, Option<Caller>)>>,
    document: OnceCell<Result<Bytes>>,
    share: OnceCell<Share>,
}

impl<'r> Call<'r> {
    pub fn bucket(&self) -> Result<&Arc<Bucket>> {
        self.bucket.as_ref().ok_or_else(|| self.no_such_bucket(&self.target.bucket))
    }

    pub fn key(&self) -> &str {
        &self.target.key
    }

    pub fn no_such_bucket(&self, name: &str) -> Error {
        self.absent_from_catalog(Error::from(Code::NoSuchBucket).with_detail("BucketName", name))
    }

    /// A stale copy of the catalog cannot vouch that something does not exist.
    pub fn absent_from_catalog(&self, error: Error) -> Error {
        if self.is_leased { error } else { cut_off() }
    }

    pub fn secret_of(&self, key: &AccessKey) -> Result<Zeroizing<Vec<u8>>> {
        Ok(key.secret(&*self.s3.catalog().keyring()?)?)
    }

    /// The `Consistency-Control` header, or else the bucket's own value.
    pub fn consistency(&self, bucket: &Bucket) -> Result<Consistency> {
        use Operation::{GetObjectAcl, PutObjectLegalHold, PutObjectRetention, SelectObjectContent};
        if matches!(self.operation, GetObjectAcl | PutObjectLegalHold | PutObjectRetention | SelectObjectContent) {
            return Ok(bucket.consistency);
        }
        let wanted = "all, strong-global, strong-site, read-after-new-write or available";
        Ok(self.headers.parse("consistency-control", wanted)?.unwrap_or(bucket.consistency))
    }

    /// For an operation whose input is a stream.
    pub fn take_payload(&self) -> Result<Payload<'r>> {
        self.memo.payload.take().ok_or_else(|| Code::InternalError.because("The request's body was read twice."))
    }

    /// The verified body of an operation whose input is a document. It is there by the time that the operation runs.
    pub fn body(&self) -> &[u8] {
        self.memo.document.get().and_then(|document| document.as_deref().ok()).unwrap_or_default()
    }

    /// As `body`, for authorisation, which comes earlier. It reads nothing of a stream.
    pub async fn load_body(&self) -> Result<&[u8]> {
        let Input::Document(limit_bytes) = self.operation.input() else { return Ok(&[]) };
        let document = match self.memo.document.get() {
            Some(document) => document,
            None => {
                let document = self.read_document(limit_bytes).await;
                self.memo.document.get_or_init(|| document)
            }
        };
        document.as_deref().map_err(Error::clone)
    }

    async fn read_document(&self, limit_bytes: usize) -> Result<Bytes> {
        let mut payload = self.take_payload()?;
        // Its tree will hold its text a second time.
        let reserve = |bytes: usize| self.reserve(2 * bytes);
        let document = Bytes::from(payload::read_document(&mut payload, limit_bytes, reserve).await?);
        let mut digests = match self.operation {
            _ if document.is_empty() => return Ok(document),
            // Its checksum headers describe the object.
            Operation::CompleteMultipartUpload => Digests::of_md5(&self.headers)?,
            _ => Digests::of_request(&self.headers, None)?,
        };
        self.reserve(2 * document.len() + Element::bytes_of_nodes(&document))?;
        digests.update(document.clone()).await;
        digests.finish(|name| payload.trailer(name)).await?;
        Ok(document)
    }

    /// Makes this call's share of the core's budget cover `bytes` in all.
    fn reserve(&self, bytes: usize) -> Result<()> {
        if bytes <= FREE_BYTES {
            return Ok(());
        }
        let tenant = self.caller.as_ref().map(|caller| caller.key.tenant);
        self.memo.share.get_or_init(|| self.s3.budget.empty_share(tenant)).grow_to(bytes)
    }

    /// Counts a large document against the budget until its client has taken it.
    pub fn pay_for(&mut self, mut response: Response) -> Result<Response> {
        let bytes = response.body_length().unwrap_or(0) as usize;
        if bytes <= FREE_BYTES || matches!(self.operation, Operation::GetObject | Operation::HeadObject) {
            return Ok(response);
        }
        match self.reserve(bytes) {
            Err(error) if self.http.method() == Method::Get => return Err(error),
            // A write has taken effect and must be answered. Its reply repeats its request, which is paid for.
            _ => response.keep_until_sent(self.memo.share.take()),
        }
        Ok(response)
    }

    /// The PutObject that a browser form stands for. It has yet to be authorised.
    pub fn for_form(&self, key: String, fields: Vec<(String, String)>, caller: Option<Caller>) -> Self {
        _ = self.memo.form.set(Box::new((key.clone(), caller.clone())));
        Self {
            operation: Operation::PutObject,
            target: Target { key: key.into(), ..self.target.clone() },
            query: Query::default(),
            headers: Headers::from_form(fields),
            snapshot: self.snapshot.clone(),
            bucket: self.bucket.clone(),
            caller,
            memo: Memo::default(),
            ..*self
        }
    }
}

pub fn cut_off() -> Error {
    Code::ServiceUnavailable.because("This node is cut off from the majority of its cluster. Try another.")
}
