//! A request to another service, before it is signed.

use crate::streamed::Streamed;
use ballast_io::channel::Receiver;
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use md5::{Digest, Md5};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use std::{collections::BTreeMap, ops::Range};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) method: &'static str,
    /// Percent-encoded.
    pub(crate) path: String,
    pub(crate) query: BTreeMap<String, String>,
    /// By lower-case name.
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: Vec<Bytes>,
    /// In place of `body`.
    pub(crate) streamed: Option<Streamed>,
}

impl Request {
    /// An empty key names the bucket itself.
    pub fn new(method: &'static str, bucket: &str, key: &str) -> Self {
        let mut path = format!("/{}", utf8_percent_encode(bucket, RESERVED));
        if !key.is_empty() {
            path = format!("{path}/{}", utf8_percent_encode(key, RESERVED_IN_PATH));
        }
        Self { method, path, query: BTreeMap::new(), headers: BTreeMap::new(), body: Vec::new(), streamed: None }
    }

    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        self.query.insert(name.into(), value.to_string());
        self
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.to_ascii_lowercase(), value.to_string());
        self
    }

    /// It goes with a `Content-MD5`, so the service refuses bytes that changed on the way.
    pub fn body(self, body: Vec<Bytes>) -> Self {
        Self { body, ..self }
    }

    /// A body that is sent as it arrives on `parts`, so the request is tried once only. The signature covers its MD5.
    pub fn stream(self, len: u64, md5: [u8; 16], parts: Receiver<Bytes>) -> Self {
        Self { streamed: Some(Streamed::new(len, parts)), ..self }.header("content-md5", BASE64_STANDARD.encode(md5))
    }

    pub(crate) fn range(self, span: &Range<u64>) -> Self {
        self.header("range", format!("bytes={}-{}", span.start, span.end.saturating_sub(1)))
    }

    /// In SigV4's canonical form, which is also how it is sent.
    pub(crate) fn encoded_query(&self) -> String {
        let encode = |text| utf8_percent_encode(text, RESERVED).to_string();
        let pairs: BTreeMap<_, _> = self.query.iter().map(|(name, value)| (encode(name), encode(value))).collect();
        pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
    }

    pub(crate) fn describe_body(&mut self) {
        let len: usize = self.body.iter().map(Bytes::len).sum();
        if len > 0 {
            let md5 = self.body.iter().fold(Md5::new(), Md5::chain_update).finalize();
            self.headers.insert("content-md5".into(), BASE64_STANDARD.encode(md5));
        }
        if self.has_body() {
            self.headers
                .insert("content-length".into(), self.streamed.as_ref().map_or(len as u64, Streamed::len).to_string());
        }
    }

    pub(crate) fn has_body(&self) -> bool {
        matches!(self.method, "PUT" | "POST")
    }
}
