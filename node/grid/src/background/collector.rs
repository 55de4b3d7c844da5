//! Erasing what the garbage queues of this core's ranges hold.

use crate::{
    Grid, Result, Row,
    logic::garbage::{Abandon, Claim, FindGarbage, Settle},
    record::GarbageKey,
};
use ballast_io::{self as io, channel::Receiver};
use ballast_meta::{ReadLevel, WriteLevel};
use ballast_types::{DiskId, ShardId};
use futures::{StreamExt, future::join_all};
use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::Duration,
};

const PAUSE: Duration = Duration::from_millis(500);
const ABANDONED_AT_ONCE: usize = 32;

pub async fn run(grid: Rc<Grid>) {
    loop {
        let mut made_progress = false;
        for (start, _) in grid.led_ranges() {
            match collect_range(&grid, start).await {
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
async fn collect_range(grid: &Grid, start: Row) -> Result<bool> {
    let (mut row, mut after, mut erased) = (start, None, false);
    loop {
        let found = grid.query(&row, ReadLevel::Nearest, FindGarbage { after, now: io::wall_clock() }).await?;
        erased |= collect(grid, found.due).await?;
        let Some(next) = found.next else { return Ok(erased) };
        (row, after) = (next.row, Some((next.id, next.batch)));
    }
}

async fn collect(grid: &Grid, due: Vec<GarbageKey>) -> Result<bool> {
    let Some(row) = due.first().map(|key| key.row.clone()) else { return Ok(false) };
    let mut claimed = grid.command(&row, WriteLevel::Majority, Claim(due)).await?;
    if claimed.is_empty() {
        return Ok(false);
    }
    let mut by_disk = BTreeMap::<DiskId, Vec<ShardId>>::new();
    for (disk, shard) in claimed.iter().flat_map(|(_, shards)| shards) {
        by_disk.entry(*disk).or_default().push(*shard);
    }
    let erasures =
        by_disk.into_iter().map(async |(disk, shards)| grid.shards.delete(disk, shards).await.err().map(|_| disk));
    let unreached: BTreeSet<_> = join_all(erasures).await.into_iter().flatten().collect();
    claimed.iter_mut().for_each(|(_, shards)| shards.retain(|(disk, _)| unreached.contains(disk)));
    grid.command(&row, WriteLevel::Majority, Settle(claimed)).await?;
    Ok(true)
}

/// Puts failed uploads in the queue. One that does not get there is left to its lease or the search for orphans.
pub async fn queue_abandoned(grid: Rc<Grid>, abandoned: Receiver<(Row, Abandon)>) {
    let queue = async |(row, command)| _ = grid.command(&row, WriteLevel::Majority, command).await;
    abandoned.for_each_concurrent(ABANDONED_AT_ONCE, queue).await;
}
