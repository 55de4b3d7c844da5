//! The steps of an ILM move, and the state of restores.
//!
//! A move adds before it takes away, and the object's record changes in between. Each step names its move, so the
//! steps of one that another has overtaken are refused.

use super::{
    Command, Outcome, Query, Stop, garbage, history, replication, segments,
    tables::{CURRENT, GARBAGE, HISTORY, RESTORES, SEGMENTS, SHARES},
};
use crate::{
    CloudCopy, ContentId, Placed, Refusal, Restore, Row, Segment, SegmentKey, Tiering, Version, VersionId,
    record::{Garbage, Relic, Remains},
};
use ballast_catalog::{EndpointId, LayoutId};
use ballast_meta::{LogicError, Txn, View};
use ballast_types::{Format, Timestamp};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Well beyond the time that an upload and its retries may take, so that none lands after its erasure.
const CLOUD_UPLOAD_LEASE: Duration = Duration::from_secs(15 * 60);
const MAX_RESTORES_PER_REPLY: usize = 64;

/// Some content, by a version that has it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Holding {
    pub id: VersionId,
    pub content: ContentId,
}

impl Holding {
    fn placed_in(self, version: &Version) -> Option<Placed> {
        version.content.as_ref().filter(|content| content.id == self.content).map(|content| content.placed)
    }

    /// Every version that has the content. Only shared content, or a version that has gone, costs a search.
    fn holders(self, view: &View, row: &Row) -> Result<Vec<Version>, LogicError> {
        let named = history::find(view, row, Some(self.id))?.filter(|version| self.placed_in(version).is_some());
        if named.is_some() && SHARES.get(view, row, &self.content.0)?.is_none() {
            return Ok(named.into_iter().collect());
        }
        let versions = CURRENT.values(view, row).chain(HISTORY.values(view, row));
        versions.filter(|version| !version.as_ref().is_ok_and(|version| self.placed_in(version).is_none())).collect()
    }

