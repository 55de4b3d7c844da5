//! Erasing what the garbage queues of this core's ranges hold.

use crate::{
    CloudCopy, Grid, Result, Row,
    ilm::throttle::PoolRests,
    logic::garbage::{Abandon, Claim, FindGarbage, Settle},
    record::{GarbageKey, Relic},
};
use ballast_io::{self as io, channel::Receiver};
use ballast_meta::{ReadLevel, WriteLevel};
use ballast_types::{BlobId, DiskId, ShardId};
use futures::{
    StreamExt,
    future::{join, join_all, ready},
    stream,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::Duration,
};

const PAUSE: Duration = Duration::from_millis(500);
const CLOUD_ERASURES_AT_ONCE: usize = 8;
const CLOUD_PATIENCE: Duration = Duration::from_secs(3);
const ABANDONED_AT_ONCE: usize = 32;

pub async fn run(grid: Rc<Grid>) {
    let rests = PoolRests::default();
    loop {
        let mut made_progress = false;
        for (start, _) in grid.ranges_to_prune() {
            match collect_range(&grid, &rests, start).await {
                Ok(erased) => made_progress |= erased,
                Err(error) => tracing::debug!(%error, "garbage collection will try again"),
            }
        }
        if !made_progress {
            io::sleep(PAUSE).await;
        }
    }
}

/// Returns whether there was anything to erase. With nothing due it reads only the local replica, so an idle range
/// stays quiet.
async fn collect_range(grid: &Grid, rests: &PoolRests, start: Row) -> Result<bool> {
    let (mut row, mut after, mut erased) = (start, None, false);
    loop {
        let found = grid.query(&row, ReadLevel::Nearest, FindGarbage { after, now: io::wall_clock() }).await?;
        erased |= collect(grid, rests, found.due).await?;
        let Some(next) = found.next else { return Ok(erased) };
        (row, after) = (next.row, Some((next.id, next.batch)));
    }
}

async fn collect(grid: &Grid, rests: &PoolRests, due: Vec<GarbageKey>) -> Result<bool> {
    let Some(row) = due.first().map(|key| key.row.clone()) else { return Ok(false) };
    let mut claimed = grid.command(&row, WriteLevel::Majority, Claim(due)).await?;
    if claimed.is_empty() {
        return Ok(false);
    }
    let (mut by_disk, mut in_cloud) = (BTreeMap::<DiskId, Vec<ShardId>>::new(), Vec::new());
    for relic in claimed.iter().flat_map(|(_, relics)| relics) {
        match *relic {
            Relic::Shard(disk, shard) => by_disk.entry(disk).or_default().push(shard),
            Relic::Cloud(copy) => in_cloud.push(copy),
        }
    }
    let erasures =
        by_disk.into_iter().map(async |(disk, shards)| grid.shards.delete(disk, shards).await.err().map(|_| disk));
    let (unreached, erased) = join(join_all(erasures), erase_from_cloud(grid, rests, in_cloud)).await;
    for (_, relics) in &mut claimed {
        relics.retain(|relic| match relic {
            Relic::Shard(disk, _) => unreached.contains(&Some(*disk)),
            Relic::Cloud(copy) => !erased.contains(&copy.blob),
        });
    }
    grid.command(&row, WriteLevel::Majority, Settle(claimed)).await?;
    Ok(true)
}

/// Gives the copies that are gone. It stops at its time limit, so that a pool that is down does not hold up the disks.
async fn erase_from_cloud(grid: &Grid, rests: &PoolRests, mut copies: Vec<CloudCopy>) -> BTreeSet<BlobId> {
    copies.retain(|copy| !rests.is_resting(copy.pool));
    let (mut erased, mut failure) = (BTreeSet::new(), None);
    let erasures = stream::iter(&copies).map(async |copy| grid.erase_cloud_copy(*copy).await.map(|()| copy.blob));
    let all = erasures.buffer_unordered(CLOUD_ERASURES_AT_ONCE).for_each(|outcome| {
        match outcome {
            Ok(blob) => _ = erased.insert(blob),
            Err(error) => failure = Some(error),
        }
        ready(())
    });
    _ = io::timeout(CLOUD_PATIENCE, all).await;
    if let Some(error) = failure {
        tracing::warn!(%error, "cannot delete from a cloud pool, and will try again");
    }
    let (gone, left): (Vec<_>, Vec<_>) = copies.into_iter().partition(|copy| erased.contains(&copy.blob));
    left.iter().for_each(|copy| rests.note_failure(copy.pool));
    gone.iter().for_each(|copy| rests.note_success(copy.pool));
    erased
}

/// Puts failed uploads in the queue. One that does not get there is left to its lease or the search for orphans.
pub async fn queue_abandoned(grid: Rc<Grid>, abandoned: Receiver<(Row, Abandon)>) {
    let queue = async |(row, command)| _ = grid.command(&row, WriteLevel::Majority, command).await;
    abandoned.for_each_concurrent(ABANDONED_AT_ONCE, queue).await;
}
