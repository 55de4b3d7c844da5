//! Finds a CSV file's punctuation 64 bytes at a time.
//!
//! Fields are too short for `memchr`, which starts afresh for each. Here one pass, which the compiler turns into SIMD
//! instructions, marks all the punctuation in a block, and each mark then costs one bit operation.

const BLOCK_BYTES: usize = 64;
pub const LANES: usize = 16;

/// Each is repeated across a SIMD register's width.
pub type Needles = [[u8; LANES]; 5];

/// The offsets of the bytes that equal any needle, in order.
#[derive(Clone, Copy)]
pub struct SpecialBytes<'a> {
    text: &'a [u8],
    needles: &'a Needles,
    block_start: usize,
    /// A bit for each offset in the block that is still to come.
    marks: u64,
}

impl<'a> SpecialBytes<'a> {
    pub fn new(text: &'a [u8], needles: &'a Needles, from: usize) -> Self {
        let mut found = Self { text, needles, block_start: from, marks: 0 };
        found.load(from);
        found
    }

    /// Passes over whatever lies before `offset`, which is not before the last offset given.
    #[inline]
    pub fn skip_to(&mut self, offset: usize) {
        match offset - self.block_start {
            within @ ..BLOCK_BYTES => self.marks &= u64::MAX << within,
            _ => self.load(offset),
        }
    }

    #[inline(always)]
    fn load(&mut self, block_start: usize) {
        self.block_start = block_start;
        self.marks = marks(self.text.get(block_start..).unwrap_or_default(), self.needles);
    }
}

impl Iterator for SpecialBytes<'_> {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        while self.marks == 0 {
            if self.block_start + BLOCK_BYTES >= self.text.len() {
                return None;
            }
            self.load(self.block_start + BLOCK_BYTES);
        }
        let offset = self.block_start + self.marks.trailing_zeros() as usize;
        self.marks &= self.marks - 1;
        Some(offset)
    }
}

/// For the first block of `text`.
#[inline(never)]
fn marks(text: &[u8], needles: &Needles) -> u64 {
    /// Multiplying by this gathers the lowest bit of each of a word's bytes into its top byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let Some(block) = text.first_chunk::<BLOCK_BYTES>() else {
        return text
            .iter()
            .rev()
            .fold(0, |marks, byte| marks << 1 | u64::from(needles.iter().any(|needle| needle[0] == *byte)));
    };
    let [a, b, c, d, e] = needles;
    let mut flags = [0; BLOCK_BYTES];
    for (flags, bytes) in flags.as_chunks_mut::<LANES>().0.iter_mut().zip(block.as_chunks::<LANES>().0) {
        for (lane, &byte) in bytes.iter().enumerate() {
            flags[lane] = u8::from(
                (byte == a[lane]) | (byte == b[lane]) | (byte == c[lane]) | (byte == d[lane]) | (byte == e[lane]),
            );
        }
    }
    let (words, _) = flags.as_chunks();
    words.iter().rev().fold(0, |marks, word| marks << 8 | u64::from_le_bytes(*word).wrapping_mul(GATHER) >> 56)
}
