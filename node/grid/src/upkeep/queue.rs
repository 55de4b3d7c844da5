//! Working through each range's queue. A segment leaves it only when it has been seen whole and in its final place,
//! or gone. One that cannot be mended stays, with the reason.

use super::{
    Progress,
    outlook::Outlook,
    pace,
    repair::Health,
    walk::{QueueWalk, Queued},
};
use crate::{
    Grid, GridError, Refusal, Result, Row, Segment, SegmentAddress,
    logic::upkeep::{Concern, Resolution, Resolve, Suspect},
};
use ballast_io as io;
use ballast_meta::WriteLevel;
use futures::future::join_all;
use std::{collections::BTreeSet, rc::Rc, time::Duration};

const REPORTS_AT_ONCE: usize = 64;
const REPORT_PAUSE: Duration = Duration::from_millis(100);

/// Puts what this core's reads have met in the queues. A report that is lost is made again by the next read or scrub.
pub async fn file_damage_reports(grid: Rc<Grid>) {
    let reports = grid.damage_reports();
    while let Ok(first) = reports.recv().await {
        let mut addresses = BTreeSet::from([first]);
        while addresses.len() < REPORTS_AT_ONCE
            && let Ok(address) = reports.try_recv()
        {
            addresses.insert(address);
        }
        join_all(
            addresses.iter().map(|address| grid.command(&address.row, WriteLevel::Majority, Suspect(address.key))),
        )
        .await;
        io::sleep(REPORT_PAUSE).await;
    }
}

/// Damage comes before interim copies. With `retries` false, entries that have failed before are left alone.
pub async fn run(grid: Rc<Grid>, ranges: Vec<Row>, retries: bool) -> Result<Progress> {
    let mut outcome = Ok(Progress::Made);
    for is_damaged in [true, false] {
        let is_wanted = |concern: &Concern| concern.is_damaged == is_damaged && (retries || concern.trouble.is_none());
        for start in ranges.iter().filter(|start| grid.leads(start)) {
            match work_through(&grid, start, is_wanted).await {
                Ok(Progress::Made) => {}
                other => outcome = outcome.and(other),
            }
        }
    }
    outcome
}

async fn work_through(grid: &Grid, start: &Row, is_wanted: impl Fn(&Concern) -> bool) -> Result<Progress> {
    let (mut walk, mut progress) = (QueueWalk::new(grid, start.clone()), Progress::Made);
    while let Some(mut page) = walk.next().await? {
        page.retain(|(_, concern, _)| is_wanted(concern));
        let mut left = &page[..];
        while let Some(batch) =
            pace::next_batch(&mut left, |(.., segment)| segment.as_ref().map_or(0, pace::cost_bytes))
        {
            let outlook = Outlook::take(grid);
            let mut resolutions =
                pace::run(batch.iter().map(|entry| attend(grid, &outlook, entry)), grid.repair_rate()).await;
            if resolutions.iter().any(|resolution| resolution.now.as_ref().is_some_and(|now| now.trouble.is_some())) {
                progress = Progress::Blocked;
            }
            resolutions.retain(|resolution| resolution.now.as_ref() != Some(&resolution.seen));
            if let Some(row) = resolutions.first().map(|first| first.address.row.clone()) {
                grid.command(&row, WriteLevel::Majority, Resolve(resolutions)).await?;
            }
        }
    }
    Ok(progress)
}

/// Returns what becomes of the entry, and the bytes that it cost.
async fn attend(grid: &Grid, outlook: &Outlook, (address, seen, segment): &Queued) -> (Resolution, u64) {
    let (now, bytes) = match segment {
        Some(segment) => {
            let now = treat(grid, outlook, address, segment, seen).await;
            let did_work = seen.is_damaged || now.as_ref().is_some_and(|now| now.trouble.is_none());
            (now, if did_work { pace::cost_bytes(segment) } else { 0 })
        }
        None => (None, 0),
    };
    (Resolution { address: address.clone(), seen: seen.clone(), now }, bytes)
}

async fn treat(
    grid: &Grid,
    outlook: &Outlook,
    address: &SegmentAddress,
    segment: &Segment,
    seen: &Concern,
) -> Option<Concern> {
    let examined = if seen.is_damaged { grid.examine(segment).await } else { Vec::new() };
    let with = |wanted| examined.iter().filter(move |(.., health)| *health == wanted).map(|(shard, ..)| *shard);
    let damaged: Vec<_> = with(Health::Damaged).collect();
    // The damage that was reported may be on a disk that cannot be asked now.
    let unchecked = with(Health::OutOfReach).find(|shard| !outlook.is_lost(shard.disk));
    let is_damaged = !damaged.is_empty() || unchecked.is_some();
    if damaged.is_empty() && !outlook.wants_moving(grid, segment) {
        return unchecked
            .map(|shard| Concern { is_damaged, trouble: Some(format!("disk {} is out of reach", shard.disk)) });
    }
    let shards = damaged.len();
    match grid.mend(address, segment, outlook, damaged).await {
        Ok(()) if shards > 0 => tracing::info!(segment = %address, shards, "rebuilt damaged shards"),
        Ok(()) | Err(GridError::Refused(Refusal::Changed)) => {}
        Err(error) => {
            if shards > 0 && seen.trouble.is_none() {
                tracing::error!("cannot repair {}", grid.casualty(address, &error));
            }
            return Some(Concern { is_damaged, trouble: Some(error.to_string()) });
        }
    }
    Some(Concern { is_damaged, trouble: None })
}
