//! An object's bytes: how they are cut, sealed and placed.

use super::{CloudCopy, Placed, Row};
use ballast_catalog::{LayoutId, Wrapped};
use ballast_disk::Hint;
use ballast_io as io;
use ballast_types::{DiskId, Format, ShardId};
use serde::{Deserialize, Serialize};
use std::{fmt, ops::Range, str::FromStr};

/// Names a piece (the bytes of one PUT or one part) or a multipart upload, within its row. Ids sort by age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ContentId(#[serde(with = "serde_bytes")] pub(crate) [u8; 16]);

impl ContentId {
    pub(crate) fn generate() -> Self {
        let random = (u128::from(io::random()) << 64 | u128::from(io::random())) >> 48;
        Self((u128::from(io::wall_clock().as_millis()) << 80 | random).to_be_bytes())
    }

    /// A metadata suffix that sorts by id and then by `position`.
    pub(crate) fn suffix(self, position: u64) -> [u8; 24] {
        let mut suffix = [0; 24];
        suffix[..16].copy_from_slice(&self.0);
        suffix[16..].copy_from_slice(&position.to_be_bytes());
        suffix
    }

    pub(crate) fn split_suffix(suffix: &[u8]) -> Option<(Self, u64)> {
        let (id, position) = suffix.split_first_chunk()?;
        Some((Self(*id), u64::from_be_bytes(position.try_into().ok()?)))
    }
}

impl fmt::Display for ContentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for ContentId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

/// Several versions of one key may share it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    /// The one piece, or the upload whose parts make the object.
    pub id: ContentId,
    /// Zero for one piece.
    pub parts: u16,
    pub encryption: Option<Encryption>,
    pub placed: Placed,
}

/// The object's own key, and what it is wrapped by.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encryption {
    /// By the cluster key. `requested` is false when only the cluster's default asked for it.
    Managed { key: Wrapped, requested: bool },
    /// By the customer's key, which is not stored.
    Customer { nonce: [u8; 12], key: Vec<u8> },
}

/// A segment is known by where it ends, so that one seek finds the segment that holds any offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentKey {
    pub piece: ContentId,
    /// In the piece's plain bytes.
    pub end: u64,
}

impl SegmentKey {
    pub(crate) fn suffix(self) -> [u8; 24] {
        self.piece.suffix(self.end)
    }

    /// Where a scan of a row starts, to go on after `key`.
    pub(crate) fn suffix_after(key: Option<Self>) -> [u8; 24] {
        key.map(|key| key.piece.suffix(key.end.saturating_add(1))).unwrap_or_default()
    }
}

/// Written on the disk with each shard, as its owner.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentAddress {
    pub row: Row,
    pub key: SegmentKey,
}

impl Format for SegmentAddress {
    const NAME: &'static str = "a shard's owner";
}

impl fmt::Display for SegmentAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, piece {} up to byte {}", self.row, self.key.piece, self.key.end)
    }
}

/// A few MiB of a piece. This record alone says where they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub plain_len: u32,
    /// After compression and encryption.
    pub stored_len: u32,
    /// Where each frame ends in the stored bytes. Empty unless the segment is compressed.
    pub frame_ends: Vec<u32>,
    /// Each holds all of the stored bytes. There is at least one, unless there is a copy in a cloud pool.
    pub placements: Vec<Placement>,
    /// What its placements should be.
    pub layout: LayoutId,
    pub cloud: Option<CloudCopy>,
}

impl Segment {
    pub fn shards(&self) -> impl Iterator<Item = &ShardRef> {
        self.placements.iter().flat_map(Placement::shards)
    }

    pub fn refers_to(&self, disk: DiskId, id: ShardId) -> bool {
        self.shards().any(|shard| shard.disk == disk && shard.id == id)
    }
}

impl Format for Segment {
    const NAME: &'static str = "a segment";
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Placement {
    Copies(Vec<ShardRef>),
    /// The first `data` shards are the stored bytes, cut in order into equal lengths; the rest are parity.
    Stripe {
        data: u8,
        shards: Vec<ShardRef>,
    },
}

impl Placement {
    pub fn shards(&self) -> &[ShardRef] {
        let (Self::Copies(shards) | Self::Stripe { shards, .. }) = self;
        shards
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardRef {
    pub disk: DiskId,
    pub id: ShardId,
    pub hint: Hint,
}

/// A segment, with its place in an object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub start: u64,
    pub key: SegmentKey,
    pub segment: Segment,
}

impl Extent {
    pub(crate) fn new(piece_start: u64, key: SegmentKey, segment: Segment) -> Self {
        Self { start: piece_start.saturating_add(key.end.saturating_sub(segment.plain_len.into())), key, segment }
    }

    pub fn span(&self) -> Range<u64> {
        self.start..self.start.saturating_add(self.segment.plain_len.into())
    }
}
