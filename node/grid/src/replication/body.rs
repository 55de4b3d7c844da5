//! Sends a span of an object as a request's body, always under its MD5, in a bounded amount of memory.

use crate::{Cipher, GridError, Object, Result};
use ballast_io::channel;
use ballast_md5::Md5;
use ballast_remote::{Request, Response, S3Client};
use futures::future::join;
use std::ops::Range;

/// A body up to this size is held whole, so that the client can repeat the request by itself.
const MAX_HELD_BYTES: u64 = 1 << 20;

/// An object that stays readable, even if it is deleted meanwhile.
pub struct Outgoing {
    pub object: Object,
    cipher: Option<Cipher>,
}

impl Outgoing {
    pub async fn new(object: Object) -> Result<Self> {
        object.hold();
        Ok(Self { cipher: object.cipher(None).await?, object })
    }

    /// With no `md5`, a long span is read twice.
    pub async fn send(
        &self,
        client: &S3Client,
        request: Request,
        span: Range<u64>,
        md5: Option<[u8; 16]>,
    ) -> Result<Response> {
        let (len, mut reader) = (span.end - span.start, self.object.quiet_reader(span.clone(), self.cipher.clone()));
        if len <= MAX_HELD_BYTES {
            let mut parts = Vec::new();
            while let Some(part) = reader.next().await? {
                parts.push(part);
            }
            return Ok(client.call(request.body(parts)).await?);
        }
        let md5 = match md5 {
            Some(known) => known,
            None => self.md5_of(span).await?,
        };
        let (sender, receiver) = channel::bounded(1);
        let feed = async move {
            while let Some(part) = reader.next().await? {
                // The call has ended early, and will say why.
                if sender.send(part).await.is_err() {
                    break;
                }
            }
            Ok::<_, GridError>(())
        };
        let (fed, answer) = join(feed, client.call(request.stream(len, md5, receiver))).await;
        fed.and(answer.map_err(Into::into))
    }

    async fn md5_of(&self, span: Range<u64>) -> Result<[u8; 16]> {
        let (mut md5, mut reader) = (Md5::new(), self.object.quiet_reader(span, self.cipher.clone()));
        while let Some(part) = reader.next().await? {
            md5.update(part).await;
        }
        Ok(md5.finish().await)
    }
}
