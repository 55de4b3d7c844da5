//! Works one bucket's queue for one channel, in the ranges that this core leads, until it is empty.
//!
//! After a fault that may pass, the whole lane backs off and then goes on with the next task. So a far end that is down
//! costs one attempt for each pause, however long the queue, and no single task can block the others.

use super::{
    KeyedTask,
    deliver::Delivery,
    routes::{DELIVERIES_AT_ONCE, Routes},
};
use crate::{
    Channel, Grid, GridError, Queue, Refusal, Result, Row, Task,
    logic::replication::{Attempt, Cursor, SettleTask},
};
use ballast_io::{self as io, Event, Instant};
use ballast_meta::{ReadLevel, WriteLevel};
use ballast_remote::RemoteError;
use ballast_types::BucketId;
use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    rc::{Rc, Weak},
    time::Duration,
};

const PAGE_TASKS: usize = 128;
const PAUSE_BETWEEN_PASSES: Duration = Duration::from_millis(200);
const FIRST_BACK_OFF: Duration = Duration::from_millis(500);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(30);
/// A bucket that this node does not know may be one that it has yet to hear of.
const NEW_BUCKET_GRACE: Duration = Duration::from_secs(30);

pub struct Lane {
    grid: Rc<Grid>,
    routes: Rc<Routes>,
    bucket: BucketId,
    channel: Channel,
    started: Instant,
    in_flight: RefCell<BTreeSet<Cursor>>,
    landed: Event,
    /// The current pause and its end, since the last attempt that failed.
    back_off: Cell<Option<(Duration, Instant)>>,
}

impl Lane {
    pub fn start(grid: Rc<Grid>, routes: Rc<Routes>, bucket: BucketId, channel: Channel) -> Weak<Self> {
        let (in_flight, landed, back_off) = Default::default();
        let lane = Rc::new(Self { grid, routes, bucket, channel, started: io::now(), in_flight, landed, back_off });
        let handle = Rc::downgrade(&lane);
        io::spawn_background(async move {
            while lane.pass().await.unwrap_or(true) || !lane.in_flight.borrow().is_empty() {
                io::sleep(PAUSE_BETWEEN_PASSES).await;
            }
        })
        .detach();
        handle
    }

    /// Starts each task once, and says whether there were any.
    async fn pass(self: &Rc<Self>) -> Result<bool> {
        let (bucket_start, mut found_any) = (Row::bucket_start(self.bucket), false);
        for (start, end) in self.grid.led_ranges() {
            let end = end.into_iter().fold(bucket_start.past_prefix(), Row::min);
            let mut next = Some((start.max(bucket_start.clone()), Vec::new()));
            while let Some(cursor) = next.filter(|(row, _)| *row < end && self.leads(row)) {
                // Taken first: a task that lands during the read may still be in the page.
                let busy = self.in_flight.borrow().clone();
                let found =
                    self.grid.find_tasks(self.channel, Queue::Waiting, cursor, &end, PAGE_TASKS, ReadLevel::Nearest);
                let found = found.await?;
                found_any |= !found.tasks.is_empty();
                for keyed in found.tasks.into_iter().filter(|keyed| !busy.contains(&self.place_of(keyed))) {
                    self.wait_for_turn().await;
                    if self.leads(&keyed.0) {
                        self.launch(keyed);
                    }
                }
                next = found.next;
            }
        }
        Ok(found_any)
    }

    fn place_of(&self, (row, task): &KeyedTask) -> Cursor {
        (row.clone(), self.channel.suffix(task))
    }

    fn leads(&self, row: &Row) -> bool {
        self.grid.meta.led_ranges().iter().any(|span| span.contains(row))
    }

    /// While the lane backs off, it sends one task for each pause.
    async fn wait_for_turn(&self) {
        loop {
            if self.in_flight.borrow().len() >= DELIVERIES_AT_ONCE {
                self.landed.listen().await;
                continue;
            }
            match self.back_off.get() {
                Some((_, end)) if end > io::now() => _ = io::timeout(end.since(io::now()), self.landed.listen()).await,
                Some((pause, _)) => return self.back_off.set(Some((pause, io::now() + pause))),
                None => return,
            }
        }
    }

