//! One replica's Raft log and hard state, in memory.

use crate::range::ReplicaId;
use bytes::Bytes;
use raft::eraftpb::{Entry, EntryType};
use serde::{Deserialize, Serialize};
use std::{cell::RefCell, collections::VecDeque, ops::Range, rc::Rc};

pub(crate) type SharedLog = Rc<RefCell<RangeLog>>;

/// Ordered as Raft compares logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    pub term: u64,
    pub index: u64,
}

impl Position {
    /// Where a new range's log starts. Raft takes a zero for "none".
    pub const FIRST: Self = Self { term: 1, index: 1 };
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct HardState {
    pub term: u64,
    pub vote: u64,
    pub commit: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LogEntry {
    pub term: u64,
    pub changes_replicas: bool,
    /// An encoded command, or nothing in a leader's first entry.
    pub command: Bytes,
}

impl LogEntry {
    /// What an entry costs beyond its command.
    pub const OVERHEAD_BYTES: u64 = 64;

    pub fn size_bytes(&self) -> u64 {
        self.command.len() as u64 + Self::OVERHEAD_BYTES
    }

    /// Raft reads the data of a configuration change as protobuf, so there the command rides in the context.
    pub fn to_raft(&self, index: u64) -> Entry {
        let mut entry = Entry { term: self.term, index, ..Entry::default() };
        if self.changes_replicas {
            (entry.entry_type, entry.context) = (EntryType::EntryConfChangeV2, self.command.clone());
        } else {
            entry.data = self.command.clone();
        }
        entry
    }

    pub fn from_raft(entry: Entry) -> Self {
        let changes_replicas = entry.entry_type != EntryType::EntryNormal;
        Self { term: entry.term, changes_replicas, command: if changes_replicas { entry.context } else { entry.data } }
    }
}

#[derive(Clone)]
pub(crate) struct RangeLog {
    pub replica: ReplicaId,
    /// How often the replica has changed logs. Of its copies in several logs, the one that has moved most is current.
    pub moves: u64,
    pub hard: HardState,
    /// The entry before the first.
    base: Position,
    /// Each with a running total of sizes, which stands at `base_bytes` before the first.
    entries: VecDeque<(LogEntry, u64)>,
    base_bytes: u64,
    /// The store has applied the entries up to here.
    pub applied: u64,
    /// While a checkpoint waits for the store's flush: the entries up to here are in that flush.
    pub flushing: Option<u64>,
}

impl RangeLog {
    pub fn new(replica: ReplicaId, base: Position) -> Self {
        let hard = HardState { term: base.term, vote: 0, commit: base.index };
        Self {
            replica,
            moves: 0,
            hard,
            base,
            entries: VecDeque::new(),
            base_bytes: 0,
            applied: base.index,
            flushing: None,
        }
    }

    pub fn base(&self) -> Position {
        self.base
    }

    pub fn last(&self) -> Position {
        let term = self.entries.back().map_or(self.base.term, |(entry, _)| entry.term);
        Position { term, index: self.base.index + self.entries.len() as u64 }
    }

    fn slot(&self, index: u64) -> Option<&(LogEntry, u64)> {
        self.entries.get(usize::try_from(index.checked_sub(self.base.index + 1)?).ok()?)
    }

    pub fn term(&self, index: u64) -> Option<u64> {
        if index == self.base.index { Some(self.base.term) } else { self.slot(index).map(|(entry, _)| entry.term) }
    }

    pub fn entries(&self, indexes: Range<u64>) -> impl Iterator<Item = (u64, &LogEntry)> {
        indexes.map_while(|index| Some((index, &self.slot(index)?.0)))
    }

    pub fn entries_after(&self, index: u64) -> Vec<LogEntry> {
        self.entries(index + 1..u64::MAX).map(|(_, entry)| entry.clone()).collect()
    }

    /// Replaces the entries from `first` on. Returns false if that would leave a hole.
    #[must_use]
    pub fn append(&mut self, first: u64, entries: impl IntoIterator<Item = LogEntry>) -> bool {
        if first <= self.base.index || first > self.last().index + 1 {
            return false;
        }
        self.entries.truncate((first - self.base.index - 1) as usize);
        let mut total = self.total_bytes();
        self.entries.extend(entries.into_iter().map(|entry| {
            total += entry.size_bytes();
            (entry, total)
        }));
        true
    }

    /// The entries after this must be kept, as the store may not have them after a crash.
    pub fn floor(&self) -> u64 {
        self.flushing.unwrap_or(self.applied)
    }

    /// Forgets entries up to `index`, as far as that is safe.
    pub fn trim(&mut self, index: u64) {
        while self.base.index < index.min(self.floor())
            && let Some((entry, total)) = self.entries.pop_front()
        {
            (self.base, self.base_bytes) = (Position { term: entry.term, index: self.base.index + 1 }, total);
        }
        if self.entries.capacity() > 4 * self.entries.len() + 64 {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }

    /// Continues from a state that is durable in the store. Entries that follow from it are kept.
    pub fn rebase(&mut self, applied: Position) {
        if self.term(applied.index) != Some(applied.term) {
            (self.base, self.entries) = (applied, VecDeque::new());
        }
        if self.hard.term < applied.term {
            (self.hard.term, self.hard.vote) = (applied.term, 0);
        }
        self.hard.commit = self.hard.commit.clamp(applied.index, self.last().index);
        (self.applied, self.flushing) = (applied.index, None);
    }

    fn total_bytes(&self) -> u64 {
        self.entries.back().map_or(self.base_bytes, |(_, total)| *total)
    }

    /// The size of the entries that a checkpoint would have to write again.
    pub fn needed_bytes(&self) -> u64 {
        self.total_bytes() - self.slot(self.floor()).map_or(self.base_bytes, |(_, total)| *total)
    }

    /// The size of the entries that are kept only for replicas that are behind.
    pub fn spare_bytes(&self) -> u64 {
        self.total_bytes() - self.base_bytes - self.needed_bytes()
    }
}
