//! Laying bytes out for one vectored direct write, copying only what is not already whole aligned blocks.

use crate::geometry::BLOCK;
use ballast_io::{BLOCK_BYTES, Buffer};
use bytes::Bytes;

/// Below this, a copy costs less than another entry in the write's vector.
const MIN_SHARED_BYTES: usize = 16 << 10;

pub struct Gather {
    start: u64,
    end: u64,
    /// Runs of whole blocks, in order.
    runs: Vec<Bytes>,
    /// The bytes after `runs`, which will be copied.
    loose: Vec<(u64, Bytes)>,
    loose_start: u64,
}

impl Gather {
    /// `start` is a block boundary on the device.
    pub fn new(start: u64) -> Self {
        Self { start, end: start, runs: Vec::new(), loose: Vec::new(), loose_start: start }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    /// Puts `parts` at `offset` on the device, which is at or past the end so far. The gap becomes zeros.
    pub fn append(&mut self, offset: u64, parts: Vec<Bytes>) {
        self.end = offset;
        for mut part in parts {
            let in_place = self.end.is_multiple_of(BLOCK) && part.as_ptr().addr().is_multiple_of(BLOCK_BYTES);
            if in_place && part.len() >= MIN_SHARED_BYTES {
                self.copy_loose();
                let blocks = part.split_to(part.len() - part.len() % BLOCK_BYTES);
                self.end += blocks.len() as u64;
                self.loose_start = self.end;
                self.runs.push(blocks);
            }
            let offset = self.end;
            self.end += part.len() as u64;
            self.loose.push((offset, part));
        }
    }

    /// The write, padded with zeros to a whole block.
    pub fn finish(mut self) -> Vec<Bytes> {
        self.copy_loose();
        self.runs
    }

    fn copy_loose(&mut self) {
        if self.end > self.loose_start {
            let mut buffer = Buffer::with_capacity((self.end - self.loose_start) as usize);
            for (offset, part) in &self.loose {
                buffer.extend_with_zeros((offset - self.loose_start) as usize - buffer.len());
                buffer.extend_from_slice(part);
            }
            buffer.extend_with_zeros(buffer.capacity() - buffer.len());
            self.runs.push(buffer.freeze());
        }
        self.loose.clear();
    }
}