    fn launch(self: &Rc<Self>, keyed: KeyedTask) {
        let (lane, place) = (self.clone(), self.place_of(&keyed));
        self.in_flight.borrow_mut().insert(place.clone());
        io::spawn_background(async move {
            lane.attempt_and_settle(keyed).await;
            lane.in_flight.borrow_mut().remove(&place);
            lane.landed.notify(1);
        })
        .detach();
    }

    async fn attempt_and_settle(&self, (row, task): KeyedTask) {
        let pause_before = self.back_off.get().map(|(pause, _)| pause);
        let attempt = self.attempt(&row, &task).await.unwrap_or_else(judge);
        if let Attempt::Refused(problem) = &attempt {
            tracing::warn!(?row, channel = ?self.channel, problem, "the far end refused a version");
        }
        let (is_delayed, was_needless) = (matches!(attempt, Attempt::Delayed(_)), attempt == Attempt::Needless);
        let settle = SettleTask { channel: self.channel, task, attempt };
        // A task that is not settled stays in the queue, and the far end bears being sent it again.
        let is_settled = self.grid.command(&row, WriteLevel::Majority, settle).await.is_ok();
        if was_needless && is_settled {
            // It says nothing of the far end, and gives its turn to the next task.
            return self.back_off.update(|back_off| back_off.map(|(pause, _)| (pause, io::now())));
        }
        let pause = pause_before.map_or(FIRST_BACK_OFF, |pause| (2 * pause).min(LONGEST_BACK_OFF));
        let jitter = pause.mul_f64(io::random_below(256) as f64 / 1024.0);
        self.back_off.set((is_delayed || !is_settled).then(|| (pause, io::now() + (pause - jitter))));
    }

    async fn attempt(&self, row: &Row, task: &Task) -> Result<Attempt> {
        let catalog = self.grid.catalog.current().await?;
        let bucket = match catalog.bucket_by_id(self.bucket) {
            Some(bucket) if bucket.epoch >= task.epoch => bucket,
            None if self.started.elapsed() > NEW_BUCKET_GRACE => return Ok(Attempt::Needless),
            _ => return Ok(Attempt::Delayed("this node has yet to learn the bucket's settings".into())),
        };
        let rule = bucket.replication.mirror_rule(row.key(), &task.tags).filter(|_| self.channel == Channel::Mirror);
        let destination = match self.channel {
            Channel::CrossGrid => bucket.replication.cross_grid.as_ref().map(|link| &link.destination),
            Channel::Mirror => rule.map(|rule| &rule.destination),
        };
        let Some(destination) = destination else { return Ok(Attempt::Needless) };
        let route = self.routes.to(destination.endpoint, &catalog)?;
        let _slot = route.slots.acquire().await;
        let delivery =
            Delivery { grid: &self.grid, client: &route.client, bucket, key: row.key(), to: &destination.name, task };
        match rule {
            Some(rule) => delivery.mirror(rule.storage_class.as_deref()).await?,
            None => delivery.replicate().await?,
        }
        Ok(Attempt::Delivered)
    }
}

fn judge(error: GridError) -> Attempt {
    match &error {
        GridError::Refused(Refusal::NoSuchKey | Refusal::NoSuchVersion | Refusal::DeleteMarker(_)) => Attempt::Needless,
        // Its disks are full, which passes.
        GridError::Remote(RemoteError::Refused { status: 507, .. }) => Attempt::Delayed(error.to_string()),
        // The upload may have been completed by a request whose answer was lost. The next attempt starts another.
        GridError::Remote(remote) if remote.has_code("NoSuchUpload") => Attempt::Delayed(error.to_string()),
        GridError::Remote(remote) if !remote.is_transient() => Attempt::Refused(error.to_string()),
        GridError::Refused(_) => Attempt::Refused(error.to_string()),
        _ => Attempt::Delayed(error.to_string()),
    }
}
