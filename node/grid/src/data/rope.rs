//! Bytes in several parts, which are cut and joined without a copy.

use ballast_io::Buffer;
use bytes::Bytes;
use std::ops::Range;

#[derive(Clone, Debug, Default)]
pub struct Rope {
    /// None is empty.
    parts: Vec<Bytes>,
    len: usize,
}

impl Rope {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn parts(&self) -> &[Bytes] {
        &self.parts
    }

    pub fn into_parts(self) -> Vec<Bytes> {
        self.parts
    }

    pub fn push(&mut self, part: Bytes) {
        if !part.is_empty() {
            self.len += part.len();
            self.parts.push(part);
        }
    }

    pub fn append(&mut self, other: Self) {
        self.len += other.len;
        self.parts.extend(other.parts);
    }

    /// What it has of `span`.
    pub fn slice(&self, span: Range<usize>) -> Self {
        let (mut slice, mut start) = (Self::default(), 0);
        for part in &self.parts {
            let within = |offset: usize| offset.saturating_sub(start).min(part.len());
            if within(span.start) < within(span.end) {
                slice.push(part.slice(within(span.start)..within(span.end)));
            }
            start += part.len();
        }
        slice
    }

    pub fn copy_into(&self, buffer: &mut Buffer) {
        self.parts.iter().for_each(|part| buffer.extend_from_slice(part));
    }

    /// Copies only if there are several parts.
    pub fn into_contiguous(mut self) -> Bytes {
        if self.parts.len() <= 1 {
            return self.parts.pop().unwrap_or_default();
        }
        let mut buffer = Buffer::with_capacity(self.len);
        self.copy_into(&mut buffer);
        buffer.freeze()
    }
}

impl From<Vec<Bytes>> for Rope {
    fn from(mut parts: Vec<Bytes>) -> Self {
        parts.retain(|part| !part.is_empty());
        Self { len: parts.iter().map(Bytes::len).sum(), parts }
    }
}

impl From<Buffer> for Rope {
    fn from(buffer: Buffer) -> Self {
        vec![buffer.freeze()].into()
    }
}
