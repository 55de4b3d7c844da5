//! Turns the object's stored bytes into plain ones, a bounded amount at a time.

use crate::{
    error::{Code, Result, SelectError},
    request::Compression,
    scan::check_expansion,
};
use bytes::{Buf, Bytes};
use std::{collections::VecDeque, ops::Range};

/// Enough of a file's start to tell its format.
pub const SIGNATURE_BYTES: usize = 10;

pub struct Source {
    compression: Compression,
    /// None between members: gzip and bzip2 files may be joined end to end.
    member: Option<Decoder>,
    fed: VecDeque<Bytes>,
    unfed: Range<u64>,
    /// The first stored bytes, to say what the object is if it cannot be decompressed.
    signature: Vec<u8>,
    bytes_consumed: u64,
    bytes_produced: u64,
}

enum Decoder {
    Gzip(Box<flate2::Decompress>),
    Bzip2(bzip2::Decompress),
}

struct Progress {
    consumed: usize,
    produced: usize,
    ended: bool,
}

impl Source {
    pub fn new(compression: Compression, object_bytes: u64) -> Self {
        let (fed, signature) = Default::default();
        Self { compression, member: None, fed, unfed: 0..object_bytes, signature, bytes_consumed: 0, bytes_produced: 0 }
    }

    pub fn feed(&mut self, bytes: Bytes) {
        self.unfed.start += bytes.len() as u64;
        self.signature.extend(bytes.iter().take(SIGNATURE_BYTES - self.signature.len()));
        self.fed.extend(Some(bytes).filter(|bytes| !bytes.is_empty()));
    }

    pub fn unfed(&self) -> Range<u64> {
        self.unfed.clone()
    }

    /// Only for an object that is not compressed.
    pub fn jump(&mut self, offset: u64) {
        self.fed.clear();
        self.unfed.start = offset;
    }

    pub fn bytes_produced(&self) -> u64 {
        self.bytes_produced
    }

    pub fn is_finished(&self) -> bool {
        self.unfed.is_empty() && self.fed.is_empty() && self.member.is_none()
    }

    /// Appends up to `limit` plain bytes. Returns the work done, which is zero only when it needs feeding or is finished.
    pub fn read(&mut self, out: &mut Vec<u8>, limit: usize) -> Result<usize> {
        let before = out.len();
        let work = match self.compression {
            Compression::None => self.copy(out, limit),
            _ if self.signature.len() < SIGNATURE_BYTES && !self.unfed.is_empty() => 0,
            Compression::Gzip => 4 * self.decompress(out, limit)?,
            Compression::Bzip2 => 32 * self.decompress(out, limit)?,
        };
        self.bytes_produced += (out.len() - before) as u64;
        check_expansion(self.bytes_consumed, self.bytes_produced).map(|()| work)
    }

    fn copy(&mut self, out: &mut Vec<u8>, limit: usize) -> usize {
        let input = self.fed.front().map_or(&[][..], |bytes| &bytes[..bytes.len().min(limit)]);
        let copied = input.len();
        out.extend_from_slice(input);
        self.consume(copied);
        copied
    }

    fn consume(&mut self, bytes: usize) {
        self.bytes_consumed += bytes as u64;
        if let Some(front) = self.fed.front_mut() {
            front.advance(bytes);
            if front.is_empty() {
                self.fed.pop_front();
            }
        }
    }

    fn decompress(&mut self, out: &mut Vec<u8>, limit: usize) -> Result<usize> {
        /// Setting up a decoder is work, even for a member that holds nothing.
        const MEMBER_WORK: usize = 4096;
        if self.fed.is_empty() && self.member.is_none() {
            return Ok(0);
        }
        let input = self.fed.front().map_or(&[][..], |bytes| &bytes[..bytes.len().min(limit)]);
        let decoder = self.member.get_or_insert_with(|| Decoder::new(self.compression));
        let start = out.len();
        out.resize(start + limit, 0);
        let progress = decoder.run(input, &mut out[start..]);
        out.truncate(start + progress.as_ref().map_or(0, |progress| progress.produced));
        let Progress { consumed, produced, ended } = progress.map_err(|cause| self.failure(&cause))?;
        self.consume(consumed);
        if ended {
            self.member = None;
        } else if consumed + produced == 0 && (self.unfed.is_empty() || !self.fed.is_empty()) {
            return Err(self.failure("it stops before its end"));
        }
        Ok(consumed + produced + if ended { MEMBER_WORK } else { 0 })
    }

    fn failure(&self, cause: &str) -> SelectError {
        let asked = name(self.compression);
        match compression_of(&self.signature) {
            found if found == self.compression => {
                Code::TruncatedInput.because(format!("The {asked} data is damaged: {cause}."))
            }
            found => Code::InvalidCompressionFormat.because(format!(
                "CompressionType is {asked}, but the object is not in that format. Try {}.",
                name(found)
            )),
        }
    }
}

impl Decoder {
    fn new(compression: Compression) -> Self {
        match compression {
            Compression::Bzip2 => Self::Bzip2(bzip2::Decompress::new(false)),
            _ => Self::Gzip(Box::new(flate2::Decompress::new_gzip(15))),
        }
    }

    fn totals(&self) -> (u64, u64) {
        match self {
            Self::Gzip(gzip) => (gzip.total_in(), gzip.total_out()),
            Self::Bzip2(bzip2) => (bzip2.total_in(), bzip2.total_out()),
        }
    }

    fn run(&mut self, input: &[u8], out: &mut [u8]) -> Result<Progress, String> {
        let before = self.totals();
        let ended = match self {
            Self::Gzip(gzip) => gzip
                .decompress(input, out, flate2::FlushDecompress::None)
                .map(|status| status == flate2::Status::StreamEnd)
                .map_err(|error| error.to_string())?,
            Self::Bzip2(bzip2) => {
                bzip2.decompress(input, out).map_err(|error| error.to_string())? == bzip2::Status::StreamEnd
            }
        };
        let after = self.totals();
        Ok(Progress { consumed: (after.0 - before.0) as usize, produced: (after.1 - before.1) as usize, ended })
    }
}

pub fn compression_of(start: &[u8]) -> Compression {
    match start {
        [0x1f, 0x8b, ..] => Compression::Gzip,
        // "BZh", a block size, then the mark of a block or of the end.
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, ..] => {
            Compression::Bzip2
        }
        _ => Compression::None,
    }
}

pub fn name(compression: Compression) -> &'static str {
    match compression {
        Compression::None => "NONE",
        Compression::Gzip => "GZIP",
        Compression::Bzip2 => "BZIP2",
    }
}
