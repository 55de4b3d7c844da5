//! From the metadata to the disks: whether each segment of the backup can still be read, and from where.

use super::{
    FindingKind, ReconcileError, Reconciler, Result, repoint,
    strays::{STRAYS, Stray},
};
use crate::{
    Placement, Scheme, Segment, SegmentAddress, SegmentKey, ShardRef,
    data::rope::Rope,
    logic::{
        tables::{GARBAGE, SEGMENTS, Table},
        upkeep::queue_damaged,
    },
    record::{Relic, Remains},
};
use ballast_meta::{LogicError, Txn};
use ballast_types::Format;
use futures::future::join_all;
use serde::{Deserialize, Serialize};

/// More than two of the widest stripes.
const MAX_STRAYS: usize = 64;

/// By piece: the worst that befell any of its segments, if anything did.
pub const VERDICTS: Table<Verdict> = Table::new(252);

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Verdict {
    Moved,
    InCloud,
    /// An absent disk, or shards that do not add up, may yet give its bytes.
    Unreadable,
    Erased(SegmentKey),
}

impl Format for Verdict {
    const NAME: &'static str = "a note of what became of a piece";
}

impl Verdict {
    pub fn kind(self) -> FindingKind {
        match self {
            Self::Moved => FindingKind::Moved,
            Self::InCloud => FindingKind::InCloud,
            Self::Unreadable => FindingKind::Unreadable,
            Self::Erased(_) => FindingKind::Erased,
        }
    }
}

impl Reconciler<'_> {
    pub(super) async fn judge_segments(&mut self) -> Result {
        for entry in self.draft.entries(SEGMENTS.number) {
            let entry = entry?;
            let (piece, end, segment) = Table::<Segment>::positioned(&entry)?;
            self.count_shards(segment.shards().count());
            self.judge(&SegmentAddress { row: entry.row.into(), key: SegmentKey { piece, end } }, segment).await?;
        }
        Ok(())
    }

    async fn judge(&self, address: &SegmentAddress, segment: Segment) -> Result {
        let (mut present, mut erased) = (Vec::new(), Vec::new());
        for shard in segment.shards() {
            let Some(disk) = self.disks.get(&shard.disk) else { continue };
            let is_there = disk.has(shard.id).await.map_err(|why| ReconcileError::Disk(shard.disk, why))?;
            if is_there { &mut present } else { &mut erased }.push(*shard);
        }
        let is_short = present.len() < segment.shards().count();
        if !is_short && !present.is_empty() {
            return Ok(());
        }
        let strays = self.strays_of(address)?;
        if !strays.is_empty()
            && let Some(moved) = self.follow_move(&segment, [&present[..], &strays].concat()).await
        {
            return Ok(self.draft.edit(&address.row, |txn| {
                SEGMENTS.put(txn, &address.row, &address.key.suffix(), &moved);
                note(txn, address, Some(Verdict::Moved), true)
            })?);
        }
        let verdict = if is_readable(&segment, |shard| present.contains(shard)) {
            None
        } else if segment.cloud.is_some() {
            Some(Verdict::InCloud)
        } else if !strays.is_empty() || is_readable(&segment, |shard| !erased.contains(shard)) {
            Some(Verdict::Unreadable)
        } else {
            Some(Verdict::Erased(address.key))
        };
        let wants_repair = is_short && !matches!(verdict, Some(Verdict::Erased(_)));
        Ok(self.draft.edit(&address.row, |txn| note(txn, address, verdict, wants_repair))?)
    }

    /// Leaves out what the backup has queued for erasure.
    fn strays_of(&self, SegmentAddress { row, key }: &SegmentAddress) -> Result<Vec<ShardRef>> {
        let (view, prefix, mut strays) = (self.draft.view(row)?, key.suffix(), Vec::new());
        for entry in view.scan_row(STRAYS.number, row, &prefix).take(MAX_STRAYS) {
            let entry = entry?;
            if !entry.suffix.starts_with(&prefix) {
                break;
            }
            strays.push(Stray::decode(&entry.value)?.0);
        }
        for garbage in GARBAGE.values(&view, row).take(if strays.is_empty() { 0 } else { usize::MAX }) {
            if let Remains::Relics(relics) = garbage?.remains {
                strays.retain(|shard| !relics.contains(&Relic::Shard(shard.disk, shard.id)));
            }
        }
        Ok(strays)
    }

    /// The segment as it lies among `shards`, if those that can be read give its bytes.
    async fn follow_move(&self, segment: &Segment, shards: Vec<ShardRef>) -> Option<Segment> {
        let read = async |shard: ShardRef| {
            Some((shard, Rope::from(self.disks.get(&shard.disk)?.read(shard.id).await.ok()?).into_contiguous()))
        };
        let found: Vec<_> = join_all(shards.into_iter().map(read)).await.into_iter().flatten().collect();
        let placements = repoint::placements(&self.codes, segment, &found);
        (!placements.is_empty()).then(|| Segment { placements, ..segment.clone() })
    }
}

fn is_readable(segment: &Segment, has: impl Fn(&ShardRef) -> bool) -> bool {
    let count = |placement: &Placement| placement.shards().iter().filter(|shard| has(shard)).count();
    segment.placements.iter().any(|placement| count(placement) >= Scheme::of(placement).needed())
}

fn note(
    txn: &mut Txn,
    address: &SegmentAddress,
    verdict: Option<Verdict>,
    wants_repair: bool,
) -> Result<(), LogicError> {
    let SegmentAddress { row, key } = address;
    if let Some(worst) = verdict.max(VERDICTS.get(txn, row, &key.piece.0)?) {
        VERDICTS.put(txn, row, &key.piece.0, &worst);
    }
    if wants_repair { queue_damaged(txn, address) } else { Ok(()) }
}
