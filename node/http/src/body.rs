//! A request's body, with its framing removed.

use crate::{chunk, head::Framing, wire::Wire};
use ballast_observe::Counter;
use std::{
    io::{self, ErrorKind, IoSlice},
    rc::Rc,
};

const MAX_LINE_BYTES: usize = 4096;
const MAX_TRAILERS: usize = 16;
/// Reading this much of an unwanted body is cheaper than a new connection.
const MAX_SKIPPED_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("the connection ended before the body did")]
    Incomplete,
    #[error("the client stopped sending the body")]
    TimedOut,
    #[error("the body's chunked framing is invalid: {0}")]
    Malformed(&'static str),
    #[error("the body is longer than {limit_bytes} bytes")]
    TooLarge { limit_bytes: usize },
}

impl From<io::Error> for BodyError {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::TimedOut { Self::TimedOut } else { Self::Incomplete }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    /// This many bytes, never zero, of the body or of a chunk.
    Data(u64),
    ChunkEnd,
    ChunkSize,
    Trailer,
    End,
    Failed(BodyError),
}

/// A client that sent `Expect: 100-continue` is told to go on at the first read, so refuse before reading.
/// A body that is cut short gives an error, never an end. The server deals with what a handler leaves unread.
pub struct Body {
    wire: Wire,
    framing: Framing,
    next: Next,
    owes_continue: bool,
    trailers: Vec<(String, String)>,
    read_bytes: u64,
    meter: Option<Rc<Counter>>,
}

impl Body {
    pub(crate) fn new(wire: Wire, framing: Framing, expects_continue: bool) -> Self {
        let next = match framing {
            Framing::Length(0) => Next::End,
            Framing::Length(length) => Next::Data(length),
            Framing::Chunked => Next::ChunkSize,
        };
        Self { wire, framing, next, owes_continue: expects_continue, trailers: Vec::new(), read_bytes: 0, meter: None }
    }

    /// Adds each byte to `meter` as it is read.
    pub fn meter(&mut self, meter: Rc<Counter>) {
        self.meter = Some(meter);
    }

    /// So far, and without HTTP's framing.
    pub fn read_bytes(&self) -> u64 {
        self.read_bytes
    }

    /// `None` when the body is chunked.
    pub fn length(&self) -> Option<u64> {
        match self.framing {
            Framing::Length(length) => Some(length),
            Framing::Chunked => None,
        }
    }

    /// Complete once the end has been read. Names are in lower case.
    pub fn trailers(&self) -> &[(String, String)] {
        &self.trailers
    }

    /// Reads some bytes. Zero means the end, unless `into` is empty.
    pub async fn read(&mut self, into: &mut [u8]) -> Result<usize, BodyError> {
        let count = self.next_run().await?.min(into.len());
        if count == 0 {
            return Ok(0);
        }
        let count = self.wire.read(&mut into[..count]).await.map_err(|error| self.fail(error.into()))?;
        self.advance(count);
        Ok(count)
    }

    /// The next few bytes, which stay unread until `consume`. Empty at the end.
    pub async fn peek(&mut self) -> Result<&[u8], BodyError> {
        let run = self.next_run().await?;
        if run > 0 && self.wire.buffered().is_empty() {
            self.wire.fill_patiently().await.map_err(|error| self.fail(error.into()))?;
        }
        let buffered = self.wire.buffered();
        Ok(&buffered[..run.min(buffered.len())])
    }

    /// Passes over the first `count` bytes of the last `peek`.
    pub fn consume(&mut self, count: usize) {
        let count = count.min(self.run()).min(self.wire.buffered().len());
        self.wire.consume(count);
        self.advance(count);
    }

