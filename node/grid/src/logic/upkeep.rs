//! What a range remembers of its upkeep, so that a new leader goes on where the last one stopped: a logbook, and a
//! queue of the segments that need attention.

use super::{
    Command, Outcome, Query,
    tables::{CONCERNS, LOGBOOK, SEGMENTS, Table},
};
use crate::{Row, Segment, SegmentAddress, SegmentKey};
use ballast_meta::{LogicError, Txn, View};
use ballast_types::{Format, Timestamp};
use serde::{Deserialize, Serialize};

pub const CONCERNS_PER_SCAN: usize = 256;

/// Why a segment is in the queue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Concern {
    /// A shard was found missing or corrupt. Otherwise the segment is only in an interim place.
    pub is_damaged: bool,
    /// Why the last attempt failed. `None` until there has been one.
    pub trouble: Option<String>,
}

impl Format for Concern {
    const NAME: &'static str = "an entry of the repair queue";
}

/// A place among a range's segments: the start of a row, or just after one of its segments.
pub type Cursor = (Row, Option<SegmentKey>);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Logbook {
    pub survey: Survey,
    pub scrub: Scrub,
}

impl Format for Logbook {
    const NAME: &'static str = "a range's logbook";
}

/// The last comparison of every segment with the cluster's disks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Survey {
    /// The fingerprint of the disks and settings that it was made under.
    pub under: Option<u32>,
    /// The segments that it found out of place, and that have not been moved yet.
    pub waiting: u64,
    /// Why one of those cannot be moved.
    pub trouble: Option<String>,
    /// When to look once more, for writes that were planned before the change and committed after the survey.
    pub recheck_at: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    pub round: u64,
    pub began: Timestamp,
    /// `None` between rounds.
    pub cursor: Option<Cursor>,
    /// An operator asked for this round, so it runs at the speed of repair.
    pub is_urgent: bool,
    pub tally: ScrubTally,
}

/// In shards, except for `bytes`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct ScrubTally {
    pub intact: u64,
    pub damaged: u64,
    /// On a disk that was out of reach.
    pub unchecked: u64,
    pub bytes: u64,
}

impl std::ops::AddAssign for ScrubTally {
    fn add_assign(&mut self, other: Self) {
        self.intact = self.intact.saturating_add(other.intact);
        self.damaged = self.damaged.saturating_add(other.damaged);
        self.unchecked = self.unchecked.saturating_add(other.unchecked);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}

fn first_row(view: &View) -> Row {
    view.bounds().start.as_slice().into()
}

fn next_range(view: &View) -> Option<Row> {
    view.bounds().end.as_deref().map(Row::from)
}

fn read_logbook(view: &View) -> Result<Logbook, LogicError> {
    Ok(LOGBOOK.get(view, &first_row(view), &[])?.unwrap_or_default())
}

fn edit_logbook(txn: &mut Txn, edit: impl FnOnce(&mut Logbook)) -> Result<(), LogicError> {
    let (mut logbook, row) = (read_logbook(txn)?, first_row(txn));
    edit(&mut logbook);
    LOGBOOK.put(txn, &row, &[], &logbook);
    Ok(())
}

/// Both halves keep the survey, and each goes on with its own part of the scrub.
pub fn split(txn: &mut Txn, at_row: &Row) -> Result<(), LogicError> {
    let mut upper = read_logbook(txn)?;
    upper.scrub.tally = ScrubTally::default();
    upper.scrub.cursor = upper.scrub.cursor.map(|cursor| cursor.max((at_row.clone(), None)));
    LOGBOOK.put(txn, at_row, &[], &upper);
    edit_logbook(txn, |lower| _ = lower.scrub.cursor.take_if(|(row, _)| *row >= *at_row))
}

/// Part of the entry that commits the segment, so that no crash can leave an interim placement forgotten.
pub(super) fn queue_interim(txn: &mut Txn, row: &Row, key: SegmentKey) {
    CONCERNS.put(txn, row, &key.suffix(), &Concern::default());
}

pub(crate) fn queue_damaged(txn: &mut Txn, SegmentAddress { row, key }: &SegmentAddress) -> Result<(), LogicError> {
    if txn.bounds().contains(row) && txn.get(SEGMENTS.number, row, &key.suffix())?.is_some() {
        CONCERNS.put(txn, row, &key.suffix(), &Concern { is_damaged: true, trouble: None });
    }
    Ok(())
}

/// Queues a segment in which a read has met damage, unless it is known to be damaged.
#[derive(Serialize, Deserialize)]
pub struct Suspect(pub SegmentKey);

impl Command for Suspect {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        if !CONCERNS.get(txn, row, &self.0.suffix())?.is_some_and(|known| known.is_damaged) {
            queue_damaged(txn, &SegmentAddress { row: row.clone(), key: self.0 })?;
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct Resolution {
    pub address: SegmentAddress,
    /// An entry that has changed since is left as it is.
    pub seen: Concern,
    /// `None` takes the segment out of the queue.
    pub now: Option<Concern>,
}

#[derive(Serialize, Deserialize)]
pub struct Resolve(pub Vec<Resolution>);

impl Command for Resolve {
    type Reply = ();

