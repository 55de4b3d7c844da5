//! A request's own bytes: `aws-chunked` framing is removed, and the signatures and lengths over them are checked.
//!
//! Bytes are handed on before the check that covers them. Only the end, a read of zero, says that all of them were
//! good, so nothing may be committed before it.

pub mod checksum;
pub(crate) mod chunked;
mod digests;

pub use digests::{Digested, Digests};

use crate::{
    error::{Code, Error, Result},
    request::Headers,
    signature::ChunkSigner,
};
use ballast_http::{Body, BodyError};
use chunked::ChunkedDecoder;
use sha2::{Digest, Sha256};

pub const CONTENT_SHA256: &str = "x-amz-content-sha256";
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
const DECODED_LENGTH: &str = "x-amz-decoded-content-length";

/// Bytes on their way in: a request's payload, or the file of a browser form.
pub trait Source {
    /// If it is known in advance. A source that turns out to have another length fails.
    fn length(&self) -> Option<u64>;

    /// Zero means that the source has ended and is verified. `into` must not be empty.
    async fn read(&mut self, into: &mut [u8]) -> Result<usize>;

    /// Known once the source has ended.
    fn trailer(&self, _name: &str) -> Option<&str> {
        None
    }
}

pub struct Payload<'r> {
    body: &'r mut Body,
    mode: Mode,
    length: Option<u64>,
    received_bytes: u64,
    /// The value of `x-amz-trailer`.
    announced_trailers: String,
}

enum Mode {
    Unsigned,
    Signed { expected: [u8; 32], hasher: Sha256 },
    Chunked(Box<ChunkedDecoder>),
}

impl<'r> Payload<'r> {
    /// `signer` comes from the request's SigV4 signature.
    pub fn new(body: &'r mut Body, headers: &Headers<'_>, signer: Option<ChunkSigner>) -> Result<Self> {
        let needs_v4 = || Code::InvalidRequest.because("Signed chunks need a request that is signed with SigV4.");
        let chunked = |signer, has_trailer| Mode::Chunked(Box::new(ChunkedDecoder::new(signer, has_trailer)));
        let mode = match headers.get(CONTENT_SHA256).unwrap_or(UNSIGNED_PAYLOAD) {
            // Taken at its word, this would store the framing as part of the object.
            UNSIGNED_PAYLOAD if headers.has(DECODED_LENGTH) && is_aws_chunked(headers) => chunked(None, true),
            UNSIGNED_PAYLOAD => Mode::Unsigned,
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => chunked(None, true),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" => chunked(Some(signer.ok_or_else(needs_v4)?), false),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => chunked(Some(signer.ok_or_else(needs_v4)?), true),
            other => {
                let wanted = "a SHA-256 in hexadecimal, UNSIGNED-PAYLOAD or one of the STREAMING modes of SigV4";
                let expected = hex::FromHex::from_hex(other);
                let expected = expected.map_err(|_| Error::invalid_argument(CONTENT_SHA256, other, wanted))?;
                Mode::Signed { expected, hasher: Sha256::new() }
            }
        };
        let length = match mode {
            Mode::Chunked(_) => headers.parse(DECODED_LENGTH, "a number of bytes")?,
            Mode::Unsigned | Mode::Signed { .. } => body.length(),
        };
        let announced_trailers = headers.get("x-amz-trailer").unwrap_or_default().to_owned();
        Ok(Self { body, mode, length, received_bytes: 0, announced_trailers })
    }

    fn trailers(&self) -> impl Iterator<Item = &(String, String)> {
        let inner = if let Mode::Chunked(decoder) = &self.mode { decoder.trailers() } else { &[] };
        inner.iter().chain(self.body.trailers())
    }

    fn verify_end(&mut self) -> Result<()> {
        if self.length.is_some_and(|length| length != self.received_bytes) {
            return Err(Code::IncompleteBody.into());
        }
        if let Mode::Signed { expected, hasher } = &self.mode {
            let computed: [u8; 32] = hasher.clone().finalize().into();
            if computed != *expected {
                return Err(Error::from(Code::XAmzContentSHA256Mismatch)
                    .with_detail("ClientComputedContentSHA256", hex::encode(expected))
                    .with_detail("S3ComputedContentSHA256", hex::encode(computed)));
            }
        }
        // Nobody would check a checksum that comes unannounced.
        let is_announced = |name: &str| self.announced_trailers.eq_ignore_ascii_case(name);
        match self.trailers().find(|(name, _)| name.starts_with("x-amz-") && !is_announced(name)) {
            Some((name, _)) => Err(Code::MalformedTrailerError.because(format!("x-amz-trailer does not name {name}."))),
            None => Ok(()),
        }
    }
}

fn is_aws_chunked(headers: &Headers<'_>) -> bool {
    headers.list("content-encoding").any(|coding| coding.eq_ignore_ascii_case("aws-chunked"))
}

impl Source for Payload<'_> {
    fn length(&self) -> Option<u64> {
        self.length
    }

    async fn read(&mut self, into: &mut [u8]) -> Result<usize> {
        let count = match &mut self.mode {
            Mode::Chunked(decoder) => decoder.read(self.body, into).await?,
            Mode::Unsigned | Mode::Signed { .. } => self.body.read(into).await?,
        };
        if let Mode::Signed { hasher, .. } = &mut self.mode {
            hasher.update(&into[..count]);
        }
        self.received_bytes += count as u64;
        if self.length.is_some_and(|length| self.received_bytes > length) {
            return Err(Code::IncompleteBody.into());
        }
        if count == 0 {
            self.verify_end()?;
        }
        Ok(count)
    }

    fn trailer(&self, name: &str) -> Option<&str> {
        self.trailers().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }
}

/// Reads a whole payload that is a document, not an object. `reserve` may refuse its size, as far as that is known.
pub async fn read_document(
    payload: &mut Payload<'_>,
    limit_bytes: usize,
    reserve: impl Fn(usize) -> Result<()>,
) -> Result<Vec<u8>> {
    const STEP_BYTES: u64 = 64 << 10;
    let too_long = || Error::from(Code::MaxMessageLengthExceeded).with_detail("MaxMessageLengthBytes", limit_bytes);
    if payload.length.is_some_and(|length| length > limit_bytes as u64) {
        return Err(too_long());
    }
    let (mut document, mut filled) = (Vec::new(), 0);
    loop {
        reserve(payload.length.map_or(filled, |length| length as usize))?;
        let expected = payload.length.map_or(STEP_BYTES, |length| (length - payload.received_bytes).min(STEP_BYTES));
        let count = if expected == 0 {
            payload.read(&mut [0]).await?
        } else {
            document.resize(document.len().max(filled + expected as usize), 0);
            payload.read(&mut document[filled..]).await?
        };
        filled += count;
        if filled > limit_bytes {
            return Err(too_long());
        }
        if count == 0 {
            document.truncate(filled);
            return Ok(document);
        }
    }
}

impl From<BodyError> for Error {
    fn from(error: BodyError) -> Self {
        let code = match error {
            BodyError::Incomplete => Code::IncompleteBody,
            BodyError::TimedOut => Code::RequestTimeout,
            BodyError::Malformed(_) => Code::BadRequest,
            BodyError::TooLarge { .. } => Code::MaxMessageLengthExceeded,
        };
        code.because(format!("Could not read the request: {error}."))
    }
}
