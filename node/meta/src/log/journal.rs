//! The records in a log's frames: gathering them from the groups, and replaying them.
//!
//! A checkpoint restates every replica on the core, without the entries that the store has flushed. It is how the log
//! is cut.

use super::{HardState, LogEntry, Position, RangeLog, SharedLog};
use crate::range::{MAX_COUNTER, RangeId, ReplicaId};
use ballast_types::{Format, FormatError};
use serde::{Deserialize, Serialize};
use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

/// How many applied entries a replay keeps, for replicas that are a little behind.
const REPLAY_KEEPS_ENTRIES: u64 = 64;
const SMALL_ENTRY_BYTES: u64 = 1024;

#[derive(Serialize, Deserialize)]
enum Record {
    Whole { range: RangeId, replica: ReplicaId, moves: u64, hard: HardState, base: Position, entries: Vec<LogEntry> },
    Append { range: RangeId, hard: HardState, first: u64, entries: Vec<LogEntry> },
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Frame {
    is_checkpoint: bool,
    records: Vec<Record>,
}

impl Format for Frame {
    const NAME: &'static str = "a frame";
}

impl Frame {
    /// Adds all of `log` that the store has not flushed.
    pub fn restate(&mut self, range: RangeId, log: &RangeLog) {
        let base = log.term(log.floor()).map_or(log.base(), |term| Position { term, index: log.floor() });
        let entries = log.entries_after(base.index);
        self.records.push(Record::Whole {
            range,
            replica: log.replica,
            moves: log.moves,
            hard: log.hard,
            base,
            entries,
        });
    }
}

/// Numbers a frame. Once it is durable, so are all earlier ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

pub(crate) struct Journal {
    /// Of every replica on this core, running or not.
    logs: BTreeMap<RangeId, SharedLog>,
    pending: Frame,
    next: Ticket,
    pub durable: Ticket,
    /// Ranges whose commit index has moved since their last record.
    unrecorded_commits: BTreeSet<RangeId>,
    is_checkpointing: bool,
    /// Totals over `logs`.
    needed_bytes: u64,
    spare_bytes: u64,
    size_bytes: u64,
}

impl Journal {
    /// `logs` are what the file holds already.
    pub fn new(size_bytes: u64, logs: BTreeMap<RangeId, RangeLog>) -> Self {
        Self {
            needed_bytes: logs.values().map(RangeLog::needed_bytes).sum(),
            spare_bytes: logs.values().map(RangeLog::spare_bytes).sum(),
            logs: logs.into_iter().map(|(range, log)| (range, Rc::new(RefCell::new(log)))).collect(),
            pending: Frame::default(),
            next: Ticket(1),
            durable: Ticket(0),
            unrecorded_commits: BTreeSet::new(),
            is_checkpointing: false,
            size_bytes,
        }
    }

    pub fn log(&self, range: RangeId) -> Option<&SharedLog> {
        self.logs.get(&range)
    }

    pub fn ranges(&self) -> impl Iterator<Item = RangeId> {
        self.logs.keys().copied()
    }

    /// Every change to a log goes through here, which keeps the totals.
    pub fn change<T>(&mut self, log: &SharedLog, change: impl FnOnce(&mut RangeLog) -> T) -> T {
        let log = &mut *log.borrow_mut();
        self.needed_bytes -= log.needed_bytes();
        self.spare_bytes -= log.spare_bytes();
        let output = change(log);
        self.needed_bytes += log.needed_bytes();
        self.spare_bytes += log.spare_bytes();
        output
    }

    /// Takes in a log whose applied entries are all durable in the store.
    pub fn insert(&mut self, range: RangeId, mut log: RangeLog) -> Ticket {
        self.remove(range);
        log.flushing = self.is_checkpointing.then_some(log.applied);
        self.needed_bytes += log.needed_bytes();
        self.spare_bytes += log.spare_bytes();
        self.pending.restate(range, &log);
        self.logs.insert(range, Rc::new(RefCell::new(log)));
        self.next
    }

    /// The next checkpoint leaves the range out, so the store must have durably dropped or replaced it.
    pub fn remove(&mut self, range: RangeId) {
        if let Some(log) = self.logs.remove(&range) {
            self.needed_bytes -= log.borrow().needed_bytes();
            self.spare_bytes -= log.borrow().spare_bytes();
        }
    }

