//! Records: one piece of a shard each, with a header that says whose it is and how to check it.
//!
//! ```text
//! | version: 1 | blob: 16 | shard: 1 | piece: 1 | shard length: 4 | owner length: 2 | written: 8 | owner |
//! | CRC32C of each 64 KiB: 4 each | CRC32C of the header: 4 | data |
//! ```
//!
//! Small records are packed end to end. A large one is moved up until its data starts on a block boundary, so that
//! the data is written from where it lies in memory.

use crate::{
    DiskError, Geometry, MAX_OWNER_BYTES, NewShard, StoredShard,
    geometry::{BLOCK, Layout},
    medium::Medium,
};
use ballast_types::{ShardId, Timestamp};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::{collections::VecDeque, ops::Range};

const VERSION: u8 = 1;
const CHECKSUM_SPAN_BYTES: u32 = 64 << 10;
const ALIGNED_FROM_BYTES: u32 = 64 << 10;
const IDENTITY_BYTES: usize = 25;
const OWNER_OFFSET: usize = IDENTITY_BYTES + 8;
/// Each record's share of the padding that ends a batch of 256 moves.
const PADDING_SHARE_BYTES: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Piece {
    pub shard: ShardId,
    pub number: u8,
}

/// The lengths from which those of all a shard's records follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub shard_bytes: u32,
    pub owner_bytes: u16,
}

/// Where a record's header starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub extent: u32,
    pub offset: u32,
    pub shape: Shape,
}

impl Shape {
    pub fn is_allowed(self, geometry: &Geometry) -> bool {
        self.shard_bytes <= geometry.max_shard_bytes() && usize::from(self.owner_bytes) <= MAX_OWNER_BYTES
    }

    pub fn pieces(self, geometry: &Geometry) -> u32 {
        self.shard_bytes.div_ceil(geometry.piece_bytes).max(1)
    }

    pub fn size(self, geometry: &Geometry, number: u8) -> Size {
        let start = u32::from(number).saturating_mul(geometry.piece_bytes);
        let data = self.shard_bytes.saturating_sub(start).min(geometry.piece_bytes);
        let header = OWNER_OFFSET as u32 + u32::from(self.owner_bytes) + 4 * data.div_ceil(CHECKSUM_SPAN_BYTES) + 4;
        Size { start, header, data }
    }
}

/// The measures of one record, in bytes.
#[derive(Clone, Copy)]
pub struct Size {
    /// Where its data starts within the shard.
    pub start: u32,
    pub header: u32,
    pub data: u32,
}

impl Size {
    /// What it takes of an extent when the bytes before `from` are taken. It may run past the extent's end.
    pub fn placed_from(self, from: u32) -> Range<u32> {
        let alignment = if self.data >= ALIGNED_FROM_BYTES { BLOCK as u32 } else { 1 };
        let data_start = (from + self.header).next_multiple_of(alignment);
        data_start - self.header..data_start + self.data
    }

    /// The most that it can take of an extent, wherever it is placed.
    pub fn charge(self) -> u32 {
        let padding = if self.data >= ALIGNED_FROM_BYTES { BLOCK as u32 } else { 0 };
        self.header + self.data + padding + PADDING_SHARE_BYTES
    }
}

/// A record on its way to the device.
pub struct NewRecord {
    pub piece: Piece,
    pub shape: Shape,
    /// Header and data.
    pub parts: Vec<Bytes>,
}

