//! A replica's log, as raft-rs reads it.

use crate::log::SharedLog;
use raft::{
    GetEntriesContext, RaftState, StorageError,
    eraftpb::{ConfState, Entry, HardState, Snapshot},
};

pub(super) struct RaftLog {
    pub log: SharedLog,
    pub first_conf: ConfState,
}

impl raft::Storage for RaftLog {
    fn initial_state(&self) -> raft::Result<RaftState> {
        let hard = self.log.borrow().hard;
        let hard = HardState { term: hard.term, vote: hard.vote, commit: hard.commit, ..HardState::default() };
        Ok(RaftState::new(hard, self.first_conf.clone()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_bytes: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let (log, max_bytes) = (self.log.borrow(), max_bytes.into().unwrap_or(u64::MAX));
        if low <= log.base().index {
            return Err(StorageError::Compacted.into());
        }
        let mut bytes = 0;
        let within_limit = log.entries(low..high).take_while(|(index, entry)| {
            bytes += entry.size_bytes();
            *index == low || bytes <= max_bytes
        });
        Ok(within_limit.map(|(index, entry)| entry.to_raft(index)).collect())
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        let log = self.log.borrow();
        let absent = || if index < log.base().index { StorageError::Compacted } else { StorageError::Unavailable };
        log.term(index).ok_or_else(|| absent().into())
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.log.borrow().base().index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.log.borrow().last().index)
    }

    /// Only a sign that one is wanted. The real snapshot is streamed, and is installed outside Raft.
    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        let mut snapshot = Snapshot::default();
        snapshot.mut_metadata().index = self.log.borrow().applied;
        Ok(snapshot)
    }
}
