//! Reading every shard that the metadata refers to, round after round, so that rot is found while it can be mended.
//!
//! Each shard is read and checked by the node that holds it, and found through the disk's index, so a shard that has
//! vanished is found too. The range's logbook holds the place that a round has reached.

use super::{
    Progress, pace,
    repair::Health,
    walk::{SegmentWalk, first_row},
};
use crate::{
    Grid, Result, Row, Segment,
    logic::upkeep::{BeginScrub, NoteScrub, RangeUpkeep, ReadUpkeep, Scrub, ScrubTally},
};
use ballast_io as io;
use ballast_meta::{ReadLevel, WriteLevel};
use ballast_types::DiskId;
use std::{rc::Rc, time::Duration};

/// A round starts this long after the last one did, or when that ends if it takes longer.
const ROUND_INTERVAL: Duration = Duration::from_secs(14 * 86_400);
/// A run notes its place and ends after this long, so that an urgent round in another range does not wait.
const RUN_TIME: Duration = Duration::from_secs(5);
const MAX_DAMAGED_PER_NOTE: usize = 256;
const STRUCTURES_INTERVAL: Duration = Duration::from_secs(86_400);

/// Urgent rounds first, then rounds under way, then the one that is longest overdue.
pub fn most_pressing(ranges: &[RangeUpkeep]) -> Option<&RangeUpkeep> {
    let now = io::wall_clock();
    let is_due =
        |scrub: &Scrub| scrub.cursor.is_some() || now.since(scrub.began).max(scrub.began.since(now)) >= ROUND_INTERVAL;
    let rank = |scrub: &Scrub| (scrub.cursor.is_none(), !scrub.is_urgent, scrub.began);
    ranges.iter().filter(|range| is_due(&range.logbook.scrub)).min_by_key(|range| rank(&range.logbook.scrub))
}

pub async fn run(grid: Rc<Grid>, start: Row) -> Result<Progress> {
    let scrub = grid.query(&start, ReadLevel::Nearest, ReadUpkeep { most_queued: 0 }).await?.logbook.scrub;
    match scrub.cursor {
        None => _ = grid.command(&start, WriteLevel::Majority, BeginScrub { is_urgent: false }).await?,
        Some(from) => {
            let mut note =
                NoteScrub { round: scrub.round, from, to: None, tally: ScrubTally::default(), damaged: Vec::new() };
            check_for_a_while(&grid, &mut note, scrub.is_urgent).await?;
            grid.command(&start, WriteLevel::Majority, note).await?;
        }
    }
    Ok(Progress::Made)
}

async fn check_for_a_while(grid: &Grid, note: &mut NoteScrub, is_urgent: bool) -> Result<()> {
    let (began, mut walk) = (io::now(), SegmentWalk::in_range(grid, note.from.clone(), ReadLevel::Linearizable));
    while let Some(page) = walk.next().await? {
        let mut left = &page[..];
        while let Some(batch) = pace::next_batch(&mut left, |(_, segment)| pace::cost_bytes(segment)) {
            let rate =
                if is_urgent { grid.repair_rate() } else { grid.catalog.last_known().settings().scrub_mib_per_second };
            let tallies = pace::run(batch.iter().map(|(_, segment)| check(grid, segment)), rate).await;
            for ((address, _), tally) in batch.iter().zip(tallies) {
                note.tally += tally;
                note.damaged.extend((tally.damaged > 0).then(|| address.clone()));
            }
            if began.elapsed() >= RUN_TIME || note.damaged.len() >= MAX_DAMAGED_PER_NOTE {
                note.to = batch.last().map(|(last, _)| (last.row.clone(), Some(last.key)));
                return Ok(());
            }
        }
    }
    Ok(())
}

async fn check(grid: &Grid, segment: &Segment) -> (ScrubTally, u64) {
    let mut tally = ScrubTally::default();
    for (_, len, health) in grid.examine(segment).await {
        match health {
            Health::Intact => tally.intact += 1,
            Health::Damaged => tally.damaged += 1,
            Health::OutOfReach => tally.unchecked += 1,
        }
        tally.bytes += if health == Health::OutOfReach { 0 } else { len as u64 };
    }
    let mut activity = grid.activity.borrow_mut();
    activity.scrubbed_bytes += tally.bytes;
    activity.scrub_damaged_shards += tally.damaged;
    (tally, tally.bytes.max(pace::cost_bytes(segment)))
}

pub async fn check_local_structures(grid: Rc<Grid>) {
    loop {
        io::sleep(STRUCTURES_INTERVAL).await;
        for (id, _) in grid.local_disks() {
            grid.check_structures(id).await;
        }
    }
}

impl Grid {
    /// Starts a new round in every range, at the speed of repair, and has every disk check its own structures.
    /// [`upkeep_status`](Self::upkeep_status) on this core shows how far it is.
    pub async fn start_scrub(self: &Rc<Self>) -> Result<()> {
        let mut next = Some(first_row());
        while let Some(row) = next {
            next = self.command(&row, WriteLevel::Majority, BeginScrub { is_urgent: true }).await?;
        }
        // Checks that an earlier request started are not piled upon.
        if self.upkeep.disks_in_check.get() == 0 {
            for id in self.inventory().disks().filter(|disk| disk.is_up).map(|disk| disk.id) {
                let grid = self.clone();
                grid.upkeep.disks_in_check.update(|count| count + 1);
                io::spawn_background(async move {
                    grid.check_structures(id).await;
                    grid.upkeep.disks_in_check.update(|count| count - 1);
                })
                .detach();
            }
        }
        Ok(())
    }

    async fn check_structures(&self, disk: DiskId) {
        if let Err(error) = self.shards.check_structures(disk).await {
            tracing::warn!(%disk, %error, "cannot check the disk's index");
        }
    }
}
