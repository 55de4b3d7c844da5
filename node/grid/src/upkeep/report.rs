//! What operators ask of upkeep: how much is left, what cannot be mended, and what depends on a disk.

use super::{
    outlook::{Outlook, margin},
    repair::out_of_reach,
    walk::{QueueWalk, SegmentWalk, first_row},
};
use crate::{
    Grid, Result, Row, ScrubTally, SegmentAddress,
    logic::upkeep::{RangeUpkeep, ReadUpkeep},
};
use ballast_meta::ReadLevel;
use ballast_types::{DiskId, Timestamp};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, fmt};

/// Each range's queue is counted this far.
const MOST_QUEUED: u16 = 10_000;

/// An object with a segment that cannot be mended now. It may be any version of the key, or a part of an upload.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Casualty {
    pub bucket: String,
    pub key: String,
    pub cause: String,
}

impl fmt::Display for Casualty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}: {}", self.bucket, self.key, self.cause)
    }
}

/// What depends on some disks.
#[derive(Clone, Debug, Default)]
pub struct Census {
    shards: BTreeMap<DiskId, u64>,
    /// Keys that have a shard on them, and could not be read without them and the disks that are down now.
    pub unreadable: u64,
    /// One of those, as `bucket/key`.
    pub example: Option<String>,
}

impl Census {
    pub fn shards_on(&self, disk: DiskId) -> u64 {
        self.shards.get(&disk).copied().unwrap_or(0)
    }
}

/// Summed over every range. Counts are of segments unless they say otherwise.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct UpkeepStatus {
    pub ranges: u64,
    /// Out of place since the disks or the protection changed.
    pub out_of_place: u64,
    /// Ranges that are still counting or moving those, and have met no obstacle.
    pub ranges_moving: u64,
    /// Why one of those cannot be moved.
    pub obstacle: Option<String>,
    /// In an interim place, or damaged.
    pub queued: u64,
    /// Of those, damaged and about to be mended.
    pub mending: u64,
    /// Of those, tried in vain.
    pub stuck: u64,
    pub bytes_to_rebalance: u64,
    pub ranges_scrubbing: u64,
    pub disks_scrubbing: u64,
    /// The latest round of each range, finished or not.
    pub scrubbed: ScrubTally,
    /// When the oldest of those rounds began.
    pub oldest_scrub: Option<Timestamp>,
}

impl UpkeepStatus {
    fn add(&mut self, range: &RangeUpkeep, out_of_place: u64) {
        let (survey, scrub) = (&range.logbook.survey, &range.logbook.scrub);
        self.ranges += 1;
        self.out_of_place += out_of_place;
        self.ranges_moving += u64::from(out_of_place > 0 && survey.trouble.is_none());
        self.obstacle = self.obstacle.take().or_else(|| survey.trouble.clone());
        self.queued += range.queued;
        self.mending += range.fresh_damaged;
        self.stuck += range.queued.saturating_sub(range.fresh);
        self.ranges_scrubbing += u64::from(scrub.cursor.is_some());
        self.scrubbed += scrub.tally;
        self.oldest_scrub = self.oldest_scrub.into_iter().chain((scrub.round > 0).then_some(scrub.began)).min();
    }
}

impl Grid {
    /// The segments that await repair in the ranges that this core leads. A range that cannot say counts as one.
    pub async fn repair_backlog(&self) -> u64 {
        let (outlook, mut backlog) = (Outlook::take(self), 0u64);
        for range in self.led_upkeep(MOST_QUEUED).await {
            let count = match range {
                Ok(range) => self.out_of_place(&range, &outlook).await.map(|count| count.max(range.queued)),
                Err(error) => Err(error),
            };
            backlog = backlog.saturating_add(count.unwrap_or(1));
        }
        backlog
    }

    /// If the survey is out of date, a range of one page is counted here, and a longer one is given at least one.
    async fn out_of_place(&self, range: &RangeUpkeep, outlook: &Outlook) -> Result<u64> {
        if range.logbook.survey.under == Some(outlook.fingerprint) {
            return Ok(range.logbook.survey.waiting);
        }
        let mut walk = SegmentWalk::in_range(self, (range.start.clone(), None), ReadLevel::Nearest);
        let page = walk.next().await?.unwrap_or_default();
        let found = page.iter().filter(|(_, segment)| outlook.wants_moving(self, segment)).count() as u64;
        Ok(found.max(u64::from(!walk.is_finished())))
    }

