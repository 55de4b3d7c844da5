//! A connection's socket, the bytes read ahead from it, and the patience left for its client.

use ballast_io::{Buffer, net::Stream, now, timeout};
use futures::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use std::{
    future::poll_fn,
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

/// Takes a small request, head and body, in one read.
const READ_AHEAD_BYTES: usize = 16 << 10;
const BYTES_PER_STALL_TIMEOUT: usize = 16 << 10;

pub(crate) struct Wire {
    stream: Stream,
    inbox: Inbox,
    patience: Patience,
}

impl Wire {
    pub fn new(stream: Stream, stall_timeout: Duration) -> Self {
        let patience = Patience { stall_timeout, waited: Duration::ZERO, moved_bytes: 0 };
        Self { stream, inbox: Inbox::default(), patience }
    }

    /// What has been read and not yet consumed.
    pub fn buffered(&self) -> &[u8] {
        self.inbox.unread()
    }

    pub fn consume(&mut self, count: usize) {
        self.inbox.start += count;
        if self.inbox.unread().is_empty() {
            self.inbox = Inbox::default();
        }
    }

    /// Adds to the buffered bytes, with no time limit. The end of the stream is an error. The buffer grows as needed,
    /// so the caller must bound what it leaves there.
    pub async fn fill(&mut self) -> io::Result<usize> {
        poll_fn(|context| self.inbox.poll_fill(&mut self.stream, context)).await.and_then(not_the_end)
    }

    /// As `fill`, for a body.
    pub async fn fill_patiently(&mut self) -> io::Result<usize> {
        let fill = poll_fn(|context| self.inbox.poll_fill(&mut self.stream, context));
        self.patience.wait_for(fill).await.and_then(not_the_end)
    }

    /// Reads at least one byte of a body. A large read goes straight from the socket to `into`.
    pub async fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.buffered().is_empty() {
            if into.len() >= READ_AHEAD_BYTES / 4 {
                return self.patience.wait_for(self.stream.read(into)).await.and_then(not_the_end);
            }
            self.fill_patiently().await?;
        }
        let count = into.len().min(self.buffered().len());
        into[..count].copy_from_slice(&self.buffered()[..count]);
        self.consume(count);
        Ok(count)
    }

    pub async fn write_all(&mut self, mut parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        IoSlice::advance_slices(&mut parts, 0);
        while !parts.is_empty() {
            let written = self.patience.wait_for(self.stream.write_vectored(parts)).await.and_then(not_the_end)?;
            IoSlice::advance_slices(&mut parts, written);
        }
        if self.stream.tls().is_some() {
            self.patience.wait_for(async { self.stream.flush().await.map(|()| 0) }).await?;
        }
        Ok(())
    }

    /// Gives the next body the whole stall timeout.
    pub fn renew_patience(&mut self) {
        self.patience.renew();
    }

    /// Ends our half of the stream.
    pub async fn shut_down(&mut self) -> io::Result<()> {
        self.stream.close().await
    }
}

fn not_the_end(count: usize) -> io::Result<usize> {
    if count == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(count) }
}

/// Holds memory only while it holds bytes, so an idle connection has no buffer.
#[derive(Default)]
struct Inbox {
    buffer: Option<Buffer>,
    start: usize,
}

impl Inbox {
    fn unread(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |buffer| &buffer[self.start..])
    }

    fn poll_fill(&mut self, stream: &mut Stream, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let mut buffer = match self.buffer.take() {
            Some(buffer) if buffer.len() < buffer.capacity() => buffer,
            full => {
                let unread = full.as_ref().map_or(&[][..], |full| &full[self.start..]);
                let mut roomier = Buffer::with_capacity(READ_AHEAD_BYTES.max(2 * unread.len()));
                roomier.extend_from_slice(unread);
                self.start = 0;
                roomier
            }
        };
        let outcome = Pin::new(stream).poll_read(context, buffer.spare_mut());
        if let Poll::Ready(Ok(count)) = outcome {
            buffer.advance(count);
        }
        self.buffer = Some(buffer).filter(|buffer| !buffer.is_empty());
        outcome
    }
}

/// Counts only time spent waiting on the client, and adds it up, so a trickle of single bytes earns nothing.
struct Patience {
    stall_timeout: Duration,
    waited: Duration,
    moved_bytes: usize,
}

impl Patience {
    fn renew(&mut self) {
        (self.waited, self.moved_bytes) = (Duration::ZERO, 0);
    }

    async fn wait_for(&mut self, transfer: impl Future<Output = io::Result<usize>>) -> io::Result<usize> {
        let began = now();
        let limit = self.stall_timeout.saturating_sub(self.waited);
        let count = timeout(limit, transfer).await.map_err(|_| ErrorKind::TimedOut)??;
        self.moved_bytes += count;
        if self.moved_bytes >= BYTES_PER_STALL_TIMEOUT {
            self.renew();
        } else {
            self.waited += began.elapsed();
        }
        Ok(count)
    }
}
