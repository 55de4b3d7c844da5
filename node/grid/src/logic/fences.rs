//! Fences: how shards are ruled out for good.
//!
//! A shard that no segment refers to may belong to a write still in flight. `Condemn` settles it: it raises a fence
//! for the shard's writer, and no blob at or below a fence can enter a segment again. So erasing an orphan is safe
//! whatever any clock says.

use super::{
    Command, Outcome,
    tables::{FENCES, Number, SEGMENTS},
};
use crate::{Refusal, Row, SegmentKey, ShardRef};
use ballast_meta::{LogicError, Txn, View};
use ballast_types::{BlobId, DiskId, ShardId};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

fn fence_row(view: &View) -> Row {
    view.bounds().start.as_slice().into()
}

fn is_condemned(view: &View, blob: BlobId) -> Result<bool, LogicError> {
    Ok(FENCES.get(view, &fence_row(view), &blob.writer.to_be_bytes())?.is_some_and(|fence| blob.serial <= fence.0))
}

pub(super) fn check_fences<'a>(view: &View, shards: impl Iterator<Item = &'a ShardRef>) -> Outcome<()> {
    for blob in shards.map(|shard| shard.id.blob).collect::<BTreeSet<_>>() {
        if is_condemned(view, blob)? {
            return Err(Refusal::Condemned.into());
        }
    }
    Ok(())
}

/// Both halves of a split keep every fence.
pub fn split(txn: &mut Txn, at_row: &Row) -> Result<(), LogicError> {
    let fences = txn.scan_row(FENCES.number, &fence_row(txn), &[]).collect::<Result<Vec<_>, _>>()?;
    fences.into_iter().for_each(|fence| txn.put(FENCES.number, at_row, &fence.suffix, fence.value));
    Ok(())
}

/// Bars the blob, and its writer's older ones, from entering this range's segments.
pub(super) fn raise_fence(txn: &mut Txn, blob: BlobId) -> Result<(), LogicError> {
    if !is_condemned(txn, blob)? {
        let row = fence_row(txn);
        FENCES.put(txn, &row, &blob.writer.to_be_bytes(), &Number(blob.serial));
    }
    Ok(())
}

/// Replies true if the shard is an orphan, and now always will be.
#[derive(Serialize, Deserialize)]
pub struct Condemn {
    pub key: SegmentKey,
    pub disk: DiskId,
    pub shard: ShardId,
}

impl Command for Condemn {
    type Reply = bool;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<bool> {
        let segment = SEGMENTS.get(txn, row, &self.key.suffix())?;
        if segment.is_some_and(|segment| segment.refers_to(self.disk, self.shard)) {
            return Ok(false);
        }
        raise_fence(txn, self.shard.blob)?;
        Ok(true)
    }
}

/// For shards whose owner is not known. Replies with the next range.
#[derive(Serialize, Deserialize)]
pub struct FenceBlobs(pub BTreeSet<BlobId>);

impl Command for FenceBlobs {
    type Reply = Option<Row>;

    fn apply(self, txn: &mut Txn, _: &Row) -> Outcome<Option<Row>> {
        self.0.into_iter().try_for_each(|blob| raise_fence(txn, blob))?;
        Ok(txn.bounds().end.as_deref().map(Row::from))
    }
}