    fn change(self, txn: &mut Txn, row: &Row, change: impl FnOnce(Placed) -> Result<Placed, Refusal>) -> Outcome<()> {
        let holders = self.holders(txn, row)?;
        let placed = change(holders.first().and_then(|version| self.placed_in(version)).ok_or(Refusal::Changed)?)?;
        for mut version in holders {
            version.content.iter_mut().for_each(|content| content.placed = placed);
            history::rewrite(txn, row, &version);
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Move {
    pub holding: Holding,
    pub attempt: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Step {
    /// Takes over from any other move, if the content is still as the mover saw it.
    Begin {
        seen: Placed,
        as_of: Timestamp,
    },
    InPool {
        pool: EndpointId,
        is_archive: bool,
        has_local_copy: bool,
    },
    OutOfPool,
    Finish(LayoutId),
}

#[derive(Serialize, Deserialize)]
pub struct Reposition(pub Move, pub Step);

impl Command for Reposition {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        let (Self(Move { holding, attempt }, step), now) = (self, txn.time());
        if let Step::InPool { is_archive: true, has_local_copy: false, .. } = step {
            holding.holders(txn, row)?.iter().try_for_each(|version| replication::check_sent(txn, row, version))?;
        }
        holding.change(txn, row, |placed| match step {
            Step::Begin { seen, as_of } if placed == seen => {
                Ok(Placed { moving: Some(attempt), as_of: as_of.max(placed.as_of), ..placed })
            }
            Step::Begin { .. } => Err(Refusal::Changed),
            _ if placed.moving != Some(attempt) => Err(Refusal::Changed),
            Step::InPool { pool, is_archive, has_local_copy } => {
                let old = placed.tiering.filter(|old| old.pool == pool);
                let since =
                    old.filter(|old| old.has_local_copy == has_local_copy).map_or(now, |old| old.since.min(now));
                let restore = old.and_then(|old| old.restore);
                Ok(Placed { tiering: Some(Tiering { pool, is_archive, has_local_copy, since, restore }), ..placed })
            }
            Step::OutOfPool => Ok(Placed { tiering: None, ..placed }),
            Step::Finish(layout) => Ok(Placed { layout, moving: None, ..placed }),
        })
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum SegmentChange {
    /// To one with placements, which the mover then makes.
    SetLayout(LayoutId),
    /// Comes before the upload, so that a copy whose mover dies is erased.
    AnnounceCloudCopy(CloudCopy),
    AddCloudCopy(CloudCopy),
    DropCloudCopy,
    /// To a layout with no placements.
    DropPlacements(LayoutId),
}

/// Replies with the segment as it then is.
#[derive(Serialize, Deserialize)]
pub struct ChangeSegment {
    pub within: Move,
    pub key: SegmentKey,
    pub change: SegmentChange,
    pub garbage_id: ContentId,
}

fn announcement(copy: CloudCopy) -> [u8; 24] {
    ContentId(copy.blob.to_bytes()).suffix(0)
}

impl Command for ChangeSegment {
    type Reply = Segment;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<Segment> {
        let outcome = self.carry_out(txn, row);
        if let (SegmentChange::AddCloudCopy(copy), Err(Stop::Refused(_))) = (self.change, &outcome)
            && SEGMENTS.get(txn, row, &self.key.suffix())?.is_none_or(|segment| segment.cloud != Some(copy))
        {
            // The copy has landed, perhaps after its lease ran out and it was erased in vain. Nothing can come to
            // refer to it now. Its old entry may be about to be settled, so it gets a new one.
            GARBAGE.delete(txn, row, &announcement(copy));
            garbage::enqueue(txn, row, self.garbage_id, Remains::Relics(vec![Relic::Cloud(copy)]));
        }
        outcome
    }
}

impl ChangeSegment {
    fn carry_out(&self, txn: &mut Txn, row: &Row) -> Outcome<Segment> {
        let Move { holding, attempt } = self.within;
        let placed = history::find(txn, row, Some(holding.id))?.and_then(|version| holding.placed_in(&version));
        let placed = placed.filter(|placed| placed.moving == Some(attempt)).ok_or(Refusal::Changed)?;
        let old = SEGMENTS.get(txn, row, &self.key.suffix())?.ok_or(Refusal::Changed)?;
        let new = match self.change {
            SegmentChange::SetLayout(layout) => Segment { layout, ..old.clone() },
            SegmentChange::AnnounceCloudCopy(copy) => {
                let entry = Garbage { due: txn.time() + CLOUD_UPLOAD_LEASE, remains: Remains::PendingCloudCopy(copy) };
                GARBAGE.put(txn, row, &announcement(copy), &entry);
                return Ok(old);
            }
            SegmentChange::AddCloudCopy(copy) => {
                let entry = GARBAGE.get(txn, row, &announcement(copy))?;
                entry.filter(|entry| entry.remains == Remains::PendingCloudCopy(copy)).ok_or(Refusal::Condemned)?;
                GARBAGE.delete(txn, row, &announcement(copy));
                Segment { cloud: Some(copy), ..old.clone() }
            }
            SegmentChange::DropCloudCopy if placed.tiering.is_none() => Segment { cloud: None, ..old.clone() },
            SegmentChange::DropPlacements(layout) if may_leave_disks(txn, row, holding.content, placed)? => {
                Segment { layout, placements: Vec::new(), ..old.clone() }
            }
            SegmentChange::DropCloudCopy | SegmentChange::DropPlacements(_) => return Err(Refusal::Changed.into()),
        };
        segments::replace(txn, row, self.key, &old, &new, self.garbage_id)?;
        Ok(new)
    }
}

/// A read that began on the disks can go on from a pool, but not from an archive: that waits until every such read has
/// had time to pin the content, and has let go.
fn may_leave_disks(txn: &Txn, row: &Row, content: ContentId, placed: Placed) -> Result<bool, LogicError> {
    Ok(match placed.tiering.filter(|tiering| !tiering.has_local_copy) {
        Some(Tiering { is_archive: true, since, .. }) => {
            since + garbage::GRACE <= txn.time() && garbage::pinned_until(txn, row, content)?.is_none()
        }
        other => other.is_some(),
    })
}

/// Changes the state of a restore, if it is still as the sender saw it.
#[derive(Serialize, Deserialize)]
pub struct SetRestore {
    pub holding: Holding,
    pub seen: Option<Restore>,
    pub new: Option<Restore>,
}

impl Command for SetRestore {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        let Self { holding, seen, new } = self;
        let tiering = holding.holders(txn, row)?.first().and_then(|version| holding.placed_in(version)?.tiering);
        match tiering {
            Some(tiering) if tiering.restore == seen => {
                holding.change(txn, row, |placed| {
                    Ok(Placed { tiering: Some(Tiering { restore: new, ..tiering }), ..placed })
                })?;
            }
            // The content has gone, or has left its pool. Only its entry is left to clear.
            None if new.is_none() => {}
            _ => return Err(Refusal::Changed.into()),
        }
        match new {
            Some(_) => RESTORES.put(txn, row, &holding.content.0, &holding.id),
            None => RESTORES.delete(txn, row, &holding.content.0),
        }
        Ok(())
    }
}

/// Replies with this range's next restores from the row on, or from after the content in that row, each with a version
/// that still has the content.
#[derive(Serialize, Deserialize)]
pub struct FindRestores(pub Option<ContentId>);

impl Query for FindRestores {
    type Reply = Vec<(Row, Holding, Option<Version>)>;

    fn run(self, view: &View, row: &Row) -> Outcome<Self::Reply> {
        let from = self.0.map(|after| after.suffix(0).to_vec()).unwrap_or_default();
        let mut found = Vec::new();
        for entry in view.scan(RESTORES.number, (row, &from)).take(MAX_RESTORES_PER_REPLY) {
            let entry = entry?;
            let content = (*entry.suffix).try_into().map_err(|_| LogicError::new("the key of a restore is damaged"))?;
            let (row, holding) =
                (entry.row.into(), Holding { id: VersionId::decode(&entry.value)?, content: ContentId(content) });
            let version = holding.holders(view, &row)?.into_iter().next();
            found.push((row, holding, version));
        }
        Ok(found)
    }
}
