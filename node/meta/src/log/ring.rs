//! Frames of bytes in a ring of blocks on one device.
//!
//! Blocks are numbered for ever, and block N lies at N modulo the ring's size. Each has a header:
//!
//! | bytes | holds |
//! |---|---|
//! | 0..4 | CRC32C of the rest of the block |
//! | 4..8 | format version |
//! | 8..16 | the block's number |
//! | 16..24 | the number of its frame's first block |
//! | 24..32 | the tail: the first block that recovery needs once this frame is whole |
//! | 32..36 | the length of its frame's payload |
//!
//! Invariant: a frame is written only once the one before it is durable. So at a start:
//!
//! | a frame is incomplete, and | it was | so |
//! |---|---|---|
//! | no block of a later frame exists | torn by a crash, and never acknowledged | it is erased |
//! | a block of a later frame exists | durable, and has been damaged | the log is refused |

use ballast_io::{BLOCK_BYTES, Buffer, Device};
use bytes::Bytes;
use std::{collections::BTreeMap, io, ops::Range};

const VERSION: u32 = 1;
const HEADER_BYTES: usize = 36;
const PAYLOAD_BYTES: usize = BLOCK_BYTES - HEADER_BYTES;
const MIN_BLOCKS: u64 = 16;
/// How much is read at once, and how far ahead a new file is filled with zeros.
const CHUNK_BLOCKS: u64 = 256;

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error("cannot {action} the metadata log {name}: {cause}")]
    Io { action: &'static str, name: String, cause: io::Error },
    #[error("the metadata log {name} is damaged: {cause}")]
    Damaged { name: String, cause: String },
    #[error("the metadata log {name} was written by a newer release: run that release")]
    TooNew { name: String },
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Header {
    frame: u64,
    tail: u64,
    payload_bytes: u32,
}

impl Header {
    fn blocks(&self) -> Range<u64> {
        self.frame..self.frame.saturating_add(blocks_for(self.payload_bytes as usize))
    }
}

fn blocks_for(payload_bytes: usize) -> u64 {
    payload_bytes.div_ceil(PAYLOAD_BYTES).max(1) as u64
}

/// What a frame may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Room {
    /// All but the last quarter of the ring.
    Ordinary,
    /// The whole ring. The frame makes every earlier one needless.
    Checkpoint,
}

pub(crate) struct Ring {
    device: Device,
    size_blocks: u64,
    tail: u64,
    head: u64,
    /// Blocks before this have been written at least once.
    filled: u64,
    /// The blocks of a torn frame that is still to be erased.
    torn: Range<u64>,
    /// The last read, and the number of its first block.
    chunk: (u64, Bytes),
}

impl Ring {
    /// Finds the ends of the log. Unless the device is new, call `read_frames` before the first `append`.
    pub async fn open(device: Device) -> Result<Self, LogError> {
        let mut ring = Self::blank(device);
        if ring.size_blocks < MIN_BLOCKS {
            return Err(ring.damaged("it has been cut short"));
        }
        // What a killed process wrote may still be unflushed, and must not be relied on until it is.
        ring.device.flush().await.map_err(ring.failed("flush"))?;
        let mut frames = BTreeMap::new();
        for slot in 0..ring.size_blocks {
            if let Some((_, header, _)) = ring.read_block(slot).await? {
                frames.insert(header.frame, header);
            }
        }
        if let Some((_, newest)) = frames.pop_last() {
            (ring.tail, ring.head) = (newest.tail, newest.blocks().end);
            if ring.tail > newest.frame || ring.head - ring.tail > ring.size_blocks {
                return Err(ring.damaged("its size has changed"));
            }
            if ring.read_frame(newest.frame).await?.is_none() {
                (ring.torn, ring.head) = (newest.blocks(), newest.frame);
                // A torn checkpoint has cut nothing.
                if newest.tail == newest.frame {
                    ring.tail = frames.pop_last().map_or(0, |(_, before)| before.tail.min(before.frame));
                }
            }
        }
        ring.filled = ring.head;
        Ok(ring)
    }

    /// Discards whatever the device holds.
    pub async fn format(device: Device) -> Result<Self, LogError> {
        let mut ring = Self::blank(device);
        ring.erase(0..ring.size_blocks).await?;
        Ok(ring)
    }

    fn blank(device: Device) -> Self {
        let size_blocks = device.size_bytes() / BLOCK_BYTES as u64;
        Self { device, size_blocks, tail: 0, head: 0, filled: 0, torn: 0..0, chunk: (0, Bytes::new()) }
    }

    pub fn is_blank(&self) -> bool {
        self.head == 0
    }

    pub fn size_bytes(&self) -> u64 {
        self.device.size_bytes()
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.head - self.tail >= self.size_blocks / 2
    }

    pub fn has_room(&self, payload_bytes: usize, room: Room) -> bool {
        let reserve = if room == Room::Ordinary { self.size_blocks / 4 } else { 0 };
        self.head - self.tail + blocks_for(payload_bytes) + reserve <= self.size_blocks
    }

    /// Gives `visit` each frame that recovery needs, oldest first, and then erases a torn one.
    pub async fn read_frames(
        &mut self,
        mut visit: impl FnMut(&[u8]) -> Result<(), ballast_types::FormatError>,
    ) -> Result<(), LogError> {
        let mut next = self.tail;
        while next < self.head {
            let Some(payload) = self.read_frame(next).await? else {
                let offset = next % self.size_blocks * BLOCK_BYTES as u64;
                return Err(self.damaged(format!("the frame at offset {offset} is not whole, though later ones exist")));
            };
            visit(&payload).map_err(|error| match error {
                ballast_types::FormatError::TooNew { .. } => LogError::TooNew { name: self.device.name() },
                damaged => self.damaged(damaged),
            })?;
            next += blocks_for(payload.len());
        }
        // No sooner: it shows that the frame before it was durable, and a refused start may be tried again.
        let torn = std::mem::take(&mut self.torn);
        self.erase(torn).await
    }

