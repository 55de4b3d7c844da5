//! Copies new versions to other clusters (cross-grid) and to S3 services (CloudMirror).
//!
//! The queues lie in the ranges (`logic::replication`), and each core works those of the ranges that it leads. Each
//! bucket and channel has a `lane` of its own, so one whose far end is down holds up no other.

mod backlog;
mod body;
mod deliver;
mod lane;
mod routes;

pub use backlog::Backlog;
pub use deliver::REPLICA_HEADER;

use crate::{
    Channel, Grid, Queue, Result, Row, Task,
    logic::replication::{Cursor, FindTasks, FoundTasks},
};
use ballast_io as io;
use ballast_meta::ReadLevel;
use ballast_types::BucketId;
use lane::Lane;
use routes::Routes;
use std::{
    collections::BTreeMap,
    rc::{Rc, Weak},
    time::Duration,
};

const PAUSE: Duration = Duration::from_millis(500);
/// Failures are looked through once in this many rounds, for those that nobody can retry any more.
const ROUNDS_PER_TIDYING: u64 = 20;

pub async fn run(grid: Rc<Grid>) {
    let routes = Rc::<Routes>::default();
    let mut lanes = BTreeMap::<(BucketId, Channel), Weak<Lane>>::new();
    for round in 1.. {
        io::sleep(PAUSE).await;
        lanes.retain(|_, lane| lane.strong_count() > 0);
        routes.forget_removed(&grid.catalog.last_known());
        for channel in Channel::ALL {
            for bucket in buckets_with_tasks(&grid, channel, Queue::Waiting).await {
                lanes
                    .entry((bucket, channel))
                    .or_insert_with(|| Lane::start(grid.clone(), routes.clone(), bucket, channel));
            }
            if round % ROUNDS_PER_TIDYING == 0 {
                requeue_abandoned_failures(&grid, channel).await;
            }
        }
    }
}

/// It reads only the local replicas, so an idle range stays quiet. A range that cannot be read waits for the next round.
async fn buckets_with_tasks(grid: &Grid, channel: Channel, queue: Queue) -> Vec<BucketId> {
    let mut buckets = Vec::new();
    for (start, end) in grid.ranges_to_prune() {
        let (mut from, end) = (start, end.unwrap_or_else(|| Row::bucket_start(BucketId(u64::MAX)).past_prefix()));
        while from < end {
            let found = grid.find_tasks(channel, queue, (from, Vec::new()), &end, 1, ReadLevel::Nearest).await;
            let Some(bucket) = found.ok().and_then(|found| found.tasks.first()?.0.bucket()) else { break };
            buckets.push(bucket);
            from = Row::bucket_start(bucket).past_prefix();
        }
    }
    buckets
}

/// Once a bucket or its replication is gone, its failed tasks go back to the queue, where a lane drops them.
async fn requeue_abandoned_failures(grid: &Grid, channel: Channel) {
    for id in buckets_with_tasks(grid, channel, Queue::Failed).await {
        if !grid.catalog.last_known().bucket_by_id(id).is_some_and(|bucket| channel.is_used_by(bucket))
            && let Err(error) = grid.retry_replication(id, channel).await
        {
            tracing::debug!(%error, "failed replication tasks will be tidied later");
        }
    }
}

impl Channel {
    pub fn is_used_by(self, bucket: &ballast_catalog::Bucket) -> bool {
        match self {
            Self::CrossGrid => bucket.replication.cross_grid.is_some(),
            Self::Mirror => bucket.replication.mirror.is_some(),
        }
    }
}

impl Grid {
    async fn find_tasks(
        &self,
        channel: Channel,
        queue: Queue,
        (row, from_suffix): Cursor,
        end: &Row,
        limit: usize,
        level: ReadLevel,
    ) -> Result<FoundTasks> {
        self.query(&row, level, FindTasks { channel, queue, from_suffix, end: end.clone(), limit }).await
    }
}

/// A task, and the key that it is for.
pub type KeyedTask = (Row, Task);