    pub async fn read_to_end(&mut self, limit_bytes: usize) -> Result<Vec<u8>, BodyError> {
        if self.length().is_some_and(|length| length > limit_bytes as u64) {
            return Err(BodyError::TooLarge { limit_bytes });
        }
        let mut whole = Vec::new();
        loop {
            let more = self.peek().await?;
            match more.len() {
                0 => return Ok(whole),
                count if whole.len() + count > limit_bytes => return Err(BodyError::TooLarge { limit_bytes }),
                count => {
                    whole.extend_from_slice(more);
                    self.consume(count);
                }
            }
        }
    }

    /// The connection, and how many bytes on it come before the next request. `None` if that is unknown or too many.
    pub(crate) fn finish(self) -> (Wire, Option<usize>) {
        let unread = match (self.next, self.framing) {
            (Next::End, _) => Some(0),
            // A client that still waits for 100 may send the body or not.
            (Next::Data(left @ ..=MAX_SKIPPED_BYTES), Framing::Length(_)) if !self.owes_continue => Some(left as usize),
            _ => None,
        };
        (self.wire, unread)
    }

    /// Reads framing until data or the end comes next, and gives the length of that data.
    async fn next_run(&mut self) -> Result<usize, BodyError> {
        if std::mem::take(&mut self.owes_continue) {
            // If this future is dropped half-way through the write, the connection must not be used again.
            let next = std::mem::replace(&mut self.next, Next::Failed(BodyError::Incomplete));
            self.wire.write_all(&mut [IoSlice::new(b"HTTP/1.1 100 Continue\r\n\r\n")]).await?;
            self.next = next;
        }
        loop {
            match self.next {
                Next::Data(_) | Next::End => return Ok(self.run()),
                Next::Failed(error) => return Err(error),
                _ => self.next = self.read_framing_line().await.unwrap_or_else(Next::Failed),
            }
        }
    }

    async fn read_framing_line(&mut self) -> Result<Next, BodyError> {
        let length = loop {
            let buffered = self.wire.buffered();
            match memchr::memchr(b'\n', &buffered[..buffered.len().min(MAX_LINE_BYTES)]) {
                Some(line_feed) => break line_feed + 1,
                None if buffered.len() >= MAX_LINE_BYTES => return Err(BodyError::Malformed("a line is too long")),
                None => _ = self.wire.fill_patiently().await?,
            }
        };
        let line = self.wire.buffered()[..length].strip_suffix(b"\r\n");
        let next = match (self.next, line.ok_or(BodyError::Malformed("a line ends without a carriage return"))?) {
            (Next::ChunkEnd, []) => Next::ChunkSize,
            (Next::ChunkEnd, _) => return Err(BodyError::Malformed("a chunk is longer than its size")),
            (Next::ChunkSize, line) => match chunk::parse_chunk_line(line) {
                Some((0, _)) => Next::Trailer,
                Some((size, _)) => Next::Data(size),
                None => return Err(BodyError::Malformed("a chunk's size is invalid")),
            },
            (_, []) => Next::End,
            _ if self.trailers.len() == MAX_TRAILERS => return Err(BodyError::Malformed("it has too many trailers")),
            (_, line) => {
                self.trailers
                    .push(chunk::parse_trailer_line(line).ok_or(BodyError::Malformed("a trailer is invalid"))?);
                Next::Trailer
            }
        };
        self.wire.consume(length);
        Ok(next)
    }

    fn run(&self) -> usize {
        if let Next::Data(left) = self.next { usize::try_from(left).unwrap_or(usize::MAX) } else { 0 }
    }

    fn advance(&mut self, count: usize) {
        self.read_bytes += count as u64;
        if let Some(meter) = &self.meter {
            meter.add(count as u64);
        }
        if let Next::Data(left) = self.next {
            self.next = match (left - count as u64, self.framing) {
                (0, Framing::Length(_)) => Next::End,
                (0, Framing::Chunked) => Next::ChunkEnd,
                (left, _) => Next::Data(left),
            };
        }
    }

    fn fail(&mut self, error: BodyError) -> BodyError {
        self.next = Next::Failed(error);
        error
    }
}