    /// Returns once the frame is durable. There must be room for it. After an error the ring must not be used.
    pub async fn append(&mut self, payload: &[u8], room: Room) -> Result<(), LogError> {
        // A checkpoint records its own cut, as the next frame may overwrite what it has freed and then be torn.
        let tail = if room == Room::Checkpoint { self.head } else { self.tail };
        let header = Header { frame: self.head, tail, payload_bytes: payload.len() as u32 };
        let blocks = header.blocks();
        // The first write to a block of a new file also commits the file system's journal, so those are made in bulk.
        let end = match blocks.end > self.filled && blocks.end < self.size_blocks {
            true => blocks.end.next_multiple_of(CHUNK_BLOCKS).min(self.size_blocks),
            false => blocks.end,
        };
        let mut buffer = Buffer::zeroed((end - blocks.start) as usize * BLOCK_BYTES);
        let mut pieces = payload.chunks(PAYLOAD_BYTES);
        for (number, block) in blocks.clone().zip(buffer.chunks_mut(BLOCK_BYTES)) {
            encode_block(block, number, header, pieces.next().unwrap_or_default());
        }
        self.write(blocks.start, buffer.freeze()).await?;
        (self.tail, self.head, self.filled) = (tail, blocks.end, self.filled.max(end));
        Ok(())
    }

    async fn erase(&mut self, blocks: Range<u64>) -> Result<(), LogError> {
        self.chunk = (0, Bytes::new());
        for first in blocks.clone().step_by(CHUNK_BLOCKS as usize) {
            let zeros = Buffer::zeroed((blocks.end - first).min(CHUNK_BLOCKS) as usize * BLOCK_BYTES);
            self.write(first, zeros.freeze()).await?;
        }
        Ok(())
    }

    async fn write(&self, first: u64, mut blocks: Bytes) -> Result<(), LogError> {
        let offset = first % self.size_blocks * BLOCK_BYTES as u64;
        let wrapped = blocks.split_off(blocks.len().min((self.size_bytes() - offset) as usize));
        for (offset, part) in [(offset, blocks), (0, wrapped)] {
            if !part.is_empty() {
                self.device.write_durably(offset, vec![part]).await.map_err(self.failed("write"))?;
            }
        }
        Ok(())
    }

    async fn read_frame(&mut self, first: u64) -> Result<Option<Vec<u8>>, LogError> {
        let mut payload = Vec::new();
        for number in first.. {
            match self.read_block(number % self.size_blocks).await? {
                Some((found, header, piece)) if found == number && header.frame == first => {
                    payload.extend_from_slice(&piece);
                    if payload.len() >= header.payload_bytes as usize {
                        payload.truncate(header.payload_bytes as usize);
                        return Ok(Some(payload));
                    }
                }
                _ => break,
            }
        }
        Ok(None)
    }

    /// The number, header and payload of the block in `slot`, if it is sound.
    async fn read_block(&mut self, slot: u64) -> Result<Option<(u64, Header, Bytes)>, LogError> {
        let first = slot - slot % CHUNK_BLOCKS;
        if self.chunk.0 != first || self.chunk.1.is_empty() {
            let len = (self.size_blocks - first).min(CHUNK_BLOCKS) as usize * BLOCK_BYTES;
            self.chunk = (first, self.device.read(first * BLOCK_BYTES as u64, len).await.map_err(self.failed("read"))?);
        }
        let at = (slot - first) as usize * BLOCK_BYTES;
        let block = self.chunk.1.slice(at..at + BLOCK_BYTES);
        let field = |span: Range<usize>| block[span].iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
        let version = field(4..8) as u32;
        if version == 0 || field(0..4) as u32 != crc32c::crc32c(&block[4..]) {
            return Ok(None);
        }
        if version > VERSION {
            return Err(LogError::TooNew { name: self.device.name() });
        }
        let header = Header { frame: field(16..24), tail: field(24..32), payload_bytes: field(32..36) as u32 };
        let number = field(8..16);
        if number % self.size_blocks != slot
            || number >= crate::range::MAX_COUNTER
            || !header.blocks().contains(&number)
        {
            return Err(self.damaged(format!("block {slot} is out of place")));
        }
        Ok(Some((number, header, block.slice(HEADER_BYTES..))))
    }

    pub fn damaged(&self, cause: impl ToString) -> LogError {
        LogError::Damaged { name: self.device.name(), cause: cause.to_string() }
    }

    fn failed(&self, action: &'static str) -> impl FnOnce(io::Error) -> LogError {
        move |cause| LogError::Io { action, name: self.device.name(), cause }
    }
}

fn encode_block(block: &mut [u8], number: u64, header: Header, piece: &[u8]) {
    block[4..8].copy_from_slice(&VERSION.to_le_bytes());
    block[8..16].copy_from_slice(&number.to_le_bytes());
    block[16..24].copy_from_slice(&header.frame.to_le_bytes());
    block[24..32].copy_from_slice(&header.tail.to_le_bytes());
    block[32..36].copy_from_slice(&header.payload_bytes.to_le_bytes());
    block[HEADER_BYTES..][..piece.len()].copy_from_slice(piece);
    let checksum = crc32c::crc32c(&block[4..]);
    block[..4].copy_from_slice(&checksum.to_le_bytes());
}