/// Cuts a shard into records and computes their checksums.
pub fn encode(geometry: &Geometry, shard: NewShard, written: Timestamp) -> Result<Vec<NewRecord>, DiskError> {
    let len: usize = shard.data.iter().map(Bytes::len).sum();
    let shape = Shape {
        shard_bytes: len.try_into().unwrap_or(u32::MAX),
        owner_bytes: shard.owner.len().try_into().unwrap_or(u16::MAX),
    };
    if !shape.is_allowed(geometry) {
        let (owner, limit) = (shard.owner.len(), geometry.max_shard_bytes());
        return Err(DiskError::Invalid(format!(
            "a shard of {len} bytes has an owner of {owner} bytes, and the limits are {limit} and {MAX_OWNER_BYTES}"
        )));
    }
    let mut data = VecDeque::from(shard.data);
    let encode_piece = |number| {
        let piece = Piece { shard: shard.id, number: number as u8 };
        let size = shape.size(geometry, piece.number);
        let mut parts = vec![Bytes::new()];
        take_front(&mut data, size.data as usize, &mut parts);
        let mut header = Vec::with_capacity(size.header as usize);
        header.extend_from_slice(&identity(piece, shape));
        header.extend_from_slice(&written.as_millis().to_le_bytes());
        header.extend_from_slice(&shard.owner);
        append_checksums(&mut header, shard.id, size, &parts);
        header.extend_from_slice(&crc32c::crc32c(&header).to_le_bytes());
        parts[0] = header.into();
        NewRecord { piece, shape, parts }
    };
    Ok((0..shape.pieces(geometry)).map(encode_piece).collect())
}

fn take_front(data: &mut VecDeque<Bytes>, mut wanted: usize, taken: &mut Vec<Bytes>) {
    while let Some(part) = data.pop_front_if(|part| part.len() <= wanted) {
        wanted -= part.len();
        taken.push(part);
    }
    taken.extend(data.front_mut().map(|part| part.split_to(wanted)));
}

fn append_checksums(header: &mut Vec<u8>, shard: ShardId, size: Size, parts: &[Bytes]) {
    let (mut done, mut checksum) = (0, 0);
    for part in parts {
        let mut rest = &part[..];
        while !rest.is_empty() {
            if done % CHECKSUM_SPAN_BYTES == 0 {
                checksum = checksum_seed(shard, size.start + done);
            }
            let (now, later) =
                rest.split_at(rest.len().min((CHECKSUM_SPAN_BYTES - done % CHECKSUM_SPAN_BYTES) as usize));
            (checksum, done, rest) = (ballast_types::crc32c_append(checksum, now), done + now.len() as u32, later);
            if done % CHECKSUM_SPAN_BYTES == 0 || done == size.data {
                header.extend_from_slice(&checksum.to_le_bytes());
            }
        }
    }
}

/// Binds a checksum to the blob, the shard and the offset, so that good bytes in the wrong place fail it.
fn checksum_seed(shard: ShardId, offset: u32) -> u32 {
    let mut bytes = [shard.index; 21];
    bytes[..16].copy_from_slice(&shard.blob.to_bytes());
    bytes[17..].copy_from_slice(&offset.to_le_bytes());
    crc32c::crc32c(&bytes)
}

fn identity(piece: Piece, shape: Shape) -> [u8; IDENTITY_BYTES] {
    let mut bytes = [VERSION; IDENTITY_BYTES];
    bytes[1..17].copy_from_slice(&piece.shard.blob.to_bytes());
    bytes[17..19].copy_from_slice(&[piece.shard.index, piece.number]);
    bytes[19..23].copy_from_slice(&shape.shard_bytes.to_le_bytes());
    bytes[23..].copy_from_slice(&shape.owner_bytes.to_le_bytes());
    bytes
}

/// A header that has passed its checksum and names the expected piece.
pub struct Header<'a> {
    pub written: Timestamp,
    pub owner: &'a [u8],
    checksums: &'a [[u8; 4]],
}

/// A record on the device, as the index or a hint gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub piece: Piece,
    pub slot: Slot,
}

impl Record {
    pub fn size(&self, geometry: &Geometry) -> Size {
        self.slot.shape.size(geometry, self.piece.number)
    }

    pub fn is_inside(&self, layout: &Layout) -> bool {
        self.slot.extent < layout.extents
            && self.slot.shape.is_allowed(&layout.geometry)
            && self.span(layout).end <= layout.extent_offset(self.slot.extent + 1)
    }

    /// Header and data, as offsets on the device.
    pub fn span(&self, layout: &Layout) -> Range<u64> {
        let header = self.header_span(layout);
        header.start..header.end + u64::from(self.size(&layout.geometry).data)
    }

