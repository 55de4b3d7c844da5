//! References to content, and the queue that it enters when the last one goes.
//!
//! Collection takes two entries. `Claim` takes segments out of the table and leaves their shards in the queue; the
//! collector erases those; `Settle` then drops them from the queue. A crash anywhere only repeats a step.

use super::{
    Command, Outcome, Query,
    fences::raise_fence,
    segments::NewPiece,
    tables::{GARBAGE, Number, PARTS, PINS, SEGMENTS, SHARES, Table},
};
use crate::{
    Content, ContentId, Row,
    record::{Garbage, GarbageKey, Relic, Remains},
};
use ballast_meta::{LogicError, Txn, View};
use ballast_types::Timestamp;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// How long dropped content stays readable with no pin. A GET that takes longer has pinned it by then.
pub const GRACE: Duration = Duration::from_secs(6);
/// When shards that could not be erased are tried again.
const RETRY_DELAY: Duration = Duration::from_secs(15);
/// No lease is this long, so a time further ahead came from a clock that was wrong.
const LONGEST_WAIT: Duration = Duration::from_secs(86_400);
const MAX_SEGMENTS_PER_CLAIM: usize = 1024;
const MAX_ENTRIES_PER_SCAN: usize = 512;

fn has_come(due: Timestamp, now: Timestamp) -> bool {
    due <= now || due > now + LONGEST_WAIT
}

pub(crate) fn enqueue(txn: &mut Txn, row: &Row, id: ContentId, remains: Remains) {
    let due = txn.time() + GRACE;
    GARBAGE.put(txn, row, &id.suffix(0), &Garbage { due, remains });
}

pub(super) fn share(txn: &mut Txn, row: &Row, content: &Content) -> Result<(), LogicError> {
    let others = SHARES.get(txn, row, &content.id.0)?.map_or(0, |others| others.0);
    SHARES.put(txn, row, &content.id.0, &Number(others + 1));
    Ok(())
}

pub(super) fn release(txn: &mut Txn, row: &Row, content: &Content) -> Result<(), LogicError> {
    match SHARES.get(txn, row, &content.id.0)? {
        None => enqueue(txn, row, content.id, if content.parts > 0 { Remains::Parts } else { Remains::Piece }),
        Some(Number(0 | 1)) => SHARES.delete(txn, row, &content.id.0),
        Some(Number(others)) => SHARES.put(txn, row, &content.id.0, &Number(others - 1)),
    }
    Ok(())
}

/// Gives up a write. The sender vouches that it has not committed the piece, and never will.
#[derive(Serialize, Deserialize)]
pub struct Abandon(pub NewPiece);

impl Command for Abandon {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        self.0.write_segments(txn, row, true)?;
        let due = txn.time();
        GARBAGE.put(txn, row, &self.0.id.suffix(0), &Garbage { due, remains: Remains::Piece });
        Ok(())
    }
}

/// Keeps content from collection for `lease`, while it is being read.
#[derive(Serialize, Deserialize)]
pub struct Pin {
    pub content: ContentId,
    pub lease: Duration,
}

