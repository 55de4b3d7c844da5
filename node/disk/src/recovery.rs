//! Working out a disk's state from what is on it: the checkpoint, then the journal, then the last batch's records.
//!
//! [`Recovered::read`] only reads, so the offline tools share it. Its work is capped by the geometry.

use crate::{
    DiskError, Problem,
    checkpoint::Checkpoint,
    geometry::Layout,
    index::Index,
    journal::{self, Change, Frame, Journal, Write},
    medium::Medium,
    probe::find_superblock,
    space::Space,
    superblock::Superblock,
};
use ballast_io::Device;
use ballast_types::ShardId;
use futures::{StreamExt, stream};
use std::{collections::BTreeSet, io};

pub struct Recovered {
    pub superblock: Superblock,
    pub layout: Layout,
    pub checkpoint_number: u64,
    pub journal: Journal,
    pub space: Space,
    pub index: Index,
    pub replayed_frames: usize,
    /// Shards of the last batch that did not reach the disk whole.
    pub torn: Vec<ShardId>,
    /// Copies of the superblock, checkpoint and journal that are spoiled or behind, and their right contents.
    pub repairs: Vec<Write>,
    /// Records the verdict on the last batch, if that needed one.
    verdict: Option<Frame>,
}

impl Recovered {
    pub async fn read(medium: &Medium, cache_bytes: usize) -> Result<Self, Problem> {
        let superblock = find_superblock(medium).await?;
        if superblock.size_bytes > medium.size_bytes() {
            let (then, now) = (superblock.size_bytes, medium.size_bytes());
            return Err(Problem::Damaged(format!("it was formatted at {then} bytes, and has shrunk to {now}")));
        }
        let layout = superblock.layout()?;
        let (checkpoint, stale_checkpoint) = Checkpoint::read(medium, &layout).await?;
        let replay = journal::replay(medium, &layout, checkpoint.last_frame).await?;
        let spoiled_superblocks = superblock.spoiled_sides(medium, &layout).await.into_iter();
        let repairs = spoiled_superblocks.map(|side| (layout.superblock_offset(side), vec![superblock.sealed()]));
        let mut recovered = Self {
            superblock,
            layout,
            checkpoint_number: checkpoint.number,
            journal: replay.journal,
            space: Space::new(layout, checkpoint.table)?,
            index: Index::new(medium.clone(), layout, checkpoint.root, cache_bytes),
            replayed_frames: replay.frames.len(),
            torn: Vec::new(),
            repairs: repairs.chain(stale_checkpoint).chain(replay.repairs).collect(),
            verdict: None,
        };
        replay.frames.iter().try_for_each(|frame| recovered.apply(frame))?;
        if let Some(last) = replay.frames.last().filter(|frame| frame.wrote_up_to.is_some()) {
            let verdict = Frame { changes: undo_torn(medium, &layout, &last.changes).await, wrote_up_to: None };
            recovered.apply(&verdict)?;
            let dropped = verdict.changes.iter().filter(|change| change.new.is_none() && change.piece.number == 0);
            recovered.torn = dropped.map(|change| change.piece.shard).collect();
            recovered.verdict = Some(verdict);
        }
        Ok(recovered)
    }

    fn apply(&mut self, frame: &Frame) -> Result<(), Problem> {
        let contradiction = || Problem::Damaged("its journal contradicts its checkpoint".into());
        for change in &frame.changes {
            let inside =
                change.old_record().iter().chain(&change.new_record()).all(|record| record.is_inside(&self.layout));
            inside.then(|| self.space.apply(change)).flatten().ok_or_else(contradiction)?;
            self.index.apply(change);
        }
        frame.wrote_up_to.map_or(Some(()), |head| self.space.resume_at(head)).ok_or_else(contradiction)
    }

    /// Makes the device say what recovery concluded, so that a later recovery cannot conclude otherwise.
    pub async fn settle(&mut self, device: &Device) -> io::Result<()> {
        let repairs = std::mem::take(&mut self.repairs);
        // The verdict is a frame after the mended ones, so it must not be durable before them.
        for writes in [repairs, self.verdict.take().map(|frame| self.journal.append(&frame)).unwrap_or_default()] {
            if !writes.is_empty() {
                journal::write_and_flush(device, writes).await?;
            }
        }
        Ok(())
    }
}

/// Returns the changes that take back the torn part of a batch.
///
/// | change | its new record | verdict |
/// |---|---|---|
/// | any | intact | stands |
/// | move | corrupt or unreadable | undone: the old record is still there |
/// | put | corrupt | undone, with the shard's other pieces |
/// | put | unreadable | stands: it may have been acknowledged |
async fn undo_torn(medium: &Medium, layout: &Layout, changes: &[Change]) -> Vec<Change> {
    let checks = changes.iter().map(async |change| match change.new_record() {
        Some(record) => (change, record.verify(medium, layout).await),
        None => (change, Ok(())),
    });
    let checked: Vec<_> = stream::iter(checks).buffered(16).collect().await;
    let torn_puts =
        checked.iter().filter(|(change, outcome)| change.old.is_none() && *outcome == Err(DiskError::Corrupt));
    let torn_shards: BTreeSet<ShardId> = torn_puts.map(|(change, _)| change.piece.shard).collect();
    let torn = checked.iter().filter(|(change, outcome)| {
        outcome.is_err() && change.old.is_some() || torn_shards.contains(&change.piece.shard)
    });
    torn.map(|(change, _)| change.undone()).collect()
}
