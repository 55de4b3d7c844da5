//! The segment table: how shards come to be referred to, move, and are looked up.

use super::{
    Command, Outcome, Query,
    fences::check_fences,
    garbage,
    tables::{GARBAGE, SEGMENTS, Table},
    upkeep::queue_interim,
};
use crate::{
    ContentId, Placement, Refusal, Row, Segment, SegmentAddress, SegmentKey,
    record::{Garbage, Remains},
};
use ballast_catalog::LayoutId;
use ballast_meta::{LogicError, Txn, View};
use serde::{Deserialize, Serialize};
use std::time::Duration;

const MAX_SEGMENTS_PER_SCAN: usize = 1024;

/// Bytes that are on the disks, on their way into the metadata.
#[derive(Clone, Serialize, Deserialize)]
pub struct NewPiece {
    pub id: ContentId,
    pub size: u64,
    pub layout: LayoutId,
    /// Whether earlier segments are known to have gone ahead, by `AttachSegments`.
    pub is_pending: bool,
    /// Each with its end offset.
    pub segments: Vec<(u64, Segment)>,
    /// The end offsets of those that are not in their final place.
    pub interim: Vec<u64>,
}

impl NewPiece {
    pub(super) fn check(&self, view: &View, row: &Row) -> Outcome<Checked<'_>> {
        check_fences(view, self.segments.iter().flat_map(|(_, segment)| segment.shards()))?;
        // The sender cannot know whether an attachment whose answer was lost has landed, so the queue is always asked.
        match GARBAGE.get(view, row, &self.id.suffix(0))? {
            Some(Garbage { remains: Remains::PendingPiece, .. }) => Ok(Checked { piece: self, is_pending: true }),
            None if !self.is_pending => Ok(Checked { piece: self, is_pending: false }),
            _ => Err(Refusal::Condemned.into()),
        }
    }

    /// A segment that is there already may have been moved since, and is left as it is.
    pub(super) fn write_segments(&self, txn: &mut Txn, row: &Row, may_exist: bool) -> Result<(), LogicError> {
        for (end, segment) in &self.segments {
            let suffix = self.id.suffix(*end);
            if !may_exist || txn.get(SEGMENTS.number, row, &suffix)?.is_none() {
                SEGMENTS.put(txn, row, &suffix, segment);
                if self.interim.contains(end) {
                    queue_interim(txn, row, SegmentKey { piece: self.id, end: *end });
                }
            }
        }
        Ok(())
    }
}

pub(super) struct Checked<'a> {
    piece: &'a NewPiece,
    is_pending: bool,
}

impl Checked<'_> {
    /// From here on the caller's record refers to the piece.
    pub fn commit(self, txn: &mut Txn, row: &Row) -> Result<(), LogicError> {
        if self.is_pending {
            GARBAGE.delete(txn, row, &self.piece.id.suffix(0));
        }
        self.piece.write_segments(txn, row, self.is_pending)
    }
}

/// Records the segments of a long write as it goes, and keeps them from collection for `lease` more.
///
/// It may be sent again when its answer is lost, and a late copy may arrive even after the piece's commit.
#[derive(Serialize, Deserialize)]
pub struct AttachSegments {
    pub piece: NewPiece,
    pub lease: Duration,
}

impl Command for AttachSegments {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        let Self { piece, lease } = self;
        let is_pending = piece.check(txn, row)?.is_pending;
        // Segments with no pending entry belong to a piece that is committed, or is being collected.
        if !is_pending && SEGMENTS.entries_of(txn, row, piece.id, 0).next().transpose()?.is_some() {
            return Err(Refusal::Condemned.into());
        }
        piece.write_segments(txn, row, is_pending)?;
        let entry = Garbage { due: txn.time() + lease, remains: Remains::PendingPiece };
        GARBAGE.put(txn, row, &piece.id.suffix(0), &entry);
        Ok(())
    }
}

/// Points a segment at new shards, and queues for removal those that it no longer refers to.
#[derive(Serialize, Deserialize)]
pub struct ReplacePlacements {
    pub key: SegmentKey,
    /// That the new placements were chosen for.
    pub layout: LayoutId,
    pub old: Vec<Placement>,
    pub new: Vec<Placement>,
    pub garbage_id: ContentId,
}

impl Command for ReplacePlacements {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        let found = SEGMENTS.get(txn, row, &self.key.suffix())?;
        let old = found
            .filter(|segment| segment.placements == self.old && segment.layout == self.layout)
            .ok_or(Refusal::Changed)?;
        let new = Segment { placements: self.new, ..old.clone() };
        check_fences(txn, new.shards().filter(|shard| !old.refers_to(shard.disk, shard.id)))?;
        Ok(replace(txn, row, self.key, &old, &new, self.garbage_id)?)
    }
}

/// The one way in which a stored segment changes. It never leaves one with nowhere to be read from.
pub(super) fn replace(
    txn: &mut Txn,
    row: &Row,
    key: SegmentKey,
    old: &Segment,
    new: &Segment,
    garbage_id: ContentId,
) -> Result<(), Refusal> {
    let kept: Vec<_> = new.relics().collect();
    if kept.is_empty() {
        return Err(Refusal::Changed);
    }
    SEGMENTS.put(txn, row, &key.suffix(), new);
    let retired: Vec<_> = old.relics().filter(|relic| !kept.contains(relic)).collect();
    if !retired.is_empty() {
        garbage::enqueue(txn, row, garbage_id, Remains::Relics(retired));
    }
    Ok(())
}

/// Looks up sorted addresses, and replies for as many of the first as lie in this range.
#[derive(Serialize, Deserialize)]
pub struct FindSegments(pub Vec<SegmentAddress>);

impl Query for FindSegments {
    type Reply = Vec<Option<Segment>>;

    fn run(self, view: &View, _: &Row) -> Outcome<Self::Reply> {
        let here = self.0.iter().take_while(|address| view.bounds().contains(&address.row));
        Ok(here.map(|address| SEGMENTS.get(view, &address.row, &address.key.suffix())).collect::<Result<_, _>>()?)
    }
}

#[derive(Serialize, Deserialize)]
pub struct SegmentPage {
    pub segments: Vec<(SegmentAddress, Segment)>,
    /// Where the scan goes on: after the last segment here, or at the start of the next range. `None` at the end of
    /// the last range.
    pub next: Option<(Row, Option<SegmentKey>)>,
}

/// Replies with this range's next segments from the row on, or from just after `after` in that row.
#[derive(Serialize, Deserialize)]
pub struct ScanSegments {
    pub after: Option<SegmentKey>,
}

impl Query for ScanSegments {
    type Reply = SegmentPage;

    fn run(self, view: &View, row: &Row) -> Outcome<SegmentPage> {
        let from = SegmentKey::suffix_after(self.after);
        let mut segments = Vec::new();
        for entry in view.scan(SEGMENTS.number, (row, &from)).take(MAX_SEGMENTS_PER_SCAN) {
            let entry = entry?;
            let (piece, end, segment) = Table::positioned(&entry)?;
            segments.push((SegmentAddress { row: entry.row.into(), key: SegmentKey { piece, end } }, segment));
        }
        let next = match segments.get(MAX_SEGMENTS_PER_SCAN - 1) {
            Some((last, _)) => Some((last.row.clone(), Some(last.key))),
            None => view.bounds().end.as_deref().map(|end| (end.into(), None)),
        };
        Ok(SegmentPage { segments, next })
    }
}
