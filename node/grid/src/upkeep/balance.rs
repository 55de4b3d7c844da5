//! Which shards should move so that the disks are equally full, and where to.
//!
//! Every range works from the same reports and moves the same fraction of each disk's shards, so no one has to share
//! out the work. Only as much moves as brings the disks that are out of line to the mean.

use crate::{DiskStatus, Inventory, placement::Lottery};
use ballast_io::random_below;
use ballast_types::DiskId;
use std::collections::BTreeMap;

/// A disk is out of line when its fill is this far from the mean, or this part of the mean if that is less.
const TOLERANCE: f64 = 0.02;
const RELATIVE_TOLERANCE: f64 = 0.25;
const CHANCE_SCALE: u64 = 1 << 32;

pub struct Balance {
    /// The chance that each of the disk's shards moves, out of `CHANCE_SCALE`.
    sources: BTreeMap<DiskId, u64>,
    /// The bytes that each should gain.
    targets: Vec<(DiskId, u64)>,
    pub bytes_to_move: u64,
}

/// How far a disk is from the mean, in bytes, on one side of it.
struct Gap<'a> {
    disk: &'a DiskStatus,
    bytes: f64,
    is_out_of_line: bool,
}

impl Balance {
    /// `None` if no disk is out of line by more than `least_bytes`, or one is down and the picture is incomplete.
    pub fn of(inventory: &Inventory, least_bytes: u64) -> Option<Self> {
        if inventory.working().count() < inventory.active_disks() {
            return None;
        }
        let mean = inventory.mean_fill();
        let gaps = |sign: f64| {
            let gap = |disk| {
                let (fill, capacity) = (sign * (DiskStatus::fill(disk) - mean), disk.capacity_bytes() as f64);
                let is_far = fill > TOLERANCE.min(mean * RELATIVE_TOLERANCE);
                Gap { disk, bytes: fill * capacity, is_out_of_line: is_far && fill * capacity > least_bytes as f64 }
            };
            inventory.working().map(gap).filter(|gap| gap.bytes > 0.0).collect::<Vec<_>>()
        };
        let (over, under) = (gaps(1.0), gaps(-1.0));
        let total = sum(&over, true).max(sum(&under, true));
        let chance = |(disk, bytes): (&DiskStatus, f64)| {
            (disk.id, (bytes / (disk.fill() * disk.capacity_bytes() as f64) * CHANCE_SCALE as f64) as u64)
        };
        (total > 0.0).then(|| Self {
            sources: shares(&over, total).map(chance).collect(),
            targets: shares(&under, total).map(|(disk, bytes)| (disk.id, bytes as u64)).collect(),
            bytes_to_move: total as u64,
        })
    }

    /// For a placement on `disks`: the shard to move, by index, and its new disk. The spread stays ideal.
    pub fn pick(&self, inventory: &Inventory, disks: &[DiskId]) -> Option<(usize, DiskId)> {
        // The reports of the moment stop a pass that others have overtaken.
        let is_over = |disk: &DiskStatus| disk.fill() > inventory.mean_fill();
        let is_drawn = |id| self.sources.get(id).is_some_and(|chance| random_below(CHANCE_SCALE) < *chance);
        let first = random_below(disks.len() as u64) as usize;
        let mut indexes = (first..disks.len()).chain(0..first);
        let index =
            indexes.find(|index| is_drawn(&disks[*index]) && inventory.disk(disks[*index]).is_some_and(is_over))?;
        let staying: Vec<_> =
            disks.iter().filter(|id| **id != disks[index]).filter_map(|id| inventory.disk(*id)).collect();
        let (spread, mut lottery) = (inventory.ideal_spread(disks.len()), Lottery::default());
        for (id, bytes) in &self.targets {
            if inventory
                .disk(*id)
                .is_some_and(|disk| disk.is_up && disk.is_active && !is_over(disk) && spread.admits(&staying, disk))
            {
                lottery.enter(*id, bytes >> 10, (0, 0));
            }
        }
        Some((index, lottery.winner()?))
    }
}

fn sum(gaps: &[Gap], out_of_line: bool) -> f64 {
    gaps.iter().filter(|gap| gap.is_out_of_line == out_of_line).map(|gap| gap.bytes).sum()
}

/// Shares `total` out on one side: the whole gap for each disk that is out of line, and the rest among the others.
fn shares<'a>(gaps: &[Gap<'a>], total: f64) -> impl Iterator<Item = (&'a DiskStatus, f64)> {
    let part = ((total - sum(gaps, true)) / sum(gaps, false).max(1.0)).min(1.0);
    let share = move |gap: &Gap<'a>| (gap.disk, gap.bytes * if gap.is_out_of_line { 1.0 } else { part });
    gaps.iter().map(share).filter(|(_, bytes)| *bytes >= 1.0)
}

#[cfg(test)]
mod tests;
