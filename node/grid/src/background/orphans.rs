//! Finding shards that no segment refers to: what crashes and lost answers leave behind.

use crate::{
    Grid, GridError, Result, SegmentAddress,
    logic::{
        fences::{Condemn, FenceBlobs},
        segments::FindSegments,
    },
    upkeep::{SegmentWalk, first_row},
};
use ballast_disk::{Disk, StoredShard};
use ballast_io as io;
use ballast_meta::{ReadLevel, WriteLevel};
use ballast_types::{DiskId, Format, ShardId};
use std::{collections::BTreeSet, rc::Rc, time::Duration};

const SHARDS_PER_STEP: usize = 512;
/// After each step a sweep rests this many times as long as the step took.
const REST_RATIO: u32 = 10;
/// More shards with a damaged header than this wait for the next sweep.
const MAX_NAMELESS: usize = 10_000;
const DRAINING_PAUSE: Duration = Duration::from_secs(5);

/// The first sweep comes as soon as what the last run of this node left has outlived its grace.
pub async fn run(grid: Rc<Grid>) {
    let mut pause = grid.options.orphan_grace;
    loop {
        io::sleep(pause + Duration::from_secs(1)).await;
        if grid.is_on_hold() {
            continue;
        }
        pause = grid.options.orphan_sweep_interval;
        for (id, disk) in grid.local_disks() {
            match sweep(&grid, id, &disk).await {
                Ok(0) => {}
                Ok(erased) => tracing::info!(disk = %id, erased, "erased orphaned shards"),
                Err(error) => {
                    tracing::debug!(disk = %id, %error, "the search for orphans will start again");
                    pause = pause.min(grid.options.orphan_grace * 5);
                }
            }
        }
    }
}

/// A drain ends only when its disk is empty, so it cannot wait for the next sweep of all.
pub async fn run_for_draining(grid: Rc<Grid>) {
    loop {
        io::sleep(DRAINING_PAUSE).await;
        for (id, disk) in grid.local_disks() {
            if !grid.is_on_hold()
                && grid.inventory().disk(id).is_some_and(|disk| !disk.is_active)
                && let Err(error) = sweep(&grid, id, &disk).await
            {
                tracing::debug!(disk = %id, %error, "the search for orphans will start again");
            }
        }
    }
}

async fn sweep(grid: &Grid, id: DiskId, disk: &Disk) -> Result<usize> {
    let failed = |error: ballast_disk::DiskError| GridError::Unreadable(error.to_string());
    let (mut after, mut erased, mut nameless) = (None, 0, BTreeSet::new());
    loop {
        let began = io::now();
        let shards = disk.list(after, SHARDS_PER_STEP).await.map_err(failed)?;
        let Some(last) = shards.last() else { break };
        after = Some(last.id);
        let room = MAX_NAMELESS - nameless.len();
        nameless.extend(shards.iter().filter(|shard| shard.damaged).map(|shard| shard.id).take(room));
        let mut orphans = Vec::new();
        for (address, shard) in suspects(grid, id, shards).await? {
            if grid.command(&address.row, WriteLevel::Majority, Condemn { key: address.key, disk: id, shard }).await? {
                orphans.push(shard);
            }
        }
        if !orphans.is_empty() {
            erased += orphans.len();
            disk.delete(orphans).await.map_err(failed)?;
        }
        io::sleep(began.elapsed() * REST_RATIO).await;
    }
    let orphans = condemn_nameless(grid, id, nameless).await?;
    if !orphans.is_empty() {
        erased += orphans.len();
        disk.delete(orphans.into_iter().collect()).await.map_err(failed)?;
    }
    Ok(erased)
}

/// A shard whose header is damaged cannot say which range to ask, so every range is asked. Gives the orphans.
async fn condemn_nameless(grid: &Grid, disk: DiskId, shards: BTreeSet<ShardId>) -> Result<BTreeSet<ShardId>> {
    let suspects = unreferenced(grid, disk, shards).await?;
    if suspects.is_empty() {
        return Ok(suspects);
    }
    // Nor can it say how old it is, and a fence would fail the writes that are still in flight beside it.
    io::sleep(grid.options.orphan_grace).await;
    let mut next = Some(first_row());
    while let Some(row) = next {
        let fence = FenceBlobs(suspects.iter().map(|shard| shard.blob).collect());
        next = grid.command(&row, WriteLevel::Majority, fence).await?;
    }
    // No segment can come to refer to them now, so what this search does not find stays so.
    unreferenced(grid, disk, suspects).await
}

/// Reads every segment's record. Those that do refer to one of the shards are queued for repair.
async fn unreferenced(grid: &Grid, disk: DiskId, mut shards: BTreeSet<ShardId>) -> Result<BTreeSet<ShardId>> {
    let mut walk = SegmentWalk::everywhere(grid);
    while !shards.is_empty()
        && let Some(page) = walk.next().await?
    {
        for (address, segment) in page {
            if segment.shards().filter(|shard| shard.disk == disk && shards.remove(&shard.id)).count() > 0 {
                grid.report_damage(&address);
            }
        }
    }
    Ok(shards)
}

/// The shards past their grace that the nearest replica does not refer to.
async fn suspects(grid: &Grid, disk: DiskId, shards: Vec<StoredShard>) -> Result<Vec<(SegmentAddress, ShardId)>> {
    let now = io::wall_clock();
    let grace = grid.options.orphan_grace;
    // One from the future was written under a clock that has since been put right.
    let settled = shards.into_iter().filter(|shard| now.since(shard.written).max(shard.written.since(now)) > grace);
    let mut owned: Vec<_> =
        settled.filter_map(|shard| Some((SegmentAddress::decode(&shard.owner).ok()?, shard.id))).collect();
    owned.sort();
    let (mut suspects, mut asked) = (Vec::new(), owned.len());
    while let Some((first, _)) = owned.first() {
        let query = FindSegments(owned.iter().take(asked).map(|(address, _)| address.clone()).collect());
        let segments = grid.query(&first.row, ReadLevel::Nearest, query).await?;
        // A range answers only for its own rows, which in a large cluster are few of these.
        asked = 2 * segments.len().max(1);
        let answered = owned.drain(..segments.len().clamp(1, owned.len())).zip(segments);
        let unknown =
            answered.filter(|((_, shard), segment)| !segment.as_ref().is_some_and(|it| it.refers_to(disk, *shard)));
        suspects.extend(unknown.map(|(suspect, _)| suspect));
    }
    Ok(suspects)
}
