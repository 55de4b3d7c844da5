//! The replication queues. A version enters them in the entry that commits it, so no crash can leave one out.
//!
//! Cross-grid has a task for each version, as their order of arrival does not matter. CloudMirror has one for each key,
//! for its newest object, since the far end keeps whatever arrives last.

use super::{
    Command, Outcome, Query, history,
    ledger::next_range,
    tables::{CROSS_GRID_FAILED, CROSS_GRID_WAITING, CURRENT, MIRROR_FAILED, MIRROR_WAITING, Table},
};
use crate::{Lock, Refusal, Replication, Row, Stamp, Summary, Target, Version};
use ballast_catalog::{Bucket, Tag};
use ballast_meta::{LogicError, Txn, View};
use ballast_types::{Format, Timestamp};
use serde::{Deserialize, Serialize};
use std::time::Duration;

const MAX_TASKS_PER_REPLY: usize = 256;
/// A replica from further ahead would bury every write made here until that time.
const MAX_CLOCK_LEAD: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Channel {
    CrossGrid,
    Mirror,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Queue {
    Waiting,
    /// Refused by the far end. These wait for the operator.
    Failed,
}

impl Channel {
    pub const ALL: [Self; 2] = [Self::CrossGrid, Self::Mirror];

    fn table(self, queue: Queue) -> Table<Task> {
        match (self, queue) {
            (Self::CrossGrid, Queue::Waiting) => CROSS_GRID_WAITING,
            (Self::CrossGrid, Queue::Failed) => CROSS_GRID_FAILED,
            (Self::Mirror, Queue::Waiting) => MIRROR_WAITING,
            (Self::Mirror, Queue::Failed) => MIRROR_FAILED,
        }
    }

    /// Tells apart the tasks of one key.
    pub(crate) fn suffix(self, task: &Task) -> Vec<u8> {
        if self == Self::CrossGrid { task.version.stamp.suffix().into() } else { Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Task {
    pub version: Summary,
    /// As it was at ingest.
    pub lock: Lock,
    /// As they were at ingest. Only CloudMirror keeps them, to choose its rule by.
    pub tags: Vec<Tag>,
    /// The bucket's, when the task was made. Settings from an earlier one may not know of it.
    pub epoch: u64,
    /// Rises when a delivery that is under way no longer settles the task.
    pub round: u32,
    /// Why its last attempt failed, and when.
    pub problem: Option<(Timestamp, String)>,
}

impl Format for Task {
    const NAME: &'static str = "a replication task";
}

/// The identity that a version has in the cluster where it was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub stamp: Stamp,
    pub modified: Timestamp,
}

impl Origin {
    /// Refuses a replica that is here already, or that comes from the future.
    pub(super) fn check(self, txn: &Txn, row: &Row) -> Outcome<()> {
        if self.stamp.time().max(self.modified) > txn.time() + MAX_CLOCK_LEAD {
            return Err(Refusal::ReplicaFromTheFuture.into());
        }
        if history::has_stamp(txn, row, self.stamp)? { Err(Refusal::ReplicaExists.into()) } else { Ok(()) }
    }
}

/// What replication asks of one new version.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Duties {
    pub origin: Option<Origin>,
    sends_objects: bool,
    sends_markers: bool,
    mirrors: bool,
}

impl Duties {
    pub fn of(bucket: &Bucket, target: &Target) -> Self {
        // A replica is not sent on, so two clusters that replicate to each other do not loop.
        let link = bucket.replication.cross_grid.as_ref().filter(|_| target.origin.is_none());
        Self {
            origin: target.origin,
            sends_objects: link.is_some(),
            sends_markers: link.is_some_and(|link| link.sends_markers),
            mirrors: bucket.replication.may_mirror(target.row.key()),
        }
    }

    /// Queues a version that is about to be written, and sets its status.
    pub(super) fn carry_out(
        self,
        txn: &mut Txn,
        row: &Row,
        version: &mut Version,
        epoch: u64,
    ) -> Result<(), LogicError> {
        let task = |tags| Task { version: version.summary, lock: version.lock, tags, epoch, round: 0, problem: None };
        let is_marker = version.summary.is_marker;
        if self.mirrors && !is_marker && version.superseded.is_none() {
            if MIRROR_FAILED.get(txn, row, &[])?.is_some() {
                MIRROR_FAILED.delete(txn, row, &[]);
            }
            MIRROR_WAITING.put(txn, row, &[], &task(version.attributes.tags.clone()));
        }
        if if is_marker { self.sends_markers } else { self.sends_objects } {
            CROSS_GRID_WAITING.put(txn, row, &version.summary.stamp.suffix(), &task(Vec::new()));
            version.replication = Some(Replication::Pending);
        } else if self.origin.is_some() {
            version.replication = Some(Replication::Replica);
        }
        Ok(())
    }
}

/// Refuses a version that waits or has failed, so that no rule takes it out of reach before it has been sent.
pub(super) fn check_sent(view: &View, row: &Row, version: &Version) -> Outcome<()> {
    let mirror_tasks = [MIRROR_WAITING.get(view, row, &[])?, MIRROR_FAILED.get(view, row, &[])?];
    let awaits_mirror = mirror_tasks.iter().flatten().any(|task| task.version.stamp == version.summary.stamp);
    if awaits_mirror || version.awaits_cross_grid() { Err(Refusal::AwaitsReplication.into()) } else { Ok(()) }
}

fn set_status(
    txn: &mut Txn,
    row: &Row,
    channel: Channel,
    task: &Task,
    status: Option<Replication>,
) -> Result<(), LogicError> {
    if channel == Channel::CrossGrid
        && let Some(mut version) = history::find(txn, row, Some(task.version.id()))?
    {
        history::edit(txn, row, &mut version, |version| version.replication = status);
    }
    Ok(())
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Attempt {
    Delivered,
    /// The version or the bucket's replication is gone, or no rule wants its tags.
    Needless,
    /// It may succeed later.
    Delayed(String),
    Refused(String),
}

#[derive(Serialize, Deserialize)]
pub struct SettleTask {
    pub channel: Channel,
    pub task: Task,
    pub attempt: Attempt,
}

impl Command for SettleTask {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        let Self { channel, task, attempt } = self;
        let (waiting, suffix) = (channel.table(Queue::Waiting), channel.suffix(&task));
        let stored = waiting.get(txn, row, &suffix)?;
        if !stored.as_ref().is_some_and(|stored| (stored.version, stored.round) == (task.version, task.round)) {
            if channel == Channel::Mirror && matches!(attempt, Attempt::Delivered | Attempt::Delayed(_)) {
                mirror_again(txn, row, stored, task)?;
            }
            return Ok(());
        }
        let with_problem = |problem| Task { problem: Some((txn.time(), problem)), ..task.clone() };
        let status = match attempt {
            Attempt::Delayed(problem) => {
                let delayed = with_problem(problem);
                waiting.put(txn, row, &suffix, &delayed);
                return Ok(());
            }
            Attempt::Refused(problem) => {
                let failed = with_problem(problem);
                channel.table(Queue::Failed).put(txn, row, &suffix, &failed);
                Some(Replication::Failure)
            }
            Attempt::Delivered => Some(Replication::Completed),
            Attempt::Needless => None,
        };
        waiting.delete(txn, row, &suffix);
        // This task may have replaced that of an older version, which the deletion of its own has uncovered.
        if channel == Channel::Mirror
            && status.is_none()
            && CURRENT.get(txn, row, &[])?.is_some_and(|current| current.summary.stamp != task.version.stamp)
        {
            mirror_again(txn, row, None, task.clone())?;
        }
        Ok(set_status(txn, row, channel, &task, status)?)
    }
}

/// A stale delivery, by a former leader say, may have landed on top of a newer one. So the newest goes once more.
fn mirror_again(txn: &mut Txn, row: &Row, stored: Option<Task>, stale: Task) -> Result<(), LogicError> {
    let again = match stored {
        Some(stored) => Some(Task { round: stored.round.wrapping_add(1), ..stored }),
        None => CURRENT.get(txn, row, &[])?.map(|current| Task {
            version: current.summary,
            tags: current.attributes.tags,
            problem: None,
            ..stale
        }),
    };
    again.iter().for_each(|task| MIRROR_WAITING.put(txn, row, &[], task));
    Ok(())
}

/// Moves a failed task back to the queue. Replies with whether it was still there.
#[derive(Serialize, Deserialize)]
pub struct RetryTask(pub Channel, pub Task);

impl Command for RetryTask {
    type Reply = bool;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<bool> {
        let (channel, suffix) = (self.0, self.0.suffix(&self.1));
        let Some(task) = channel.table(Queue::Failed).get(txn, row, &suffix)? else { return Ok(false) };
        channel.table(Queue::Failed).delete(txn, row, &suffix);
        channel.table(Queue::Waiting).put(txn, row, &suffix, &Task { problem: None, ..task.clone() });
        set_status(txn, row, channel, &task, Some(Replication::Pending))?;
        Ok(true)
    }
}

/// A place in a queue: a row, and the least suffix wanted in it.
pub type Cursor = (Row, Vec<u8>);

#[derive(Serialize, Deserialize)]
pub struct FoundTasks {
    pub tasks: Vec<(Row, Task)>,
    /// Where to go on, in this range or the next.
    pub next: Option<Cursor>,
}

/// This range's tasks from the query's row and `from_suffix` on, in rows before `end`.
#[derive(Serialize, Deserialize)]
pub struct FindTasks {
    pub channel: Channel,
    pub queue: Queue,
    pub from_suffix: Vec<u8>,
    pub end: Row,
    pub limit: usize,
}

impl Query for FindTasks {
    type Reply = FoundTasks;

    fn run(self, view: &View, row: &Row) -> Outcome<FoundTasks> {
        let mut tasks = Vec::new();
        for entry in view.scan_until(self.channel.table(self.queue).number, (row, &self.from_suffix), &self.end) {
            let entry = entry?;
            if tasks.len() == self.limit.min(MAX_TASKS_PER_REPLY) {
                return Ok(FoundTasks { tasks, next: Some((entry.row.into(), entry.suffix.to_vec())) });
            }
            tasks.push((entry.row.into(), Task::decode(&entry.value)?));
        }
        Ok(FoundTasks { tasks, next: next_range(view, &self.end).map(|row| (row, Vec::new())) })
    }
}

#[cfg(test)]
mod tests;
