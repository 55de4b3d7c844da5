//! The sizes chosen at format time, and where they put everything on the device.
//!
//! ```text
//! | superblock | checkpoint | journal | extent 0 | extent 1 | ... | journal | checkpoint | superblock |
//! ```
//!
//! The two copies of each structure lie at opposite ends, so that no one stretch of damage takes both.

use crate::{Problem, index::MAX_PAGE_ENTRIES};
use ballast_io::BLOCK_BYTES;
use serde::{Deserialize, Serialize};

pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;
/// A piece's number is one byte.
pub(crate) const MAX_PIECES: usize = 256;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// The extent table is held in memory and written whole by each checkpoint. Beyond this count, extents grow.
const USUAL_MAX_EXTENTS: u64 = 1 << 17;
const MAX_EXTENTS: u64 = 1 << 20;
const MIN_EXTENTS: u64 = 12;
/// Upper limits on the encoding of a checkpoint.
const CHECKPOINT_BYTES_PER_EXTENT: u64 = 11;
const CHECKPOINT_FIXED_BYTES: u64 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// The unit in which space is reclaimed.
    pub extent_bytes: u32,
    /// A longer shard is cut into pieces, one record each, so that it may span extents.
    pub piece_bytes: u32,
    /// The length of each copy of the journal, which caps the work of a restart.
    pub journal_blocks: u32,
    /// The most entries in a page of the index.
    pub page_entries: u32,
}

impl Geometry {
    pub fn for_size(size_bytes: u64) -> Self {
        if size_bytes < 48 * MIB {
            return Self::tiny();
        }
        let usual = (1 << (size_bytes / 192).ilog2()).clamp(MIB, 256 * MIB);
        let extent_bytes = usual.max((size_bytes / USUAL_MAX_EXTENTS).next_power_of_two()).min(1024 * MIB);
        Self {
            extent_bytes: extent_bytes as u32,
            piece_bytes: (extent_bytes / 32).clamp((extent_bytes / 16).min(256 * KIB), 8 * MIB) as u32,
            journal_blocks: (size_bytes / 256 / BLOCK).clamp(64, 4096) as u32,
            page_entries: MAX_PAGE_ENTRIES,
        }
    }

    /// For simulated disks of 2 MiB and more, on which compaction and checkpoints should happen all the time.
    pub fn tiny() -> Self {
        Self { extent_bytes: 128 << 10, piece_bytes: 16 << 10, journal_blocks: 64, page_entries: MAX_PAGE_ENTRIES }
    }

    /// 16 MiB on every disk of 48 MiB or more, and 4 MiB with the tiny geometry.
    pub fn max_shard_bytes(&self) -> u32 {
        (u64::from(self.piece_bytes) * MAX_PIECES as u64).min(16 * MIB) as u32
    }

    fn check(&self) -> Result<(), &'static str> {
        let (extent, piece) = (u64::from(self.extent_bytes), u64::from(self.piece_bytes));
        if !extent.is_power_of_two() || !(64 * KIB..=1024 * MIB).contains(&extent) {
            Err("an extent is a power of two from 64 KiB to 1 GiB")
        } else if !piece.is_power_of_two() || !(BLOCK..=(extent / 8).min(8 * MIB)).contains(&piece) {
            Err("a piece is a power of two from 4 KiB to 8 MiB, and at most an eighth of an extent")
        } else if !(64..=16_384).contains(&self.journal_blocks) {
            Err("the journal has 64 to 16,384 blocks")
        } else if !(8..=MAX_PAGE_ENTRIES).contains(&self.page_entries) {
            Err("an index page has 8 to 127 entries")
        } else {
            Ok(())
        }
    }
}

/// One of the two copies of a superblock, checkpoint, journal or index page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Front,
    Back,
}

pub(crate) const SIDES: [Side; 2] = [Side::Front, Side::Back];

/// A geometry applied to a device.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub geometry: Geometry,
    pub extents: u32,
    pub checkpoint_bytes: u64,
    /// Drawn at format time and mixed into checksums, so that nothing left by an earlier format is believed.
    pub salt: u32,
    size_bytes: u64,
}

impl Layout {
    pub fn new(geometry: Geometry, size_bytes: u64, salt: u32) -> Result<Self, Problem> {
        geometry.check().map_err(Problem::BadGeometry)?;
        let extent_bytes = u64::from(geometry.extent_bytes);
        let table_bytes = (size_bytes / extent_bytes).min(MAX_EXTENTS) * CHECKPOINT_BYTES_PER_EXTENT;
        let checkpoint_bytes = (CHECKPOINT_FIXED_BYTES + table_bytes).next_multiple_of(BLOCK);
        let mut layout = Self { geometry, extents: 0, checkpoint_bytes, salt, size_bytes };
        let extents = size_bytes.saturating_sub(2 * layout.extent_offset(0)) / extent_bytes;
        if extents < MIN_EXTENTS {
            return Err(Problem::TooSmall { size_bytes });
        }
        if extents > MAX_EXTENTS {
            return Err(Problem::BadGeometry("it gives more than a million extents"));
        }
        layout.extents = extents as u32;
        Ok(layout)
    }

    fn mirrored(&self, side: Side, from_edge: u64, len: u64) -> u64 {
        match side {
            Side::Front => from_edge,
            Side::Back => self.size_bytes - from_edge - len,
        }
    }

    pub fn superblock_offset(&self, side: Side) -> u64 {
        self.mirrored(side, 0, BLOCK)
    }

    pub fn checkpoint_offset(&self, side: Side) -> u64 {
        self.mirrored(side, BLOCK, self.checkpoint_bytes)
    }

    pub fn journal_offset(&self, side: Side) -> u64 {
        self.mirrored(side, BLOCK + self.checkpoint_bytes, self.journal_bytes())
    }

    pub fn journal_bytes(&self) -> u64 {
        u64::from(self.geometry.journal_blocks) * BLOCK
    }

    pub fn extent_offset(&self, extent: u32) -> u64 {
        BLOCK + self.checkpoint_bytes + self.journal_bytes() + u64::from(extent) * u64::from(self.geometry.extent_bytes)
    }

    /// An extent of the index holds each page twice, once in each half.
    pub fn pages_per_extent(&self) -> u32 {
        self.geometry.extent_bytes / (2 * BLOCK as u32)
    }

    pub fn page_offset(&self, side: Side, extent: u32, page: u32) -> u64 {
        let half = if side == Side::Front { 0 } else { self.pages_per_extent() };
        self.extent_offset(extent) + (u64::from(half) + u64::from(page)) * BLOCK
    }
}