    pub fn header_span(&self, layout: &Layout) -> Range<u64> {
        let start = layout.extent_offset(self.slot.extent) + u64::from(self.slot.offset);
        start..start + u64::from(self.size(&layout.geometry).header)
    }

    pub fn check_header<'a>(&self, bytes: &'a [u8]) -> Option<Header<'a>> {
        let (covered, stored) = bytes.split_last_chunk()?;
        let (written, rest) = covered.strip_prefix(&identity(self.piece, self.slot.shape))?.split_first_chunk()?;
        let (owner, checksums) = rest.split_at_checked(self.slot.shape.owner_bytes.into())?;
        let written = Timestamp::from_millis(u64::from_le_bytes(*written));
        let header = Header { written, owner, checksums: checksums.as_chunks().0 };
        (crc32c::crc32c(covered) == u32::from_le_bytes(*stored)).then_some(header)
    }

    /// `data` starts `from` bytes into the record's data, at the start of a checksum's span.
    pub fn is_intact(&self, size: Size, header: &[u8], from: u32, data: &[u8]) -> bool {
        self.check_header(header).is_some_and(|header| {
            let offsets = (from..).step_by(CHECKSUM_SPAN_BYTES as usize);
            data.chunks(CHECKSUM_SPAN_BYTES as usize).zip(offsets).all(|(span, offset)| {
                let checksum = ballast_types::crc32c_append(checksum_seed(self.piece.shard, size.start + offset), span);
                header.checksums.get((offset / CHECKSUM_SPAN_BYTES) as usize) == Some(&checksum.to_le_bytes())
            })
        })
    }

    /// The shard that this is the first record of, from its header.
    pub async fn describe(&self, medium: &Medium, layout: &Layout) -> StoredShard {
        let read = medium.read_spans(&[self.header_span(layout)]).await;
        let header = read.iter().flatten().find_map(|bytes| self.check_header(bytes));
        StoredShard {
            id: self.piece.shard,
            len: self.slot.shape.shard_bytes,
            owner: header.as_ref().map_or_else(Bytes::new, |header| Bytes::copy_from_slice(header.owner)),
            written: header.as_ref().map(|header| header.written).unwrap_or_default(),
            damaged: header.is_none(),
        }
    }

    /// Reads the whole record and checks it.
    pub async fn verify(&self, medium: &Medium, layout: &Layout) -> Result<(), DiskError> {
        let size = self.size(&layout.geometry);
        read(medium, layout, &[*self], size.start..size.start + size.data).await.map(drop)
    }
}

/// Returns `range` of a shard, verified, from the `records` that hold it.
pub async fn read(
    medium: &Medium,
    layout: &Layout,
    records: &[Record],
    range: Range<u32>,
) -> Result<Vec<Bytes>, DiskError> {
    // The part of a record's data that is wanted, and the whole checksum spans around it.
    let cut = |size: Size| {
        let [start, end] = [range.start, range.end].map(|offset| offset.saturating_sub(size.start).min(size.data));
        (start..end, start - start % CHECKSUM_SPAN_BYTES..end.next_multiple_of(CHECKSUM_SPAN_BYTES).min(size.data))
    };
    let spans_of = |record: &Record| {
        let (header, (_, checked)) = (record.header_span(layout), cut(record.size(&layout.geometry)));
        let data = header.end + u64::from(checked.start)..header.end + u64::from(checked.end);
        [header, data]
    };
    let fetched = medium.read_spans(&records.iter().flat_map(spans_of).collect::<Vec<_>>()).await?;
    ballast_io::make_way(range.len()).await;
    let mut parts = Vec::with_capacity(records.len());
    for (record, [header, data]) in records.iter().zip(fetched.as_chunks().0) {
        let size = record.size(&layout.geometry);
        let (wanted, checked) = cut(size);
        if !record.is_intact(size, header, checked.start, data) {
            return Err(DiskError::Corrupt);
        }
        if !wanted.is_empty() {
            parts.push(data.slice((wanted.start - checked.start) as usize..(wanted.end - checked.start) as usize));
        }
    }
    Ok(parts)
}
