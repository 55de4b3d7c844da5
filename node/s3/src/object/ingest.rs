//! Moves plain bytes into the grid and digests them on the way. Nothing here commits.

use crate::{
    error::{Code, Error, Result},
    payload::{Digested, Digests, Source},
};
use ballast_grid::{Attributes, CHUNK_BYTES, Checksum, Cipher, Grid, Piece, Reader, Target, Writer};
use ballast_io::Buffer;
use bytes::Bytes;
use std::rc::Rc;

pub const MAX_OBJECT_BYTES: u64 = 5 << 40;

pub struct Ingest {
    writer: Writer,
    digests: Digests,
    cipher: Option<Cipher>,
}

/// Bytes that are verified and durable, and wait for their commit.
pub struct Ingested {
    pub piece: Piece,
    /// For the ETag.
    pub digest: [u8; 16],
    pub checksum: Checksum,
}

pub fn check_size(size_bytes: u64, limit_bytes: u64) -> Result<()> {
    if size_bytes <= limit_bytes {
        return Ok(());
    }
    Err(Error::from(Code::EntityTooLarge)
        .with_detail("ProposedSize", size_bytes)
        .with_detail("MaxSizeAllowed", limit_bytes))
}

impl Ingest {
    pub fn new(
        grid: &Rc<Grid>,
        target: &Target,
        cipher: Option<Cipher>,
        attributes: &Attributes,
        size_bytes: Option<u64>,
        digests: Digests,
    ) -> Self {
        Self { writer: grid.writer(target, cipher.as_ref(), attributes, size_bytes), digests, cipher }
    }

    /// Takes a client's bytes, to their end.
    pub async fn receive(mut self, source: &mut impl Source, limit_bytes: u64) -> Result<Ingested> {
        let mut size_bytes = 0;
        loop {
            check_size(source.length().unwrap_or(size_bytes), limit_bytes)?;
            let left = source.length().map_or(u64::MAX, |length| length.saturating_sub(size_bytes));
            let (chunk, has_ended) = read_chunk(source, left).await?;
            size_bytes += chunk.len() as u64;
            self.push(chunk).await?;
            if has_ended {
                check_size(size_bytes, limit_bytes)?;
                return self.finish(|name| source.trailer(name)).await;
            }
        }
    }

    /// Takes the bytes of another object.
    pub async fn copy(mut self, mut reader: Reader) -> Result<Ingested> {
        while let Some(chunk) = reader.next().await? {
            self.push(chunk).await?;
        }
        self.finish(|_| None).await
    }

    async fn push(&mut self, chunk: Bytes) -> Result<()> {
        if !chunk.is_empty() {
            ballast_io::make_way(chunk.len()).await;
            self.digests.update(chunk.clone()).await;
            self.writer.write(chunk).await?;
            ballast_io::yield_if_needed().await;
        }
        Ok(())
    }

    async fn finish<'t>(self, trailer: impl FnOnce(&str) -> Option<&'t str>) -> Result<Ingested> {
        // In either order both come before the commit, and a piece that is dropped gives its space back.
        let (gain_by_waiting, piece) = (self.digests.gain_by_waiting(), self.writer.finish());
        let (Digested { md5, checksum }, piece) = if gain_by_waiting {
            let piece = piece.await?;
            (self.digests.finish(trailer).await?, piece)
        } else {
            (self.digests.finish(trailer).await?, piece.await?)
        };
        let digest = self.cipher.map_or(md5, |cipher| cipher.public_digest(md5));
        Ok(Ingested { piece, digest, checksum })
    }
}

/// Fills an aligned buffer straight from the source, and says whether the source has ended.
async fn read_chunk(source: &mut impl Source, left: u64) -> Result<(Bytes, bool)> {
    let wanted = left.min(CHUNK_BYTES as u64) as usize;
    let mut buffer = Buffer::with_capacity(wanted);
    while buffer.len() < wanted {
        let room = wanted - buffer.len();
        match source.read(&mut buffer.spare_mut()[..room]).await? {
            0 => return Ok((buffer.freeze(), true)),
            count => buffer.advance(count),
        }
    }
    // Only the read that finds the end has the source make its last checks.
    let has_ended = left == wanted as u64;
    if has_ended && source.read(&mut [0]).await? > 0 {
        return Err(Code::IncompleteBody.into());
    }
    Ok((buffer.freeze(), has_ended))
}
