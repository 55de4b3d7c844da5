//! Large reads of a socket, beneath a reader that asks for a few KiB at a time, as rustls does.

use crate::Buffer;
use futures::{AsyncRead, AsyncWrite};
use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

const READ_BYTES: usize = 128 << 10;

/// It holds memory only while it holds bytes, and reads ahead only while its reader's own requests are being filled.
pub struct ReadAhead<S> {
    stream: S,
    is_streaming: bool,
    /// With the count of its bytes that have been taken.
    held: Option<(Buffer, usize)>,
}

impl<S> ReadAhead<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, is_streaming: false, held: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ReadAhead<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        let (buffer, taken) = match self.held.take() {
            Some(held) => held,
            None if self.is_streaming => {
                let mut buffer = Buffer::with_capacity(READ_BYTES);
                let count = ready!(Pin::new(&mut self.stream).poll_read(context, buffer.spare_mut()))?;
                buffer.advance(count);
                self.is_streaming = count >= into.len();
                (buffer, 0)
            }
            None => {
                let count = ready!(Pin::new(&mut self.stream).poll_read(context, into))?;
                self.is_streaming = count == into.len();
                return Poll::Ready(Ok(count));
            }
        };
        let count = into.len().min(buffer.len() - taken);
        into[..count].copy_from_slice(&buffer[taken..][..count]);
        self.held = Some((buffer, taken + count)).filter(|(buffer, taken)| *taken < buffer.len());
        Poll::Ready(Ok(count))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ReadAhead<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::{AsyncReadExt, FutureExt, io::Cursor};

    #[test]
    fn every_byte_arrives_once_and_nothing_is_held_afterwards() {
        let sent: Vec<u8> = (0..3 * READ_BYTES + 17).map(|n| (n * 31 + n / 251) as u8).collect();
        for asked in [1000, 4096, READ_BYTES, 2 * READ_BYTES] {
            let (mut stream, mut into, mut received) = (ReadAhead::new(Cursor::new(&sent)), vec![0; asked], Vec::new());
            while let count @ 1.. = stream.read(&mut into).now_or_never().unwrap().unwrap() {
                received.extend_from_slice(&into[..count]);
                assert!(received.len() != 2000 || stream.stream.position() == 1000 + READ_BYTES as u64);
            }
            assert!(received == sent && stream.held.is_none());
        }
    }
}
