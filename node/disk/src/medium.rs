//! Reading, from an open device or from a device that an offline tool has mapped into memory.

use crate::{DiskError, geometry::BLOCK};
use ballast_io::Device;
use bytes::Bytes;
use futures::future::try_join_all;
use std::{io, ops::Range};

/// Reading through a gap this long costs less than a second read.
const MAX_GAP_BYTES: u64 = 64 << 10;
const ATTEMPTS: usize = 4;

#[derive(Clone)]
pub enum Medium {
    Device(Device),
    Mapped(Bytes),
}

impl Medium {
    pub fn size_bytes(&self) -> u64 {
        match self {
            Self::Device(device) => device.size_bytes(),
            Self::Mapped(bytes) => bytes.len() as u64 / BLOCK * BLOCK,
        }
    }

    /// Whole blocks only.
    pub async fn read(&self, offset: u64, len: u64) -> io::Result<Bytes> {
        match self {
            Self::Device(device) => device.read(offset, len as usize).await,
            Self::Mapped(bytes) => {
                let inside = bytes.get(offset as usize..(offset + len) as usize);
                Ok(bytes.slice_ref(inside.ok_or(io::ErrorKind::UnexpectedEof)?))
            }
        }
    }

    /// For reads whose failure would cost the whole disk.
    pub async fn read_patiently(&self, offset: u64, len: u64) -> io::Result<Bytes> {
        for _ in 1..ATTEMPTS {
            if let Ok(bytes) = self.read(offset, len).await {
                return Ok(bytes);
            }
        }
        self.read(offset, len).await
    }

    /// Returns the bytes of each span, aligned or not. Spans that follow one another closely share a read.
    pub async fn read_spans(&self, spans: &[Range<u64>]) -> Result<Vec<Bytes>, DiskError> {
        let runs = spans.chunk_by(|one, next| (one.end..=one.end + MAX_GAP_BYTES).contains(&next.start));
        let read = match runs.clone().count() {
            1 => self.read_run(spans).await.map(Iterator::collect),
            _ => {
                try_join_all(runs.map(|run| self.read_run(run))).await.map(|read| read.into_iter().flatten().collect())
            }
        };
        read.map_err(|error| DiskError::Unreadable(error.to_string()))
    }

    async fn read_run(&self, run: &[Range<u64>]) -> io::Result<impl Iterator<Item = Bytes>> {
        let start = run.first().map_or(0, |span| span.start / BLOCK * BLOCK);
        let end = run.last().map_or(0, |span| span.end.next_multiple_of(BLOCK));
        let bytes = self.read(start, end - start).await?;
        Ok(run.iter().map(move |span| bytes.slice((span.start - start) as usize..(span.end - start) as usize)))
    }
}
