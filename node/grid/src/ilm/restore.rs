//! Bringing an archived object within reach for some days.
//!
//! It counts as restored only once the pool has said so of every segment, so a GET that starts can finish.

use crate::{
    CloudState, Grid, Object, Refusal, Restore, RestoreTier, Result, Row, Tiering, Version,
    background::walk::ignore_refusal,
    logic::tiering::{FindRestores, Holding, SetRestore},
    remotes::find_cloud_pool,
};
use ballast_io as io;
use ballast_meta::{ReadLevel, WriteLevel};
use ballast_remote as remote;
use ballast_types::Timestamp;
use std::{cell::Cell, rc::Rc, time::Duration};

const DAY: Duration = Duration::from_secs(86_400);
/// The pool keeps a restored object this much longer than clients are told, for reads that began in time.
const SPARE_DAYS: u32 = 1;
const PAUSES: std::ops::Range<Duration> = Duration::from_secs(1)..Duration::from_secs(900);
/// Each look at an unfinished restore costs a request for each segment, so looks grow rarer as they grow longer.
const REST_RATIO: u32 = 200;
/// While every restore has finished, a look reads only metadata.
const IDLE_REST_RATIO: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestoreOutcome {
    Started,
    /// It was readable already. If that was by a restore, the days now count from this request.
    AlreadyReadable,
}

impl Object {
    pub fn cloud_state(&self) -> CloudState {
        self.version
            .content
            .as_ref()
            .map_or(CloudState::NotInPool, |content| content.placed.cloud_state(self.found_at()))
    }

    pub fn check_readable(&self) -> Result<()> {
        if self.cloud_state().is_readable() { Ok(()) } else { Err(Refusal::Archived.into()) }
    }

    pub async fn restore(&self, days: u32, tier: RestoreTier) -> Result<RestoreOutcome> {
        let (grid, row, version) = (self.grid(), &self.target().row, &self.version);
        let tiering = tiering(version).ok_or(Refusal::NotInCloudPool)?;
        if tiering.is_archive
            && tier == RestoreTier::Expedited
            && !find_cloud_pool(&grid.catalog.last_known(), tiering.pool)?.1.restores_expedited()
        {
            return Err(Refusal::TierNotOffered.into());
        }
        let restore = Restore { days, tier, until: None };
        match self.cloud_state() {
            CloudState::NotInPool | CloudState::Readable => Ok(RestoreOutcome::AlreadyReadable),
            CloudState::Restoring => Err(Refusal::RestoreInProgress.into()),
            CloudState::Restored { .. } if grid.advance_restore(row, version, restore, io::wall_clock()).await? => {
                Ok(RestoreOutcome::AlreadyReadable)
            }
            _ => grid.begin_restore(row, version, days, tier).await.map(|()| RestoreOutcome::Started),
        }
    }
}

fn tiering(version: &Version) -> Option<Tiering> {
    version.content.as_ref()?.placed.tiering
}

pub async fn run(grid: Rc<Grid>) {
    loop {
        let began = io::now();
        let mut rest_ratio = IDLE_REST_RATIO;
        if grid.catalog.last_known().ilm().has_been_used() {
            match grid.advance_restores(grid.catalog.age_time()).await {
                Ok(0) => {}
                Ok(_) => rest_ratio = REST_RATIO,
                Err(error) => {
                    tracing::warn!(%error, "a restore could not go on, and will be tried again");
                    rest_ratio = REST_RATIO;
                }
            }
        }
        io::sleep((began.elapsed() * rest_ratio).clamp(PAUSES.start, PAUSES.end)).await;
    }
}

impl Grid {
    /// One look at each restore in the ranges that this core leads. Gives how many are still running.
    pub async fn advance_restores(&self, now: Timestamp) -> Result<usize> {
        let (mut running, mut outcome) = (0, Ok(()));
        for (mut row, _) in self.led_ranges() {
            let mut after = None;
            while let found = self.query(&row, ReadLevel::Nearest, FindRestores(after)).await?
                && let Some((last_row, last, _)) = found.last()
            {
                (row, after) = (last_row.clone(), Some(last.content));
                for (row, holding, version) in found {
                    let tended = self.tend_restore(&row, holding, version, now).await;
                    running += usize::from(matches!(tended, Ok(false)));
                    outcome = outcome.and(ignore_refusal(tended));
                }
            }
        }
        outcome.map(|()| running)
    }

    /// Gives false while the pool is still at work.
    async fn tend_restore(
        &self,
        row: &Row,
        holding: Holding,
        version: Option<Version>,
        now: Timestamp,
    ) -> Result<bool> {
        match version.and_then(|version| Some((tiering(&version)?.restore?, version))) {
            None => self.command(row, WriteLevel::Majority, SetRestore { holding, seen: None, new: None }).await?,
            Some((restore @ Restore { until: None, .. }, version)) => {
                return self.advance_restore(row, &version, restore, now.max(io::wall_clock())).await;
            }
            Some((Restore { until: Some(until), .. }, version)) if until + DAY * SPARE_DAYS <= now => {
                self.for_each_cloud_copy(row, &version, async |store, name| store.end_restore(name).await).await?;
                self.set_restore(row, &version, None).await?;
            }
            Some(_) => {}
        }
        Ok(true)
    }

    pub(super) async fn begin_restore(&self, row: &Row, version: &Version, days: u32, tier: RestoreTier) -> Result<()> {
        self.set_restore(row, version, Some(Restore { days, tier, until: None })).await
    }

    /// Asks the pool for every segment. If all are readable, records that they are for the days from `now`.
    async fn advance_restore(&self, row: &Row, version: &Version, restore: Restore, now: Timestamp) -> Result<bool> {
        let tier = match restore.tier {
            RestoreTier::Expedited => remote::RestoreTier::Expedited,
            RestoreTier::Standard => remote::RestoreTier::Standard,
            RestoreTier::Bulk => remote::RestoreTier::Bulk,
        };
        let all_readable = Cell::new(true);
        self.for_each_cloud_copy(row, version, async |store, name| {
            let is_readable = store.restore(name, restore.days.saturating_add(SPARE_DAYS), tier).await?;
            all_readable.set(all_readable.get() && is_readable);
            Ok(())
        })
        .await?;
        if all_readable.get() {
            self.set_restore(row, version, Some(Restore { until: Some(now + DAY * restore.days), ..restore })).await?;
        }
        Ok(all_readable.get())
    }

    async fn set_restore(&self, row: &Row, version: &Version, new: Option<Restore>) -> Result<()> {
        let content = version.content.as_ref().ok_or(Refusal::Changed)?;
        let holding = Holding { id: version.summary.id(), content: content.id };
        let seen = tiering(version).and_then(|tiering| tiering.restore);
        self.command(row, WriteLevel::Majority, SetRestore { holding, seen, new }).await
    }

    async fn for_each_cloud_copy(
        &self,
        row: &Row,
        version: &Version,
        visit: impl AsyncFn(&dyn remote::CloudStore, &str) -> Result<(), remote::RemoteError>,
    ) -> Result<()> {
        let content = version.content.as_ref().ok_or(Refusal::Changed)?;
        self.for_each_extent(row, content, version.summary.size, async |extent| {
            let copy = extent.segment.cloud.ok_or(Refusal::Changed)?;
            Ok(visit(&*self.cloud_store(copy.pool)?, &copy.name()).await?)
        })
        .await
    }
}