impl Command for Pin {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        // A pin goes with its content, so one on content that is gone would stay for ever.
        let exists = SEGMENTS.entries_of(txn, row, self.content, 0).next().transpose()?.is_some()
            || PARTS.entries_of(txn, row, self.content, 0).next().transpose()?.is_some();
        if exists {
            let until = txn.time() + self.lease;
            PINS.put(txn, row, &self.content.0, &Number(until.as_millis()));
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct FoundGarbage {
    pub due: Vec<GarbageKey>,
    /// Whether any entry seen will come due within the grace period, or has.
    pub is_imminent: bool,
    /// Where to go on, in this range.
    pub next: Option<GarbageKey>,
}

/// Looks through the range's queue from its start, or from just after an entry of the query's row.
#[derive(Serialize, Deserialize)]
pub struct FindGarbage {
    pub after: Option<(ContentId, u64)>,
    pub now: Timestamp,
}

impl Query for FindGarbage {
    type Reply = FoundGarbage;

    fn run(self, view: &View, row: &Row) -> Outcome<FoundGarbage> {
        let entries = match self.after {
            Some((id, batch)) => view.scan(GARBAGE.number, (row, &id.suffix(batch.saturating_add(1)))),
            None => view.scan(GARBAGE.number, (&[], &[])),
        };
        let mut found = FoundGarbage { due: Vec::new(), is_imminent: false, next: None };
        for (count, entry) in (1..=MAX_ENTRIES_PER_SCAN).zip(entries) {
            let entry = entry?;
            let (id, batch, garbage) = Table::<Garbage>::positioned(&entry)?;
            let key = GarbageKey { row: entry.row.into(), id, batch };
            found.is_imminent |= garbage.due <= self.now + GRACE;
            found.next = (count == MAX_ENTRIES_PER_SCAN).then(|| key.clone());
            if has_come(garbage.due, self.now) {
                found.due.push(key);
            }
        }
        Ok(found)
    }
}

/// Takes the next step for each entry that is due, and replies with the shards that may now be erased.
#[derive(Serialize, Deserialize)]
pub struct Claim(pub Vec<GarbageKey>);

impl Command for Claim {
    type Reply = Vec<(GarbageKey, Vec<Relic>)>;

    fn apply(self, txn: &mut Txn, _: &Row) -> Outcome<Self::Reply> {
        let (mut claimed, mut allowance) = (Vec::new(), MAX_SEGMENTS_PER_CLAIM);
        for key in self.0 {
            if allowance == 0 || !txn.bounds().contains(&key.row) {
                break;
            }
            let Some(entry) = GARBAGE.get(txn, &key.row, &key.id.suffix(key.batch))? else { continue };
            if !has_come(entry.due, txn.time()) {
                continue;
            }
            match entry.remains {
                Remains::Relics(relics) => {
                    allowance = allowance.saturating_sub(relics.len().div_ceil(8));
                    claimed.push((key, relics));
                }
                Remains::PendingCloudCopy(copy) => {
                    let remains = Remains::Relics(vec![Relic::Cloud(copy)]);
                    GARBAGE.put(txn, &key.row, &key.id.suffix(0), &Garbage { remains, ..entry });
                    allowance -= 1;
                    claimed.push((key, vec![Relic::Cloud(copy)]));
                }
                _ if is_pinned(txn, &key, &entry)? => {}
                Remains::Parts => claim_parts(txn, &key, &mut allowance)?,
                Remains::Piece => claimed.push(claim_piece(txn, key, &mut allowance)?),
                Remains::PendingPiece => {
                    let (key, relics) = claim_piece(txn, key, &mut allowance)?;
                    // Its writer may be alive, and about to send its first segments again.
                    for relic in &relics {
                        if let Relic::Shard(_, shard) = relic {
                            raise_fence(txn, shard.blob)?;
                        }
                    }
                    claimed.push((key, relics));
                }
            }
        }
        Ok(claimed)
    }
}

/// Takes a step for parts or a piece whatever the time, in a store that nobody reads. Returns whether there was one.
pub(crate) fn claim_early(txn: &mut Txn, key: &GarbageKey) -> Result<bool, LogicError> {
    let mut allowance = MAX_SEGMENTS_PER_CLAIM;
    match GARBAGE.get(txn, &key.row, &key.id.suffix(key.batch))?.map(|entry| entry.remains) {
        Some(Remains::Parts) => claim_parts(txn, key, &mut allowance)?,
        Some(Remains::Piece | Remains::PendingPiece) => _ = claim_piece(txn, key.clone(), &mut allowance)?,
        Some(Remains::Relics(_) | Remains::PendingCloudCopy(_)) | None => return Ok(false),
    }
    Ok(true)
}

/// Until when a reader needs the content, if one still does.
pub(super) fn pinned_until(txn: &Txn, row: &Row, content: ContentId) -> Result<Option<Timestamp>, LogicError> {
    let until = PINS.get(txn, row, &content.0)?.map(|until| Timestamp::from_millis(until.0));
    Ok(until.filter(|until| !has_come(*until, txn.time())))
}

/// Puts the entry off until its pin runs out, or else drops the pin.
fn is_pinned(txn: &mut Txn, key: &GarbageKey, entry: &Garbage) -> Result<bool, LogicError> {
    let Some(Number(until)) = PINS.get(txn, &key.row, &key.id.0)? else { return Ok(false) };
    let due = Timestamp::from_millis(until);
    if has_come(due, txn.time()) {
        PINS.delete(txn, &key.row, &key.id.0);
        return Ok(false);
    }
    GARBAGE.put(txn, &key.row, &key.id.suffix(0), &Garbage { due, remains: entry.remains.clone() });
    Ok(true)
}

/// Queues each part's piece on its own.
fn claim_parts(txn: &mut Txn, key: &GarbageKey, allowance: &mut usize) -> Result<(), LogicError> {
    let parts = PARTS.entries_of(txn, &key.row, key.id, 0).take(*allowance).collect::<Result<Vec<_>, _>>()?;
    *allowance -= parts.len();
    let piece = Garbage { due: txn.time(), remains: Remains::Piece };
    for (number, part) in parts {
        PARTS.delete(txn, &key.row, &key.id.suffix(number));
        GARBAGE.put(txn, &key.row, &part.piece.suffix(0), &piece);
    }
    if *allowance > 0 {
        GARBAGE.delete(txn, &key.row, &key.id.suffix(0));
    }
    Ok(())
}

/// The last batch of a piece's shards takes over its entry. Earlier ones get entries of their own.
fn claim_piece(
    txn: &mut Txn,
    mut key: GarbageKey,
    allowance: &mut usize,
) -> Result<(GarbageKey, Vec<Relic>), LogicError> {
    let segments = SEGMENTS.entries_of(txn, &key.row, key.id, 0).take(*allowance).collect::<Result<Vec<_>, _>>()?;
    *allowance -= segments.len();
    let due = txn.time();
    if let Some((end, _)) = segments.last().filter(|_| *allowance == 0) {
        GARBAGE.put(txn, &key.row, &key.id.suffix(0), &Garbage { due, remains: Remains::Piece });
        key.batch = *end;
    }
    let mut relics = Vec::new();
    for (end, segment) in segments {
        SEGMENTS.delete(txn, &key.row, &key.id.suffix(end));
        relics.extend(segment.relics());
    }
    GARBAGE.put(txn, &key.row, &key.id.suffix(key.batch), &Garbage { due, remains: Remains::Relics(relics.clone()) });
    Ok((key, relics))
}

/// Reports on claimed entries, each with the shards that could not be erased yet.
#[derive(Serialize, Deserialize)]
pub struct Settle(pub Vec<(GarbageKey, Vec<Relic>)>);

impl Command for Settle {
    type Reply = ();

    fn apply(self, txn: &mut Txn, _: &Row) -> Outcome<()> {
        for (key, left) in self.0 {
            let suffix = key.id.suffix(key.batch);
            if !txn.bounds().contains(&key.row) {
                continue;
            }
            // An `Abandon` that came late may have put a piece here again.
            let Some(Garbage { remains: Remains::Relics(_), .. }) = GARBAGE.get(txn, &key.row, &suffix)? else {
                continue;
            };
            if left.is_empty() {
                GARBAGE.delete(txn, &key.row, &suffix);
            } else {
                let due = txn.time() + RETRY_DELAY;
                GARBAGE.put(txn, &key.row, &suffix, &Garbage { due, remains: Remains::Relics(left) });
            }
        }
        Ok(())
    }
}
