//! Keeping every segment whole and in its right place. The leader of a range does this for the range's segments.
//!
//! - `goal` and `outlook`: what a segment should be, and which disks are given up.
//! - `mover`: the one way that shards move.
//! - `repair`: decides where a segment's shards should be, and asks the mover.
//! - `survey`: after the disks or the protection change, finds the segments that are out of place.
//! - `queue`: the segments that were committed in an interim place, or found damaged.
//! - `scrub`: reads every shard, and queues what is damaged.
//! - `rebalance` and `balance`: even out the disks.
//! - `report`: what operators ask.

mod balance;
mod goal;
mod mover;
mod outlook;
mod pace;
mod queue;
mod rebalance;
mod repair;
mod report;
mod scrub;
mod survey;
mod walk;

pub(crate) use goal::Goal;
pub(crate) use pace::cost_bytes;
pub use report::{Casualty, Census, UpkeepStatus};
pub(crate) use walk::{SegmentWalk, first_row};

use crate::{
    Grid, Result,
    logic::upkeep::{RangeUpkeep, ReadUpkeep},
};
use ballast_io::{self as io, Instant, Task};
use ballast_meta::ReadLevel;
use ballast_types::DiskId;
use futures::FutureExt;
use outlook::Outlook;
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    ops::Range,
    rc::Rc,
    time::Duration,
};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const QUEUED_PER_POLL: u16 = 1024;
/// Work that gets nowhere is tried again after a rest, which doubles each time.
const REST: Range<Duration> = Duration::from_secs(2)..Duration::from_secs(60);
/// However long the work took, it rests at least this many times as long.
const REST_RATIO: u32 = 10;

/// One core's part.
#[derive(Default)]
pub struct Upkeep {
    down_since: RefCell<BTreeMap<DiskId, Instant>>,
    /// The disks whose own structures are being checked for a scrub that was asked of this core.
    disks_in_check: Cell<u64>,
}

pub fn start_for_ranges(grid: &Rc<Grid>) {
    io::spawn_background(dispatch(grid.clone())).detach();
    io::spawn_background(queue::file_damage_reports(grid.clone())).detach();
}

pub fn start_for_disks(grid: &Rc<Grid>) {
    io::spawn_background(scrub::check_local_structures(grid.clone())).detach();
}

/// With nothing to do it reads only the local replicas, so an idle range stays quiet.
async fn dispatch(grid: Rc<Grid>) {
    let [mut survey, mut queue, mut scrub, mut rebalance] = ["survey", "repair", "scrub", "rebalance"].map(Job::new);
    let mut last_seen = None;
    loop {
        io::sleep(POLL_INTERVAL).await;
        // A node with an old catalog would take new disks for removed ones.
        if !grid.catalog.has_lease() {
            continue;
        }
        let outlook = Outlook::take(&grid);
        let seen = Some((outlook.fingerprint, outlook.inventory.working().count()));
        if std::mem::replace(&mut last_seen, seen) != seen {
            [&mut survey, &mut queue, &mut rebalance].into_iter().for_each(Job::end_rest);
            rebalance.put_off(rebalance::SETTLING_TIME);
        }
        let ranges: Vec<_> = grid.led_upkeep(QUEUED_PER_POLL).await.into_iter().flatten().collect();
        let rows = |wanted: &dyn Fn(&RangeUpkeep) -> bool| {
            ranges.iter().filter(|range| wanted(range)).map(|range| range.start.clone()).collect::<Vec<_>>()
        };

        let to_survey = rows(&|range| survey::is_due(&range.logbook.survey, &outlook));
        let is_busy = !to_survey.is_empty() || ranges.iter().any(|range| range.fresh > 0);
        if survey.is_idle() && survey.is_rested() && !to_survey.is_empty() {
            survey.start(survey::run(grid.clone(), to_survey));
        }
        if queue.is_idle() {
            let retries = queue.is_rested();
            let to_repair = rows(&|range| range.fresh > 0 || (retries && range.queued > 0));
            if !to_repair.is_empty() {
                queue.start(queue::run(grid.clone(), to_repair, retries));
            }
        }
        if scrub.is_idle()
            && scrub.is_rested()
            && let Some(range) = scrub::most_pressing(&ranges)
        {
            scrub.start(scrub::run(grid.clone(), range.start.clone()));
        }
        if is_busy {
            rebalance.put_off(rebalance::SETTLING_TIME);
        } else if rebalance.is_idle()
            && rebalance.is_rested()
            && !ranges.is_empty()
            && let Some(balance) = grid.imbalance()
        {
            rebalance.start(rebalance::run(grid.clone(), balance, rows(&|_| true)));
        }
    }
}

impl Grid {
    /// The state of each range that this core leads, from the local replica.
    async fn led_upkeep(&self, most_queued: u16) -> Vec<Result<RangeUpkeep>> {
        let mut ranges = Vec::new();
        for (start, _) in self.led_ranges() {
            ranges.push(self.query(&start, ReadLevel::Nearest, ReadUpkeep { most_queued }).await);
        }
        ranges
    }
}

/// How one run of a job ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Made,
    /// Something is left that cannot be done now.
    Blocked,
}

/// One kind of work, of which a core runs one at a time.
struct Job {
    name: &'static str,
    running: Option<(Instant, Task<Result<Progress>>)>,
    rest: Duration,
    rests_until: Instant,
}

impl Job {
    fn new(name: &'static str) -> Self {
        Self { name, running: None, rest: Duration::ZERO, rests_until: io::now() }
    }

    fn start(&mut self, work: impl Future<Output = Result<Progress>> + 'static) {
        self.running = Some((io::now(), io::spawn_background(work)));
    }

    fn is_idle(&mut self) -> bool {
        let Some((began, task)) = &mut self.running else { return true };
        let Some(outcome) = task.now_or_never() else { return false };
        match outcome {
            Ok(Progress::Made) => self.rest = Duration::ZERO,
            // A run during a rest, for new work, does not lengthen it.
            Ok(Progress::Blocked) if *began < self.rests_until => {}
            Ok(Progress::Blocked) => {
                self.rest = (self.rest * 2).clamp(REST.start, REST.end);
                self.rests_until = io::now()
                    + self.rest.max(began.elapsed().saturating_sub(POLL_INTERVAL) * REST_RATIO).min(REST.end * 10);
            }
            Err(error) => {
                tracing::debug!(%error, "the {} will try again", self.name);
                self.rests_until = io::now() + REST.start;
            }
        }
        self.running = None;
        true
    }

    fn is_rested(&self) -> bool {
        io::now() >= self.rests_until
    }

    fn put_off(&mut self, span: Duration) {
        self.rests_until = self.rests_until.max(io::now() + span);
    }

    fn end_rest(&mut self) {
        (self.rest, self.rests_until) = (Duration::ZERO, io::now());
    }
}
