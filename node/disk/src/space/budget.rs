//! The arithmetic that keeps a full disk working.
//!
//! Two promises rest on it. A checkpoint always has room, because records never take the extents that the index
//! could need. And a put that fits the capacity can always be placed, because the capacity counts each extent only
//! up to the fill at which compacting it still gains space.

use crate::{
    MAX_OWNER_BYTES,
    geometry::{BLOCK, Layout},
    record::Shape,
};

/// Each level of the index may end in one page that is less than half full.
const EDGE_PAGES: u64 = 8;
/// For each page that it needs, the index may hold two in older extents, one from the last checkpoint and one from
/// the checkpoint being written.
const HELD_PER_PAGE: u64 = 4;
/// Extents that the index may hold partly filled.
const INDEX_ROUNDING_EXTENTS: u64 = 3;
/// The extent being filled, and the last one of a put that spans several.
const DATA_ROUNDING_EXTENTS: u64 = 2;

impl Layout {
    /// Free extents that only compaction may take.
    pub fn reserve_extents(&self) -> u64 {
        2 + (u64::from(self.extents) / 512).min(6)
    }

    /// Moving this many live bytes takes less than an extent, whatever is lost to padding and at an extent's end.
    pub fn max_compactable_bytes(&self) -> u32 {
        let geometry = &self.geometry;
        let largest = Shape { shard_bytes: geometry.piece_bytes, owner_bytes: MAX_OWNER_BYTES as u16 };
        geometry.extent_bytes - largest.size(geometry, 0).charge() - geometry.extent_bytes / 32 - 2 * BLOCK as u32
    }

    pub fn capacity_bytes(&self) -> u64 {
        let edges = (HELD_PER_PAGE * (EDGE_PAGES + 1)).div_ceil(self.pages_per_extent().into());
        let set_aside = self.reserve_extents() + DATA_ROUNDING_EXTENTS + INDEX_ROUNDING_EXTENTS + edges;
        u64::from(self.extents).saturating_sub(set_aside) * u64::from(self.max_compactable_bytes())
    }

    /// What `records` records count against the capacity for their share of the index.
    pub fn index_charge_bytes(&self, records: u64) -> u64 {
        records * (HELD_PER_PAGE * 2 * 2 * BLOCK).div_ceil(self.entries_per_page_at_worst())
    }

    /// Pages are at least half full. One entry less allows for the pages above the leaves.
    fn entries_per_page_at_worst(&self) -> u64 {
        u64::from(self.geometry.page_entries / 2 - 1)
    }

    /// The most pages in an index of `records` records, which have two entries each.
    fn max_index_pages(&self, records: u64) -> u64 {
        (2 * records).div_ceil(self.entries_per_page_at_worst()) + EDGE_PAGES
    }

    /// How many filled index extents a checkpoint may leave in place.
    pub fn max_kept_index_extents(&self, records: u64) -> u64 {
        2 * self.max_index_pages(records) / u64::from(self.pages_per_extent())
    }

    /// The most extents that one checkpoint takes.
    pub fn max_checkpoint_extents(&self, records: u64) -> u64 {
        self.max_index_pages(records).div_ceil(self.pages_per_extent().into())
    }

    /// The most extents that the index holds at any moment, while it has no more than `records` records.
    pub fn max_index_extents(&self, records: u64) -> u64 {
        HELD_PER_PAGE * self.max_index_pages(records) / u64::from(self.pages_per_extent()) + INDEX_ROUNDING_EXTENTS
    }
}
