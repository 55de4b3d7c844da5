//! Writes a response. The head goes out with the first of the body, and the body is never copied.

use crate::{Response, date, response::Content, wire::Wire};
use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream::LocalBoxStream};
use std::io::{self, IoSlice};

/// Chunks that are ready at once share a write, up to these limits.
const BATCH_PARTS: usize = 48;
const BATCH_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Afterwards {
    Close,
    KeepAlive,
    /// HTTP/1.0 closes unless it is told otherwise.
    AnnounceKeepAlive,
}

pub(crate) async fn send(wire: &mut Wire, response: Response, is_head: bool, afterwards: Afterwards) -> io::Result<()> {
    let length = response.body_length();
    let Response { status, mut headers, content, kept: _kept } = response;
    date::append_date_header(&mut headers);
    match length {
        _ if !status.allows_body() => {}
        Some(length) => headers.extend(["Content-Length: ", itoa::Buffer::new().format(length), "\r\n"]),
        None => headers.push_str("Transfer-Encoding: chunked\r\n"),
    }
    headers.push_str(match afterwards {
        Afterwards::Close => "Connection: close\r\n\r\n",
        Afterwards::KeepAlive => "\r\n",
        Afterwards::AnnounceKeepAlive => "Connection: keep-alive\r\n\r\n",
    });
    wire.renew_patience();
    let body = match content {
        _ if is_head || !status.allows_body() => Bytes::new(),
        Content::Whole(body) => body,
        Content::Stream { length, chunks } => {
            let batch = Batch { parts: vec![status.line().into(), headers.into()], body_bytes: 0 };
            return send_stream(wire, batch, length, chunks).await;
        }
    };
    wire.write_all(&mut [status.line().as_bytes(), headers.as_bytes(), &body].map(IoSlice::new)).await
}

/// `unsent` is what remains of the declared length, if there is one.
async fn send_stream(
    wire: &mut Wire,
    mut batch: Batch,
    mut unsent: Option<u64>,
    mut chunks: LocalBoxStream<'static, io::Result<Bytes>>,
) -> io::Result<()> {
    loop {
        // The bytes that complete the body wait until the stream has ended well.
        let may_write = unsent != Some(0);
        if may_write && batch.is_full() {
            batch.write(wire).await?;
        }
        let next = match chunks.next().now_or_never() {
            Some(next) => next,
            None if may_write => batch.write(wire).await.map(|()| chunks.next())?.await,
            None => chunks.next().await,
        };
        let Some(chunk) = next.transpose().inspect_err(|error| tracing::warn!(%error, "a response's body failed"))?
        else {
            break;
        };
        match &mut unsent {
            _ if chunk.is_empty() => continue,
            Some(unsent) => *unsent = unsent.checked_sub(chunk.len() as u64).ok_or_else(wrong_length)?,
            None => batch.parts.push(format!("{:x}\r\n", chunk.len()).into()),
        }
        batch.body_bytes += chunk.len();
        batch.parts.push(chunk);
        batch.parts.extend(unsent.is_none().then(|| Bytes::from_static(b"\r\n")));
    }
    match unsent {
        Some(0) => {}
        Some(_) => return Err(wrong_length()),
        None => batch.parts.push(Bytes::from_static(b"0\r\n\r\n")),
    }
    batch.write(wire).await
}

fn wrong_length() -> io::Error {
    tracing::error!("a response's body does not have its declared length");
    io::ErrorKind::InvalidData.into()
}

struct Batch {
    parts: Vec<Bytes>,
    body_bytes: usize,
}

impl Batch {
    fn is_full(&self) -> bool {
        self.parts.len() >= BATCH_PARTS || self.body_bytes >= BATCH_BYTES
    }

    async fn write(&mut self, wire: &mut Wire) -> io::Result<()> {
        ballast_io::make_way(self.body_bytes).await;
        wire.write_all(&mut self.parts.iter().map(|part| IoSlice::new(part)).collect::<Vec<_>>()).await?;
        self.parts.clear();
        self.body_bytes = 0;
        ballast_io::yield_if_needed().await;
        Ok(())
    }
}
