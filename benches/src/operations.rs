//! The S3 operations, each with the check of its reply.

use crate::{
    client::{Body, Client, Request, elements},
    content::Object,
    sign::base64,
};
use anyhow::{Context, Result, ensure};
use md5::{Digest, Md5};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use std::fmt::{Display, Write};

pub const PAGE_KEYS: usize = 1000;
const MAX_PARTS: u64 = 10_000;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

fn encoded(text: &str) -> impl Display {
    utf8_percent_encode(text, RESERVED)
}

fn resource(prefix: &str, object: Object) -> String {
    format!("/{prefix}{:016x}", object.id)
}

impl Client {
    pub async fn create_bucket(&mut self) -> Result<()> {
        let configuration = match self.target.credentials.region.as_str() {
            "us-east-1" => String::new(),
            region => format!(
                "<CreateBucketConfiguration><LocationConstraint>{region}</LocationConstraint></CreateBucketConfiguration>"
            ),
        };
        self.call_for_text(Request { body: Body::Text(&configuration), ..Request::new("PUT", "") }).await.map(drop)
    }

    pub async fn delete_bucket(&mut self) -> Result<()> {
        self.call_for_text(Request::new("DELETE", "")).await.map(drop)
    }

    pub async fn put(&mut self, prefix: &str, object: Object) -> Result<()> {
        let (target, resource) = (self.target.clone(), &resource(prefix, object));
        let body = Body::Content(object, 0..object.size);
        self.call_for_text(Request { method: "PUT", resource, headers: &target.put_headers, body }).await.map(drop)
    }

    pub async fn get(&mut self, prefix: &str, object: Object) -> Result<()> {
        let mut received = 0;
        let check = |bytes: &[u8]| {
            ensure!(object.holds(received, bytes), "wrong bytes");
            received += bytes.len() as u64;
            Ok(())
        };
        self.call(Request::new("GET", &resource(prefix, object)), check).await?;
        ensure!(received == object.size, "too few bytes");
        Ok(())
    }

    pub async fn head(&mut self, prefix: &str, object: Object) -> Result<()> {
        let head = self.call(Request::new("HEAD", &resource(prefix, object)), |_| Ok(())).await?;
        ensure!(head.content_length == Some(object.size), "wrong length");
        Ok(())
    }

    pub async fn delete(&mut self, prefix: &str, object: Object) -> Result<()> {
        self.call_for_text(Request::new("DELETE", &resource(prefix, object))).await.map(drop)
    }

    /// Lists the first page, which must be in order and hold `at_least` keys.
    pub async fn list(&mut self, prefix: &str, at_least: usize) -> Result<()> {
        let page = self.page(prefix, "").await?;
        let keys: Vec<_> = elements(&page, "Key").collect();
        ensure!(keys.len() >= at_least, "too few keys");
        ensure!(keys.is_sorted_by(|a, b| a < b), "keys out of order");
        Ok(())
    }

    /// Sends the parts one after the other. An upload that fails is aborted.
    pub async fn multipart(&mut self, prefix: &str, object: Object) -> Result<()> {
        let (target, resource) = (self.target.clone(), resource(prefix, object));
        let start = format!("{resource}?uploads=");
        let created =
            self.call_for_text(Request { headers: &target.put_headers, ..Request::new("POST", &start) }).await?;
        let upload = format!("uploadId={}", encoded(elements(&created, "UploadId").next().context("no upload id")?));
        let outcome = self.send_parts(&resource, &upload, object).await;
        if outcome.is_err() {
            // The first failure is the one to report.
            _ = self.call_for_text(Request::new("DELETE", &format!("{resource}?{upload}"))).await;
        }
        outcome
    }

    async fn send_parts(&mut self, resource: &str, upload: &str, object: Object) -> Result<()> {
        let part_bytes = self.target.part_bytes.max(object.size.div_ceil(MAX_PARTS));
        let mut parts = String::from("<CompleteMultipartUpload>");
        for number in 1..=object.size.div_ceil(part_bytes).max(1) {
            let body = Body::Content(object, (number - 1) * part_bytes..object.size.min(number * part_bytes));
            let part = format!("{resource}?partNumber={number}&{upload}");
            let etag = self.call(Request { body, ..Request::new("PUT", &part) }, |_| Ok(())).await?.etag;
            write!(parts, "<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")?;
        }
        parts.push_str("</CompleteMultipartUpload>");
        let complete = format!("{resource}?{upload}");
        refuse_errors(
            &self.call_for_text(Request { body: Body::Text(&parts), ..Request::new("POST", &complete) }).await?,
        )
    }

    /// The objects that an earlier run left under `prefix`.
    pub async fn find_objects(&mut self, prefix: &str) -> Result<Vec<Object>> {
        let (mut objects, mut after) = (Vec::new(), String::new());
        loop {
            let page = self.page(prefix, &after).await?;
            let Some(last) = elements(&page, "Key").last().filter(|last| **last > *after) else { return Ok(objects) };
            after = last.into();
            for (key, size) in elements(&page, "Key").zip(elements(&page, "Size")) {
                let id = key.strip_prefix(prefix).and_then(|id| u64::from_str_radix(id, 16).ok());
                objects
                    .push(Object { id: id.with_context(|| format!("{key} is no run's object"))?, size: size.parse()? });
            }
        }
    }

    /// Deletes one page of the keys that follow `after`, and returns the last of them.
    pub async fn delete_page(&mut self, prefix: &str, after: &str) -> Result<Option<(usize, String)>> {
        let page = self.page(prefix, after).await?;
        // A server that ignored the prefix must not lead to the deletion of anything else.
        let keys: Vec<_> = elements(&page, "Key").filter(|key| key.starts_with(prefix) && *key > after).collect();
        let Some(last) = keys.last() else { return Ok(None) };
        let objects: String = keys.iter().flat_map(|key| ["<Object><Key>", key, "</Key></Object>"]).collect();
        let document = format!("<Delete><Quiet>true</Quiet>{objects}</Delete>");
        let headers = &[("content-md5".into(), base64(&Md5::digest(&document)))];
        let request = Request { method: "POST", resource: "?delete=", headers, body: Body::Text(&document) };
        refuse_errors(&self.call_for_text(request).await?)?;
        Ok(Some((keys.len(), (*last).into())))
    }

    async fn page(&mut self, prefix: &str, after: &str) -> Result<String> {
        let mut query = format!("?list-type=2&max-keys={PAGE_KEYS}&prefix={}", encoded(prefix));
        if !after.is_empty() {
            write!(query, "&start-after={}", encoded(after))?;
        }
        self.call_for_text(Request::new("GET", &query)).await
    }
}

/// Some operations report a failure inside a 200.
fn refuse_errors(reply: &str) -> Result<()> {
    elements(reply, "Code").next().map_or(Ok(()), |code| Err(anyhow::anyhow!("200 {code}")))
}
