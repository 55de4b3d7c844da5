//! What the operator sees of a bucket's queues, from any node, and the retrying of its failures.

use super::KeyedTask;
use crate::{Channel, Grid, Queue, Result, Row, logic::replication::RetryTask};
use ballast_meta::{ReadLevel, WriteLevel};
use ballast_types::{BucketId, Timestamp};
use futures::{StreamExt, TryStreamExt, stream};
use std::ops::ControlFlow;

const PAGE_TASKS: usize = 256;
const MOST_LED_TASKS: u64 = 10_000;
const RETRIES_AT_ONCE: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Backlog {
    pub tasks: u64,
    pub bytes: u64,
    /// When the oldest of its versions was written.
    pub oldest: Option<Timestamp>,
    pub latest_problem: Option<(Timestamp, String)>,
}

impl Backlog {
    fn add(&mut self, page: Vec<KeyedTask>) {
        for (_, task) in page {
            self.tasks += 1;
            self.bytes = self.bytes.saturating_add(task.version.size);
            self.oldest = Some(self.oldest.map_or(task.version.modified, |old| old.min(task.version.modified)));
            self.latest_problem = self.latest_problem.take().max(task.problem);
        }
    }
}

impl Grid {
    /// Over every bucket, in the ranges that this core leads, from their local replicas. It counts only so far.
    pub async fn led_replication_backlog(&self, channel: Channel, queue: Queue) -> Result<Backlog> {
        let mut backlog = Backlog::default();
        for (start, end) in self.led_ranges() {
            let end = end.unwrap_or_else(|| Row::bucket_start(BucketId(u64::MAX)).past_prefix());
            let mut next = Some((start, Vec::new()));
            while let Some(cursor) = next.filter(|(row, _)| *row < end && backlog.tasks < MOST_LED_TASKS) {
                let found = self.find_tasks(channel, queue, cursor, &end, PAGE_TASKS, ReadLevel::Nearest).await?;
                backlog.add(found.tasks);
                next = found.next;
            }
        }
        Ok(backlog)
    }

    /// It reads the whole queue, a page at a time.
    pub async fn replication_backlog(&self, bucket: BucketId, channel: Channel, queue: Queue) -> Result<Backlog> {
        let mut backlog = Backlog::default();
        let count = async |page: Vec<KeyedTask>| {
            backlog.add(page);
            Ok(ControlFlow::Continue(()))
        };
        self.each_page(bucket, channel, queue, count).await?;
        Ok(backlog)
    }

    /// The first `limit`, in order of key.
    pub async fn replication_failures(
        &self,
        bucket: BucketId,
        channel: Channel,
        limit: usize,
    ) -> Result<Vec<KeyedTask>> {
        let mut failures = Vec::new();
        let gather = async |page: Vec<KeyedTask>| {
            failures.extend(page);
            Ok(if failures.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        };
        self.each_page(bucket, channel, Queue::Failed, gather).await?;
        failures.truncate(limit);
        Ok(failures)
    }

    /// Puts every failed task back in the queue, and says how many there were.
    pub async fn retry_replication(&self, bucket: BucketId, channel: Channel) -> Result<u64> {
        let mut retried = 0;
        let retry = async |page: Vec<KeyedTask>| {
            let one =
                async |(row, task): KeyedTask| self.command(&row, WriteLevel::Majority, RetryTask(channel, task)).await;
            let moved: Vec<bool> = stream::iter(page).map(one).buffer_unordered(RETRIES_AT_ONCE).try_collect().await?;
            retried += moved.into_iter().map(u64::from).sum::<u64>();
            Ok(ControlFlow::Continue(()))
        };
        self.each_page(bucket, channel, Queue::Failed, retry).await?;
        Ok(retried)
    }

    async fn each_page(
        &self,
        bucket: BucketId,
        channel: Channel,
        queue: Queue,
        mut visit: impl AsyncFnMut(Vec<KeyedTask>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let start = Row::bucket_start(bucket);
        let (end, mut next) = (start.past_prefix(), Some((start, Vec::new())));
        while let Some(cursor) = next {
            let found = self.find_tasks(channel, queue, cursor, &end, PAGE_TASKS, ReadLevel::Linearizable).await?;
            next = if visit(found.tasks).await?.is_continue() { found.next } else { None };
        }
        Ok(())
    }
}
