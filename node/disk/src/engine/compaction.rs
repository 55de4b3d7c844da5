//! Compaction: when free extents run low, the live records of the emptiest extent are moved through the ordinary
//! commit, and a checkpoint then frees it.

use super::{
    Engine, Room,
    batch::{Edit, Lane},
};
use crate::{
    DiskError,
    geometry::MAX_PIECES,
    index::entry,
    record::{NewRecord, Record},
};
use bytes::Bytes;
use std::{
    collections::{BTreeMap, btree_map::Entry},
    rc::Rc,
    time::Duration,
};

/// One step moves records until it has this much.
const STEP_BYTES: u32 = 2 << 20;
/// A round gives an extent up after so many failures, and gives up altogether after so many in all.
const FAILURES_PER_EXTENT: usize = 3;
const FAILURES_PER_ROUND: usize = 24;

impl Engine {
    pub(super) async fn compact_forever(self: Rc<Self>) {
        while self.compact_while_useful().await.is_ok() {
            if self.room.get() == Room::Wanted {
                self.room.set(Room::Exhausted);
                self.wake_commits.notify(1);
            }
            self.wake_compaction.listen().await;
        }
    }

    /// Fails only with the disk.
    async fn compact_while_useful(&self) -> Result<(), DiskError> {
        let mut failures = Vec::new();
        while failures.len() < FAILURES_PER_ROUND
            && (self.room.get() == Room::Wanted || self.space.borrow().is_running_low())
        {
            self.shared.check_working()?;
            if self.checkpoints.is_under_way() {
                self.await_current_checkpoint().await?;
            }
            if self.space.borrow().checkpoint_would_free() {
                self.checkpoint().await?;
            } else if let Some(extent) = self.choose_extent(&failures) {
                if let Err(error) = self.evacuate(extent).await {
                    tracing::debug!(device = self.shared.device.name(), extent, %error, "cannot compact an extent");
                    failures.push(extent);
                }
            } else if !self.checkpoints.is_under_way() {
                break;
            }
        }
        Ok(())
    }

    /// Until a put waits, only extents that are at most half live are worth the copying.
    fn choose_extent(&self, failures: &[u32]) -> Option<u32> {
        let most = self.shared.layout.max_compactable_bytes();
        let max_live_bytes = if self.room.get() == Room::Wanted { most } else { most / 2 };
        let eligible = |extent| failures.iter().filter(|failed| **failed == extent).count() < FAILURES_PER_EXTENT;
        self.space.borrow().emptiest(max_live_bytes, eligible)
    }

    async fn evacuate(&self, extent: u32) -> Result<(), DiskError> {
        let generation = self.shared.generation(extent);
        loop {
            let records = self.first_records_in(extent).await?;
            // Deletes may empty the extent meanwhile, and it may even be filled again.
            if self.shared.generation(extent) != generation {
                return Ok(());
            }
            if records.is_empty() {
                let space = self.space.borrow();
                let now = space.table().extents[extent as usize];
                return if now.live == 0 { Ok(()) } else { Err(DiskError::Corrupt) };
            }
            self.move_records(extent, generation, records).await?;
        }
    }

    async fn first_records_in(&self, extent: u32) -> Result<Vec<Record>, DiskError> {
        let mut records = self.index.scan(entry::in_extent(extent, 0), MAX_PIECES, Some).await?;
        let mut bytes = 0;
        records.retain(|record| {
            let has_room = bytes < STEP_BYTES;
            bytes = bytes.saturating_add(record.size(&self.shared.layout.geometry).charge());
            has_room
        });
        Ok(records)
    }

    /// If one read of them all fails, each is read alone, and those that a bad sector hides are left out.
    async fn read_records(&self, records: Vec<Record>) -> Result<Vec<(Record, Bytes)>, DiskError> {
        let spans: Vec<_> = records.iter().map(|record| record.span(&self.shared.layout)).collect();
        let error = match self.shared.medium.read_spans(&spans).await {
            Ok(contents) => return Ok(records.into_iter().zip(contents).collect()),
            Err(error) => error,
        };
        let mut readable = Vec::new();
        for (record, span) in records.into_iter().zip(spans) {
            readable.extend(
                self.shared.medium.read_spans(&[span]).await.into_iter().flatten().map(|bytes| (record, bytes)),
            );
        }
        if readable.is_empty() { Err(error) } else { Ok(readable) }
    }

    /// Records move byte for byte with the checksums that they were written with, so a rotten one stays detectable.
    async fn move_records(&self, extent: u32, generation: u32, records: Vec<Record>) -> Result<(), DiskError> {
        let layout = &self.shared.layout;
        let (count, readable) = (records.len(), self.read_records(records).await?);
        // Waiting for a claim could deadlock with a put that waits for room.
        let mut claims = BTreeMap::new();
        for shard in readable.iter().map(|(record, _)| record.piece.shard) {
            if let Entry::Vacant(vacant) = claims.entry(shard) {
                self.claims.try_take(shard).map(|claim| vacant.insert(claim));
            }
        }
        let live = self.index.scan(entry::in_extent(extent, 0), count, |record| Some(record.slot.offset)).await?;
        let movable = readable.into_iter().filter(|(record, _)| {
            claims.contains_key(&record.piece.shard) && live.binary_search(&record.slot.offset).is_ok()
        });
        let edits: Vec<_> = movable
            .map(|(record, mut data)| {
                let parts = vec![data.split_to(record.size(&layout.geometry).header as usize), data];
                Edit::Move(record.slot, NewRecord { piece: record.piece, shape: record.slot.shape, parts })
            })
            .collect();
        if edits.is_empty() || self.shared.generation(extent) != generation {
            drop(claims);
            ballast_io::sleep(Duration::from_millis(1)).await;
            return self.shared.check_working();
        }
        self.submit(Lane::Reclaim, edits, claims.into_values().collect()).await.map(drop)
    }
}
