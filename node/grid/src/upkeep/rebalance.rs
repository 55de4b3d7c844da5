//! Moving shards from the fullest disks to the emptiest, when there is nothing more pressing.

use super::{Progress, balance::Balance, goal::Goal, mover::Route, outlook::Outlook, pace, walk::SegmentWalk};
use crate::{Grid, Placement, Result, Row, Scheme, Segment, SegmentAddress, logic::garbage::GRACE};
use ballast_io as io;
use ballast_meta::ReadLevel;
use ballast_types::DiskId;
use std::{rc::Rc, time::Duration};

/// Until moved shards have been erased and the disks have said so, the reports overstate what is on them.
pub const SETTLING_TIME: Duration = GRACE.saturating_mul(2);

/// One pass over the ranges. It stops when the cluster's disks change.
pub async fn run(grid: Rc<Grid>, balance: Balance, ranges: Vec<Row>) -> Result<Progress> {
    let (fingerprint, mut moved) = (Outlook::take(&grid).fingerprint, 0);
    for start in ranges {
        // The commit checks each move, so the local replica will do, and a pass that finds none stays quiet.
        let mut walk = SegmentWalk::in_range(&grid, (start.clone(), None), ReadLevel::Nearest);
        while let Some(page) = walk.next().await? {
            let mut left = &page[..];
            while let Some(batch) = pace::next_batch(&mut left, |(_, segment)| pace::cost_bytes(segment)) {
                if Outlook::take(&grid).fingerprint != fingerprint || !grid.leads(&start) {
                    return Ok(Progress::Made);
                }
                let moves = batch.iter().map(|(address, segment)| move_one(&grid, &balance, address, segment));
                moved += pace::run(moves, grid.repair_rate()).await.into_iter().filter(|has_moved| *has_moved).count();
            }
        }
    }
    if moved == 0 {
        return Ok(Progress::Blocked);
    }
    tracing::info!(shards = moved, "moved shards to even out the disks");
    io::sleep(SETTLING_TIME).await;
    Ok(Progress::Made)
}

async fn move_one<'a>(grid: &Grid, balance: &Balance, address: &SegmentAddress, segment: &'a Segment) -> (bool, u64) {
    let pick = |(goal, (position, placement)): (&Goal, (usize, &'a Placement))| {
        let disks: Vec<_> = placement.shards().iter().map(|shard| shard.disk).collect();
        Some((position, placement, balance.pick(&goal.inventory, &disks)?))
    };
    let Some((position, placement, (index, target))) =
        grid.goals(segment).iter().zip(segment.placements.iter().enumerate()).find_map(pick)
    else {
        return (false, 0);
    };
    let slots = placement.shards().iter().enumerate().map(|(other, shard)| (other != index).then_some(*shard));
    let route = Route { position, scheme: Scheme::of(placement), slots: slots.collect() };
    let choose = |_: &[DiskId], failed: &[DiskId]| failed.is_empty().then_some(target);
    (grid.relocate(address, segment, route, choose).await.is_ok(), pace::cost_bytes(segment))
}

impl Grid {
    /// On hold, a move would free nothing.
    pub(super) fn imbalance(&self) -> Option<Balance> {
        Balance::of(&self.inventory(), 2 * self.options.segment_bytes as u64).filter(|_| !self.is_on_hold())
    }
}