    fn apply(self, txn: &mut Txn, _: &Row) -> Outcome<()> {
        for Resolution { address: SegmentAddress { row, key }, seen, now } in self.0 {
            if txn.bounds().contains(&row) && CONCERNS.get(txn, &row, &key.suffix())? == Some(seen) {
                match now {
                    Some(concern) => CONCERNS.put(txn, &row, &key.suffix(), &concern),
                    None => CONCERNS.delete(txn, &row, &key.suffix()),
                }
            }
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct NoteSurvey(pub Survey);

impl Command for NoteSurvey {
    type Reply = ();

    fn apply(self, txn: &mut Txn, _: &Row) -> Outcome<()> {
        Ok(edit_logbook(txn, |logbook| logbook.survey = self.0)?)
    }
}

/// Starts a round from the range's first row. Only an urgent one replaces a round under way. Replies with the next
/// range.
#[derive(Serialize, Deserialize)]
pub struct BeginScrub {
    pub is_urgent: bool,
}

impl Command for BeginScrub {
    type Reply = Option<Row>;

    fn apply(self, txn: &mut Txn, _: &Row) -> Outcome<Option<Row>> {
        let (began, is_urgent) = (txn.time(), self.is_urgent);
        let first = txn.scan(SEGMENTS.number, (&[], &[])).next().transpose()?;
        let cursor = first.map(|entry| (entry.row.into(), None));
        edit_logbook(txn, |Logbook { scrub, .. }| {
            if is_urgent || scrub.cursor.is_none() {
                *scrub = Scrub { round: scrub.round + 1, began, cursor, is_urgent, tally: ScrubTally::default() };
            }
        })?;
        Ok(next_range(txn))
    }
}

/// Moves a round on, and queues what it found in the same step.
#[derive(Serialize, Deserialize)]
pub struct NoteScrub {
    pub round: u64,
    pub from: Cursor,
    /// `None` at the range's end.
    pub to: Option<Cursor>,
    pub tally: ScrubTally,
    pub damaged: Vec<SegmentAddress>,
}

impl Command for NoteScrub {
    type Reply = ();

    fn apply(self, txn: &mut Txn, _: &Row) -> Outcome<()> {
        self.damaged.iter().try_for_each(|address| queue_damaged(txn, address))?;
        let to = self.to.filter(|(row, _)| txn.bounds().contains(row));
        Ok(edit_logbook(txn, |Logbook { scrub, .. }| {
            if scrub.round == self.round && scrub.cursor == Some(self.from) {
                scrub.cursor = to;
                scrub.tally += self.tally;
            }
        })?)
    }
}

#[derive(Serialize, Deserialize)]
pub struct RangeUpkeep {
    pub start: Row,
    pub next_range: Option<Row>,
    pub logbook: Logbook,
    pub queued: u64,
    /// Of those, the ones that have not been tried.
    pub fresh: u64,
    pub fresh_damaged: u64,
}

/// Counts only the first `most_queued` entries of the queue.
#[derive(Serialize, Deserialize)]
pub struct ReadUpkeep {
    pub most_queued: u16,
}

impl Query for ReadUpkeep {
    type Reply = RangeUpkeep;

    fn run(self, view: &View, _: &Row) -> Outcome<RangeUpkeep> {
        let (start, next_range, logbook) = (first_row(view), next_range(view), read_logbook(view)?);
        let mut range = RangeUpkeep { start, next_range, logbook, queued: 0, fresh: 0, fresh_damaged: 0 };
        for entry in view.scan(CONCERNS.number, (&[], &[])).take(self.most_queued.into()) {
            let concern = Concern::decode(&entry?.value)?;
            range.queued += 1;
            range.fresh += u64::from(concern.trouble.is_none());
            range.fresh_damaged += u64::from(concern.trouble.is_none() && concern.is_damaged);
        }
        Ok(range)
    }
}

/// Replies with the range's next entries from the row on, or from just after `after` in it, each with its segment if
/// that is still there.
#[derive(Serialize, Deserialize)]
pub struct ScanConcerns {
    pub after: Option<SegmentKey>,
}

impl Query for ScanConcerns {
    type Reply = Vec<(SegmentAddress, Concern, Option<Segment>)>;

    fn run(self, view: &View, row: &Row) -> Outcome<Self::Reply> {
        let mut found = Vec::new();
        for entry in view.scan(CONCERNS.number, (row, &SegmentKey::suffix_after(self.after))).take(CONCERNS_PER_SCAN) {
            let entry = entry?;
            let (piece, end, concern) = Table::positioned(&entry)?;
            let address = SegmentAddress { row: entry.row.into(), key: SegmentKey { piece, end } };
            let segment = SEGMENTS.get(view, &address.row, &address.key.suffix())?;
            found.push((address, concern, segment));
        }
        Ok(found)
    }
}
