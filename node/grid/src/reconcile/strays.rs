//! From the disks to the metadata: the shards that no segment of the backup refers to.

use super::{FindingKind, ReconcileError, Reconciler, Result};
use crate::{
    ContentId, Row, SegmentAddress, ShardRef,
    logic::tables::{GARBAGE, SEGMENTS, Table},
    record::{Garbage, Remains},
};
use ballast_disk::offline::Contents;
use ballast_meta::{LogicError, Txn};
use ballast_types::{DiskId, Format, Timestamp};
use serde::{Deserialize, Serialize};

const SHARDS_PER_STEP: usize = 1024;

/// By segment and then shard: shards of a segment that the backup has, and places elsewhere.
pub const STRAYS: Table<Stray> = Table::new(250);
/// By piece: what the backup has no commit of.
pub const LATER: Table<LaterWrite> = Table::new(251);

#[derive(Serialize, Deserialize)]
pub struct Stray(pub ShardRef);

impl Format for Stray {
    const NAME: &'static str = "a note of a moved shard";
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct LaterWrite {
    size_bytes: u64,
    written: Timestamp,
}

impl Format for LaterWrite {
    const NAME: &'static str = "a note of a later write";
}

impl Reconciler<'_> {
    /// A long write that was under way has segments in the backup. Whether it has any shard left shows later.
    pub(super) fn note_unfinished_writes(&self) -> Result {
        for entry in self.draft.entries(GARBAGE.number) {
            let entry = entry?;
            if let (piece, _, Garbage { remains: Remains::PendingPiece, .. }) = Table::positioned(&entry)? {
                let row = Row::from(entry.row);
                self.draft.edit(&row, |txn| note_later(txn, &row, piece, LaterWrite::default()))?;
            }
        }
        Ok(())
    }

    pub(super) async fn note_strays(&mut self, disk: DiskId, contents: &Contents) -> Result {
        let mut after = None;
        loop {
            let shards = contents.list(after, SHARDS_PER_STEP).await.map_err(|why| ReconcileError::Disk(disk, why))?;
            let Some((last, _)) = shards.last() else { return Ok(()) };
            after = Some(last.id);
            self.count_shards(shards.len());
            for (stored, hint) in shards {
                let owner = SegmentAddress::decode(&stored.owner).ok().filter(|owner| owner.row.bucket().is_some());
                let Some(address) = owner else {
                    self.totals.nameless_shards += 1;
                    continue;
                };
                self.totals.last_bucket = self.totals.last_bucket.max(address.row.bucket());
                let shard = ShardRef { disk, id: stored.id, hint };
                self.draft.edit(&address.row, |txn| note(txn, &address, shard, stored.written))?;
            }
        }
    }

    /// One finding for each key, however many times and in however many parts it was written.
    pub(super) fn report_later_writes(&mut self) -> Result {
        let mut entries = self.draft.entries(LATER.number).peekable();
        while let Some(first) = entries.next().transpose()? {
            let mut sum = LaterWrite::decode(&first.value)?;
            while let Some(next) = entries.next_if(|next| next.as_ref().is_ok_and(|next| next.row == first.row)) {
                let LaterWrite { size_bytes, written } = LaterWrite::decode(&next?.value)?;
                (sum.size_bytes, sum.written) = (sum.size_bytes.saturating_add(size_bytes), sum.written.max(written));
            }
            if sum.size_bytes > 0 {
                self.report(FindingKind::LaterWrite, &first.row.into(), None, sum.written, sum.size_bytes)?;
            }
        }
        Ok(())
    }
}

fn note(txn: &mut Txn, address: &SegmentAddress, shard: ShardRef, written: Timestamp) -> Result<(), LogicError> {
    let SegmentAddress { row, key } = address;
    let later = LaterWrite { size_bytes: key.end, written };
    if LATER.get(txn, row, &key.piece.0)?.is_some() {
        return note_later(txn, row, key.piece, later);
    }
    match SEGMENTS.get(txn, row, &key.suffix())? {
        Some(segment) if segment.refers_to(shard.disk, shard.id) => {}
        Some(_) => {
            let id = [&shard.disk.0.to_be_bytes()[..], &shard.id.blob.to_bytes(), &[shard.id.index]].concat();
            STRAYS.put(txn, row, &[&key.suffix()[..], &id].concat(), &Stray(shard));
        }
        // It was on its way out already.
        None if GARBAGE.entries_of(txn, row, key.piece, 0).next().transpose()?.is_some() => {}
        None => note_later(txn, row, key.piece, later)?,
    }
    Ok(())
}

fn note_later(txn: &mut Txn, row: &Row, piece: ContentId, seen: LaterWrite) -> Result<(), LogicError> {
    let known = LATER.get(txn, row, &piece.0)?.unwrap_or_default();
    let (size_bytes, written) = (known.size_bytes.max(seen.size_bytes), known.written.max(seen.written));
    LATER.put(txn, row, &piece.0, &LaterWrite { size_bytes, written });
    Ok(())
}
