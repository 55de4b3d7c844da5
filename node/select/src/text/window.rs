//! The stretch of text that is being read. This is the one place that decides whether input is UTF-8.

use super::source::{self, SIGNATURE_BYTES, Source};
use crate::{
    error::{Code, Result},
    request::Compression,
    scratch::Scratch,
};

/// Small enough that the text is still in the processor's cache when it is parsed.
const REFILL_BYTES: usize = 128 << 10;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

pub struct Window {
    pub source: Source,
    text: String,
    read_bytes: usize,
    /// Where `text` begins in the plain bytes.
    offset: u64,
    /// Bytes after `text`: the start of a character, or from the first invalid byte on.
    undecoded: Vec<u8>,
    /// Reported only once the records before it have been read.
    invalid_byte: Option<u8>,
    state: State,
    /// The LFs and CRs before `text`. None after a jump.
    line_ends: Option<[usize; 2]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    AtStart,
    /// Perhaps in the middle of a character.
    Jumped,
    Decoding,
}

/// A reader's place in the window. It moves past a record only once that has been dealt with.
pub struct Cursor<'a> {
    pub text: &'a str,
    pub at: &'a mut usize,
    /// Whether the input ends where the text does.
    pub is_last: bool,
    text_offset: u64,
}

impl<'a> Cursor<'a> {
    #[inline]
    pub fn rest(&self) -> &'a str {
        &self.text[*self.at..]
    }

    pub fn skip(&mut self, bytes: usize) {
        *self.at += bytes;
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.text_offset + *self.at as u64
    }
}

impl Window {
    pub fn new(source: Source) -> Self {
        let (text, undecoded) = Default::default();
        let (state, line_ends) = (State::AtStart, Some([0, 0]));
        Self { source, text, read_bytes: 0, offset: 0, undecoded, invalid_byte: None, state, line_ends }
    }

    /// None until the start of the input has been checked.
    pub fn cursor(&mut self) -> Option<Cursor<'_>> {
        let is_last = self.source.is_finished() && self.undecoded.is_empty();
        let cursor = Cursor { text: &self.text, at: &mut self.read_bytes, is_last, text_offset: self.offset };
        (self.state != State::AtStart).then_some(cursor)
    }

    pub fn unread_bytes(&self) -> usize {
        self.text.len() - self.read_bytes
    }

    pub fn jump(&mut self, offset: u64) {
        self.source.jump(offset);
        self.text.clear();
        self.undecoded.clear();
        (self.read_bytes, self.offset, self.invalid_byte) = (0, offset, None);
        (self.state, self.line_ends) = (State::Jumped, None);
    }

    /// Drops the text that was read, and adds more. False when the source must be fed first.
    pub fn refill(&mut self, scratch: &Scratch) -> Result<bool> {
        if let Some(byte) = self.invalid_byte {
            return Err(Code::InvalidTextEncoding.because(format!(
                "Byte 0x{byte:02X} at offset {} is not UTF-8. The file may be in a legacy code page: save it as UTF-8.",
                self.offset + self.text.len() as u64
            )));
        }
        self.line_ends = self.line_ends_so_far();
        self.text.drain(..self.read_bytes);
        self.offset += std::mem::take(&mut self.read_bytes) as u64;
        let work = self.source.read(&mut self.undecoded, REFILL_BYTES)?;
        // What was left unread will be parsed again.
        scratch.count(work + self.text.len());
        if self.find_first_character()? {
            self.decode();
        }
        Ok(work > 0 || self.source.is_finished())
    }

    /// False while there are too few bytes to tell.
    fn find_first_character(&mut self) -> Result<bool> {
        let bytes = &self.undecoded;
        let skipped = match self.state {
            State::Decoding => return Ok(true),
            _ if bytes.len() < SIGNATURE_BYTES && !self.source.is_finished() => return Ok(false),
            State::Jumped => bytes.iter().take(3).take_while(|&&byte| byte & 0xc0 == 0x80).count(),
            State::AtStart if bytes.starts_with(BYTE_ORDER_MARK) => BYTE_ORDER_MARK.len(),
            State::AtStart => check_is_text(bytes).map(|()| 0)?,
        };
        self.undecoded.drain(..skipped);
        self.offset += skipped as u64;
        self.state = State::Decoding;
        Ok(true)
    }

    fn decode(&mut self) {
        // The last character may be cut short. Leaving it out lets the rest pass in one go.
        let bytes = &self.undecoded;
        let is_finished = self.source.is_finished();
        let cut = bytes.iter().rev().take(3).take_while(|byte| !byte.is_ascii()).position(|&byte| byte >= 0xc0);
        let whole = &bytes[..bytes.len() - cut.filter(|_| !is_finished).map_or(0, |from_end| from_end + 1)];
        let valid = simdutf8::basic::from_utf8(whole)
            .unwrap_or_else(|_| whole.utf8_chunks().next().map_or("", |chunk| chunk.valid()));
        self.invalid_byte = whole.get(valid.len()).copied();
        self.text.push_str(valid);
        self.undecoded.drain(..valid.len());
    }

    fn line_ends_so_far(&self) -> Option<[usize; 2]> {
        let count = |byte| memchr::memchr_iter(byte, &self.text.as_bytes()[..self.read_bytes]).count();
        self.line_ends.map(|[feeds, returns]| [feeds + count(b'\n'), returns + count(b'\r')])
    }

    /// Where the cursor is, for a message.
    pub fn place(&self) -> String {
        match self.line_ends_so_far() {
            Some([feeds, returns]) => format!("line {}", feeds.max(returns) + 1),
            None => format!("byte {}", self.offset + self.read_bytes as u64),
        }
    }
}

/// Names the formats that people query by mistake. UTF-16 would otherwise pass as UTF-8 with NULs in it.
fn check_is_text(start: &[u8]) -> Result<()> {
    let compression = source::compression_of(start);
    let cause = match start {
        _ if compression != Compression::None => {
            format!("is compressed. Set CompressionType to {}", source::name(compression))
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [1..=255, 0, 0, 0, ..] | [0, 0, 0, 1..=255, ..] => {
            "is UTF-32. Save it as UTF-8".into()
        }
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [1..=255, 0, _, 0, ..] | [0, 1..=255, 0, ..] => {
            "is UTF-16. Save it as UTF-8".into()
        }
        [b'P', b'A', b'R', b'1', 0x15, ..] => "is Parquet. Say so in InputSerialization".into(),
        [b'P', b'K', 3, 4, ..] => "is a ZIP archive or an Excel workbook. Save it as CSV or JSON".into(),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "is compressed with Zstandard. Use GZIP or BZIP2".into(),
        _ => return Ok(()),
    };
    Err(Code::InvalidTextEncoding.because(format!("The object is not UTF-8 text: it {cause}.")))
}
