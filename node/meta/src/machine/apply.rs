//! Applying a range's committed entries.

use super::{
    contain_panic, directory,
    records::{self, Garbage, Holding, LocalRecord, Progress, Stored},
};
use crate::{
    LogicError, Logics, RowSpan, Txn, View,
    log::{LogEntry, Position},
    range::{Descriptor, RangeId},
    store::{self, Batch, Snapshot, Store},
};
use ballast_types::{Format, Timestamp};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Duration};

/// A range's time holds still for a leader whose clock is this little behind the last one's. It follows a clock that
/// is further behind, so that one clock far ahead does not stop it for good.
const MAX_CLOCK_LAG: Duration = Duration::from_secs(60);

/// What an entry holds. One that no longer fits the range when its turn comes does nothing.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    Write {
        time: Timestamp,
        row: Bytes,
        command: Bytes,
    },
    /// In the system range: records descriptors in the directory.
    Publish(Vec<Descriptor>),
    /// The next version, with other replicas.
    Replicas(Descriptor),
    Split {
        at_row: Vec<u8>,
        new_range: RangeId,
        size_bytes: (u64, u64),
    },
    Measured {
        size_bytes: u64,
    },
}

impl Format for Command {
    const NAME: &'static str = "a metadata command";
}

pub(crate) struct Applied {
    pub progress: Progress,
    /// Of the commands that took effect, in order.
    pub replies: Vec<(Position, Bytes)>,
    /// Each version that the range went through.
    pub descriptors: Vec<Descriptor>,
    /// The halves that were split off.
    pub children: Vec<Stored>,
    pub garbage: Vec<Garbage>,
}

/// Applies consecutive entries in one batch. After an error, none of them is applied.
pub(crate) fn apply(
    store: &dyn Store,
    logics: &Logics,
    range: RangeId,
    entries: &[(u64, LogEntry)],
) -> Result<Applied, LogicError> {
    let snapshot = store.snapshot();
    let Stored { holding, progress } = Stored::load(&*snapshot, range)?;
    let txn = Txn::new(View::new(snapshot.clone(), holding.space, holding.descriptor.span.clone()), progress.time);
    let applied = Applied { progress, replies: vec![], descriptors: vec![], children: vec![], garbage: vec![] };
    let mut applier = Applier { logics, snapshot, holding, txn, records: Batch::new(), applied };
    contain_panic(|| entries.iter().try_for_each(|(index, entry)| applier.apply(*index, entry)))?;
    let Applier { holding, txn, mut records, mut applied, .. } = applier;
    let mut batch = txn.finish()?;
    applied.progress.size_bytes = applied.progress.size_bytes.saturating_add(store::size_bytes(&batch));
    applied.progress.save(&mut batch, range.0);
    if !applied.descriptors.is_empty() {
        holding.save(&mut batch, range.0);
    }
    batch.append(&mut records);
    store.write(batch).map_err(LogicError::new)?;
    Ok(applied)
}

struct Applier<'a> {
    logics: &'a Logics,
    snapshot: Arc<dyn Snapshot>,
    holding: Holding,
    txn: Txn,
    records: Batch,
    applied: Applied,
}

impl Applier<'_> {
    fn apply(&mut self, index: u64, entry: &LogEntry) -> Result<(), LogicError> {
        if self.holding.descriptor.has_removed(self.holding.replica) {
            return Ok(());
        }
        let expected = self.applied.progress.applied.index + 1;
        if index != expected {
            return Err(LogicError::new(format!("entry {index} came where the store expected {expected}")));
        }
        let position = Position { term: entry.term, index };
        self.applied.progress.applied = position;
        if entry.command.is_empty() {
            return Ok(());
        }
        match Command::decode(&entry.command)? {
            Command::Write { time, row, command } if self.txn.bounds().contains(&row) => {
                let before = self.applied.progress.time;
                self.txn.time = if before.since(time) > MAX_CLOCK_LAG { time } else { time.max(before) };
                self.applied.progress.time = self.txn.time;
                let reply = self.logics.of(self.txn.bounds()).apply(&mut self.txn, &row, &command)?;
                self.applied.replies.push((position, reply.into()));
            }
            Command::Publish(descriptors) if self.txn.bounds().is_system() => {
                descriptors.iter().try_for_each(|descriptor| directory::publish(&mut self.txn, descriptor))?;
                self.applied.replies.push((position, Bytes::new()));
            }
            Command::Write { .. } | Command::Publish(_) => {}
            Command::Replicas(next) => self.change_replicas(next, entry.changes_replicas),
            Command::Split { at_row, new_range, size_bytes } => self.split(at_row, new_range, size_bytes)?,
            Command::Measured { size_bytes } => self.applied.progress.size_bytes = size_bytes,
        }
        Ok(())
    }

    fn change_replicas(&mut self, next: Descriptor, raft_knows: bool) {
        let current = &self.holding.descriptor;
        let follows = (next.id, &next.span, next.version) == (current.id, &current.span, current.version + 1);
        if raft_knows && follows && current.may_become(&next) {
            self.become_next(next);
        }
    }

    fn split(&mut self, at_row: Vec<u8>, id: RangeId, (left_bytes, right_bytes): (u64, u64)) -> Result<(), LogicError> {
        let whole = self.holding.descriptor.clone();
        if whole.is_joint() || !whole.span.can_split_at(&at_row) || [whole.id, RangeId::SYSTEM].contains(&id) {
            return Ok(());
        }
        self.logics.data.split(&mut self.txn, &at_row)?;
        let version = whole.version + 1;
        let right_span = RowSpan { start: at_row.clone(), end: whole.span.end.clone() };
        let right = Descriptor { id, version, span: right_span, ..whole.clone() };
        let left =
            Descriptor { version, span: RowSpan { start: whole.span.start.clone(), end: Some(at_row) }, ..whole };
        self.txn.narrow(left.span.clone());
        self.applied.progress.size_bytes = left_bytes;
        self.become_next(left);

        let Holding { replica, space, .. } = self.holding;
        // A replica that was made from a very old snapshot can repeat a split whose half this node has had already.
        if records::is_buried(&*self.snapshot, id, replica)? || Holding::load(&*self.snapshot, id.0)?.is_some() {
            self.applied.garbage.push(Garbage::add(&mut self.records, space, &right));
            return Ok(());
        }
        let progress = Progress { applied: Position::FIRST, time: self.applied.progress.time, size_bytes: right_bytes };
        let child = Stored { holding: Holding::new(replica, space, right, &progress), progress };
        child.save(&mut self.records);
        self.applied.children.push(child);
        Ok(())
    }

    fn become_next(&mut self, descriptor: Descriptor) {
        self.applied.descriptors.push(descriptor.clone());
        self.holding.descriptor = descriptor;
    }
}
