//! The `aws-chunked` encoding, signed or not, with or without a trailer.

use crate::{
    error::{Code, Error, Result},
    signature::ChunkSigner,
};
use ballast_http::{Body, parse_chunk_line, parse_trailer_line};
use sha2::{Digest, Sha256};

const MAX_LINE_BYTES: usize = 512;
/// A checksum, its signature, and the blank lines that clients put around them.
const MAX_TRAILER_LINES: usize = 8;
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

pub struct ChunkedDecoder {
    signer: Option<ChunkSigner>,
    has_trailer: bool,
    next: Next,
    /// Of the current chunk, when chunks are signed.
    hasher: Sha256,
    signature: String,
    line: Vec<u8>,
    trailers: Vec<(String, String)>,
}

#[derive(Clone, Copy)]
enum Next {
    Size,
    /// At zero, the end of the chunk's line.
    Data(u64),
    End,
}

fn broken(cause: &str) -> Error {
    Code::IncompleteBody.because(format!("The body's aws-chunked framing is invalid: {cause}."))
}

impl ChunkedDecoder {
    pub fn new(signer: Option<ChunkSigner>, has_trailer: bool) -> Self {
        let (hasher, signature, line, trailers) = Default::default();
        Self { signer, has_trailer, next: Next::Size, hasher, signature, line, trailers }
    }

    pub fn trailers(&self) -> &[(String, String)] {
        &self.trailers
    }

    pub async fn read(&mut self, body: &mut Body, into: &mut [u8]) -> Result<usize> {
        loop {
            match self.next {
                Next::Size => self.next = self.open_chunk(body).await?,
                Next::Data(0) => {
                    if !self.read_line(body).await? || self.line != b"\r\n" {
                        return Err(broken("a chunk does not end where its size says"));
                    }
                    self.verify_chunk()?;
                    self.next = Next::Size;
                }
                Next::Data(left) => return self.read_data(body, into, left).await,
                Next::End => return Ok(0),
            }
        }
    }

    async fn open_chunk(&mut self, body: &mut Body) -> Result<Next> {
        if !self.read_line(body).await? {
            return Err(broken("it ends before its last chunk"));
        }
        let (size, extension) = (self.line.strip_suffix(b"\r\n").and_then(parse_chunk_line))
            .ok_or_else(|| broken("a chunk's size is invalid"))?;
        extension.strip_prefix("chunk-signature=").unwrap_or_default().clone_into(&mut self.signature);
        if size > 0 {
            return Ok(Next::Data(size));
        }
        self.verify_chunk()?;
        self.read_trailers(body).await?;
        Ok(Next::End)
    }

    async fn read_data(&mut self, body: &mut Body, into: &mut [u8], left: u64) -> Result<usize> {
        let room = into.len().min(usize::try_from(left).unwrap_or(usize::MAX));
        let count = body.read(&mut into[..room]).await?;
        if count == 0 {
            return Err(broken("it ends inside a chunk"));
        }
        if self.signer.is_some() {
            self.hasher.update(&into[..count]);
        }
        self.next = Next::Data(left - count as u64);
        Ok(count)
    }

    fn verify_chunk(&mut self) -> Result<()> {
        let Some(signer) = &mut self.signer else { return Ok(()) };
        signer.verify_chunk(self.hasher.finalize_reset().into(), &self.signature)
    }

    /// Reads to the end of the body. Clients differ in their line ends and blank lines here, so any will do.
    async fn read_trailers(&mut self, body: &mut Body) -> Result<()> {
        let mut lines = 0;
        while self.read_line(body).await? {
            lines += 1;
            let line = self.line.trim_ascii_end();
            if lines > MAX_TRAILER_LINES || (!self.has_trailer && !line.is_empty()) {
                return Err(broken("bytes follow its last chunk"));
            }
            if !line.is_empty() {
                self.trailers.push(parse_trailer_line(line).ok_or(Code::MalformedTrailerError)?);
            }
        }
        let Some(signer) = self.signer.as_mut().filter(|_| self.has_trailer) else { return Ok(()) };
        let signature = self.trailers.pop_if(|(name, _)| name == TRAILER_SIGNATURE).unwrap_or_default().1;
        let signed: String = self.trailers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        signer.verify_trailer(Sha256::digest(signed).into(), &signature)
    }

    /// Reads through the next line feed, or to the end of the body. False if there was nothing left.
    async fn read_line(&mut self, body: &mut Body) -> Result<bool> {
        self.line.clear();
        while !self.line.ends_with(b"\n") {
            let available = body.peek().await?;
            if available.is_empty() {
                break;
            }
            let available = &available[..available.len().min(MAX_LINE_BYTES - self.line.len())];
            let count = available.iter().position(|byte| *byte == b'\n').map_or(available.len(), |at| at + 1);
            if count == 0 {
                return Err(broken("a line is too long"));
            }
            self.line.extend_from_slice(&available[..count]);
            body.consume(count);
        }
        Ok(!self.line.is_empty())
    }
}