    pub async fn upkeep_status(&self) -> Result<UpkeepStatus> {
        let (mut status, outlook, mut next) = (self.status_of_no_range(), Outlook::take(self), Some(first_row()));
        while let Some(row) = next {
            let range = self.query(&row, ReadLevel::Linearizable, ReadUpkeep { most_queued: MOST_QUEUED }).await?;
            status.add(&range, self.out_of_place(&range, &outlook).await?);
            next = range.next_range;
        }
        Ok(status)
    }

    /// The part of that in the ranges that this core leads. It reads only their local replicas, so they stay quiet.
    pub async fn led_upkeep_status(&self) -> Result<UpkeepStatus> {
        let (mut status, outlook) = (self.status_of_no_range(), Outlook::take(self));
        for range in self.led_upkeep(MOST_QUEUED).await {
            let range = range?;
            status.add(&range, self.out_of_place(&range, &outlook).await?);
        }
        Ok(status)
    }

    fn status_of_no_range(&self) -> UpkeepStatus {
        UpkeepStatus {
            bytes_to_rebalance: self.imbalance().map_or(0, |balance| balance.bytes_to_move),
            disks_scrubbing: self.upkeep.disks_in_check.get(),
            ..UpkeepStatus::default()
        }
    }

    /// The first `limit` objects that are damaged and could not be mended, or that cannot be read for want of disks.
    /// While a disk is down or has been removed, it reads every segment's record.
    pub async fn casualties(&self, limit: usize) -> Result<Vec<Casualty>> {
        let (mut found, mut next) = (BTreeMap::<Row, Casualty>::new(), Some(first_row()));
        while let Some(row) = next.filter(|_| found.len() < limit) {
            let range = self.query(&row, ReadLevel::Linearizable, ReadUpkeep { most_queued: 0 }).await?;
            let mut queue = QueueWalk::new(self, row);
            while found.len() < limit
                && let Some(page) = queue.next().await?
            {
                for (address, concern, _) in
                    page.into_iter().filter(|(_, concern, segment)| concern.is_damaged && segment.is_some())
                {
                    found.extend(concern.trouble.map(|cause| (address.row.clone(), self.casualty(&address, cause))));
                }
            }
            next = range.next_range;
        }
        let (inventory, mut walk) = (self.inventory(), SegmentWalk::everywhere(self));
        let any_absent = self.catalog.last_known().disks().any(|disk| !inventory.is_up(disk.id));
        while any_absent
            && found.len() < limit
            && let Some(page) = walk.next().await?
        {
            for (address, segment) in
                page.iter().filter(|(_, segment)| margin(segment, |disk| inventory.is_up(disk)).is_none())
            {
                found.insert(address.row.clone(), self.casualty(address, out_of_reach(segment, &inventory)));
            }
        }
        Ok(found.into_values().take(limit).collect())
    }

    /// Reads every segment's record.
    pub async fn census(&self, disks: &[DiskId]) -> Result<Census> {
        let (mut census, mut last_row) = (Census::default(), None);
        let (inventory, mut walk) = (self.inventory(), SegmentWalk::everywhere(self));
        while let Some(page) = walk.next().await? {
            for (address, segment) in page {
                let mut is_involved = false;
                for shard in segment.shards().filter(|shard| disks.contains(&shard.disk)) {
                    *census.shards.entry(shard.disk).or_default() += 1;
                    is_involved = true;
                }
                let is_lost =
                    is_involved && margin(&segment, |disk| inventory.is_up(disk) && !disks.contains(&disk)).is_none();
                if is_lost && last_row.as_ref() != Some(&address.row) {
                    census.unreadable += 1;
                    census
                        .example
                        .get_or_insert_with(|| format!("{}/{}", self.bucket_name(&address.row), address.row.key()));
                    last_row = Some(address.row);
                }
            }
        }
        Ok(census)
    }

    pub(super) fn casualty(&self, address: &SegmentAddress, cause: impl ToString) -> Casualty {
        Casualty { bucket: self.bucket_name(&address.row), key: address.row.key().into(), cause: cause.to_string() }
    }

    fn bucket_name(&self, row: &Row) -> String {
        let catalog = self.catalog.last_known();
        row.bucket().and_then(|id| catalog.bucket_by_id(id)).map_or("(a deleted bucket)", |bucket| &bucket.name).into()
    }
}
