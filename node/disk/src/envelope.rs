//! The checksummed wrapping of superblocks, checkpoints and journal frames.
//!
//! ```text
//! | tag: 8 | CRC32C: 4 | length: 4 | version and body | zeros to the end of the block |
//! ```

use ballast_io::Buffer;
use ballast_types::{Format, FormatError};
use bytes::Bytes;

pub const HEAD_BYTES: usize = 16;

/// The tag says what the envelope is and where it belongs. The checksum covers it and the salt.
pub fn seal(salt: u32, tag: u64, value: &impl Format) -> Bytes {
    let body = value.encode();
    let mut buffer = Buffer::with_capacity(HEAD_BYTES + body.len());
    buffer.extend_from_slice(&tag.to_le_bytes());
    buffer.extend_from_slice(&checksum(salt, tag, &body).to_le_bytes());
    buffer.extend_from_slice(&(body.len() as u32).to_le_bytes());
    buffer.extend_from_slice(&body);
    buffer.pad_to_block();
    buffer.freeze()
}

/// The length of the envelope that `bytes` begin, in whole blocks, if it has this tag. Nothing is verified.
pub fn claimed_len(tag: u64, bytes: &[u8]) -> Option<usize> {
    let (_, body_len) = head(tag, bytes)?;
    Some((HEAD_BYTES + body_len).next_multiple_of(ballast_io::BLOCK_BYTES))
}

/// `None` unless `bytes` begin with an intact envelope that has this tag.
pub fn open<T: Format>(salt: u32, tag: u64, bytes: &[u8]) -> Result<Option<T>, FormatError> {
    let intact = head(tag, bytes).and_then(|(stored, body_len)| {
        bytes.get(HEAD_BYTES..HEAD_BYTES + body_len).filter(|body| checksum(salt, tag, body) == stored)
    });
    intact.filter(|body| !body.is_empty()).map(T::decode).transpose()
}

fn head(tag: u64, bytes: &[u8]) -> Option<(u32, usize)> {
    let (stored, rest) = bytes.strip_prefix(&tag.to_le_bytes())?.split_first_chunk()?;
    Some((u32::from_le_bytes(*stored), u32::from_le_bytes(*rest.first_chunk()?) as usize))
}

fn checksum(salt: u32, tag: u64, body: &[u8]) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c_append(salt, &tag.to_le_bytes()), body)
}