    pub fn append(&mut self, range: RangeId, hard: HardState, first: u64, entries: Vec<LogEntry>) -> Ticket {
        self.unrecorded_commits.remove(&range);
        self.pending.records.push(Record::Append { range, hard, first, entries });
        self.next
    }

    /// A commit index needs no flush of its own.
    pub fn note_commit(&mut self, range: RangeId) {
        self.unrecorded_commits.insert(range);
    }

    /// Whether `log` may grow by `bytes`. A checkpoint then always
    /// fits in the quarter of the file that is kept for it. Followers get more, as their leader has agreed already.
    pub fn admits(&self, log: &RangeLog, bytes: u64, is_follower: bool) -> bool {
        let limit = self.size_bytes / 16 * if is_follower { 3 } else { 2 };
        // Ranges that cannot commit must not starve those that can.
        let is_modest = log.needed_bytes() + bytes <= SMALL_ENTRY_BYTES;
        self.needed_bytes + bytes <= limit || is_modest
    }

    pub fn max_command_bytes(&self) -> usize {
        (self.size_bytes / 16) as usize
    }

    pub fn spare_bytes(&self) -> u64 {
        self.spare_bytes
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.records.is_empty()
    }

    /// Adds the commit indexes that have had no record yet.
    pub fn record_commits(&mut self) {
        for range in std::mem::take(&mut self.unrecorded_commits) {
            if let Some((hard, last)) = self.logs.get(&range).map(|log| (log.borrow().hard, log.borrow().last())) {
                self.append(range, hard, last.index + 1, Vec::new());
            }
        }
    }

    pub fn pending(&self) -> &Frame {
        &self.pending
    }

    /// Says that the pending records, or a checkpoint, are being written.
    pub fn take_pending(&mut self) -> Ticket {
        self.pending.records.clear();
        self.next.0 += 1;
        Ticket(self.next.0 - 1)
    }

    /// Call just before flushing the store.
    pub fn begin_checkpoint(&mut self) {
        self.set_checkpointing(true);
    }

    /// Call once that flush has returned. The frame stands in for the pending records too.
    pub fn finish_checkpoint(&mut self) -> Frame {
        let mut frame = Frame { is_checkpoint: true, records: Vec::new() };
        self.logs.iter().for_each(|(range, log)| frame.restate(*range, &log.borrow()));
        self.set_checkpointing(false);
        frame
    }

    fn set_checkpointing(&mut self, is_checkpointing: bool) {
        self.is_checkpointing = is_checkpointing;
        for log in self.logs.values().cloned().collect::<Vec<_>>() {
            self.change(&log, |log| log.flushing = is_checkpointing.then_some(log.applied));
        }
    }
}

/// Brings `logs` up to date with one frame. `applied` says how far the store has got with a range.
pub(crate) fn replay(
    logs: &mut BTreeMap<RangeId, RangeLog>,
    frame: &[u8],
    applied: impl Fn(RangeId) -> u64,
) -> Result<(), FormatError> {
    let frame = Frame::decode(frame)?;
    if frame.is_checkpoint {
        logs.clear();
    }
    for record in frame.records {
        let (range, hard, first, entries) = match record {
            Record::Whole { range, replica, moves, hard, base, entries } => {
                let mut log = RangeLog::new(replica, Position { index: base.index.min(MAX_COUNTER), ..base });
                log.moves = moves;
                logs.insert(range, log);
                (range, hard, base.index.saturating_add(1), entries)
            }
            Record::Append { range, hard, first, entries } => (range, hard, first, entries),
        };
        let broken = || FormatError::Damaged { name: Frame::NAME, cause: format!("range {range} lacks entries") };
        let log = logs.get_mut(&range).ok_or_else(broken)?;
        if !log.append(first, entries) {
            return Err(broken());
        }
        log.hard = hard;
        log.applied = log.applied.max(applied(range).min(hard.commit).min(log.last().index));
        log.trim(log.applied.saturating_sub(REPLAY_KEEPS_ENTRIES));
    }
    Ok(())
}
