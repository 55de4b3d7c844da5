//! Finds a CSV file's punctuation 64 bytes at a time.
//!
//! Fields are too short for `memchr`, which starts afresh for each. Here one pass, which the compiler turns into SIMD
//! instructions, marks all the punctuation in a block, and each mark then costs one bit operation.

const BLOCK_BYTES: usize = 64;

pub type Needles = [u8; 5];

/// The offsets of the bytes that equal any needle, in order.
pub struct SpecialBytes<'a> {
    text: &'a [u8],
    needles: Needles,
    block_start: usize,
    /// A bit for each offset in the block that is still to come.
    marks: u64,
}

impl<'a> SpecialBytes<'a> {
    pub fn new(text: &'a [u8], needles: Needles, from: usize) -> Self {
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

    #[inline]
    fn load(&mut self, block_start: usize) {
        self.block_start = block_start;
        let rest = self.text.get(block_start..).unwrap_or_default();
        self.marks = match rest.first_chunk() {
            Some(block) => marks(block, self.needles),
            None => rest.iter().rev().fold(0, |marks, byte| marks << 1 | u64::from(self.needles.contains(byte))),
        };
    }
}

impl Iterator for SpecialBytes<'_> {
    type Item = usize;

    #[inline]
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

fn marks(block: &[u8; BLOCK_BYTES], [a, b, c, d, e]: Needles) -> u64 {
    /// Multiplying by this gathers the lowest bit of each of a word's bytes into its top byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mut flags = [0; BLOCK_BYTES];
    for (flag, &byte) in flags.iter_mut().zip(block) {
        *flag = u8::from((byte == a) | (byte == b) | (byte == c) | (byte == d) | (byte == e));
    }
    let (words, _) = flags.as_chunks();
    words.iter().rev().fold(0, |marks, word| marks << 8 | u64::from_le_bytes(*word).wrapping_mul(GATHER) >> 56)
}
