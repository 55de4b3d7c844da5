//! The continuous scan, in which each core holds the versions of the ranges that it leads to the policy.
//!
//! Progress lies in each version's own record, so a pass that is cut short loses nothing but its place.

use super::survey::{Destination, Fate, Forecast, Sharing};
use crate::{
    Deleted, Grid, ListRequest, Listed, Refusal, Result, Revision, Target, Version,
    activity::Rule,
    background::walk::{Walk, ignore_refusal},
};
use ballast_catalog::{Bucket, Consistency, Ilm};
use ballast_io as io;
use ballast_types::{BucketId, Timestamp};
use futures::{StreamExt, stream};
use std::{rc::Rc, sync::Arc, time::Duration};

const PAUSES: std::ops::Range<Duration> = Duration::from_secs(2)..Duration::from_secs(3600);
/// After each pass the scan rests this many times as long as it spent reading metadata.
const REST_RATIO: u32 = 20;
const VERSIONS_AT_ONCE: usize = 4;

pub async fn run(grid: Rc<Grid>) {
    loop {
        let ilm = grid.catalog.last_known().ilm().clone();
        let pass = grid.apply_ilm(grid.catalog.age_time()).await;
        grid.note_ilm_pass(&pass);
        if let Some(error) = &pass.first_error {
            tracing::warn!(%error, unfinished = pass.unfinished, "ILM could not place every object, and will try again");
        }
        let least = if pass.first_error.is_some() { PAUSES.start * 10 } else { PAUSES.start };
        let rested = io::now() + (pass.reading * REST_RATIO).clamp(least, PAUSES.end);
        while io::now() < rested && *grid.catalog.last_known().ilm() == ilm {
            io::sleep(PAUSES.start / 2).await;
        }
    }
}

#[derive(Debug, Default)]
pub struct IlmPass {
    /// Versions that are waiting, as for a restore, or whose move failed.
    pub unfinished: u64,
    pub first_error: Option<crate::GridError>,
    reading: Duration,
}

impl IlmPass {
    fn note(&mut self, outcome: Result<()>) {
        self.unfinished += u64::from(outcome.is_err());
        self.first_error = self.first_error.take().or(ignore_refusal(outcome).err());
    }
}

impl Grid {
    /// One pass over the ranges that this core leads, by the policy as of `now`.
    pub async fn apply_ilm(&self, now: Timestamp) -> IlmPass {
        let (catalog, mut pass) = (self.catalog.last_known(), IlmPass::default());
        let mut ranges = if catalog.ilm().has_been_used() { self.ranges_to_prune() } else { Vec::new() };
        // A node that keeps restarting still gets round to every range.
        let first = io::random_below(ranges.len() as u64) as usize;
        ranges.rotate_left(first);
        for range in ranges {
            let buckets = catalog.buckets_from(range.0.bucket().unwrap_or(BucketId(0)));
            let buckets = buckets
                .take_while(|bucket| range.1.as_ref().is_none_or(|end| crate::Row::bucket_start(bucket.id) < *end));
            for (bucket, walk) in buckets.filter_map(|bucket| Some((bucket, Walk::within(&range, bucket.id)?))) {
                let scanned = Scan { grid: self, ilm: catalog.ilm(), bucket, now }.run(walk, &mut pass).await;
                pass.note(scanned);
            }
        }
        pass
    }
}

struct Scan<'a> {
    grid: &'a Grid,
    ilm: &'a Arc<Ilm>,
    bucket: &'a Arc<Bucket>,
    now: Timestamp,
}

impl Scan<'_> {
    async fn run(&self, mut walk: Walk, pass: &mut IlmPass) -> Result<()> {
        let mut sharing = Sharing::default();
        while self.grid.catalog.last_known().ilm() == self.ilm {
            let began = io::now();
            let Some(versions) = walk.next_page(self.grid).await? else { return Ok(()) };
            let work: Vec<_> = versions
                .iter()
                .filter_map(|(key, version)| {
                    let forecast =
                        Forecast::of(self.ilm, self.ilm.policy.as_deref(), self.bucket, key, version, self.now)?;
                    (sharing.settle(key, version, forecast.fate) != Fate::Stays).then_some((key, version, forecast))
                })
                .collect();
            pass.reading += began.elapsed();
            let outcomes = stream::iter(work).map(|(key, version, forecast)| self.act(key, version, forecast));
            outcomes
                .buffer_unordered(VERSIONS_AT_ONCE)
                .collect::<Vec<_>>()
                .await
                .into_iter()
                .for_each(|outcome| pass.note(outcome));
        }
        Err(Refusal::StaleBucket.into())
    }

    async fn act(&self, key: &str, version: &Version, forecast: Forecast<'_>) -> Result<()> {
        // Once a change of the policy or the bucket has returned, nothing is done by the old one.
        let catalog = self.grid.catalog.current().await?;
        if catalog.ilm() != self.ilm || catalog.bucket_by_id(self.bucket.id) != Some(self.bucket) {
            return Err(Refusal::StaleBucket.into());
        }
        let target = Target::new(self.bucket, key, Consistency::ReadAfterNewWrite);
        match forecast.fate {
            // The range would refuse, and a long backlog would cost it an entry for each version in each pass.
            Fate::Deleted if version.awaits_cross_grid() => Err(Refusal::AwaitsReplication.into()),
            Fate::Deleted => {
                self.delete(Rule::Ilm(forecast.verdict.map_or("", |it| &it.rule.name)), &target, version).await
            }
            Fate::Moves | Fate::Stays => {
                let placed = self.place(&target, version, forecast.destination).await;
                placed.inspect(|()| self.grid.activity.borrow_mut().ilm_moves += 1)
            }
        }
    }

    /// An object goes from one cloud pool to another by way of the disks, so that it is never half in each.
    async fn place(&self, target: &Target, version: &Version, destination: Destination<'_>) -> Result<()> {
        let pool = version.content.as_ref().and_then(|content| Some(content.placed.tiering?.pool));
        if pool.zip(destination.cloud_pool).is_none_or(|(old, new)| old == new) {
            return self.grid.reposition(&target.row, version, destination, self.now).await;
        }
        self.grid.reposition(&target.row, version, destination.without_cloud(), self.now).await?;
        Err(Refusal::Changed.into())
    }

    /// The latest version of several gets a marker first, so that an older one does not come back to life.
    async fn delete(&self, rule: Rule<'_>, target: &Target, version: &Version) -> Result<()> {
        let (id, seen) = (version.summary.id(), Revision::of(version));
        if version.superseded.is_some() || !self.has_older_version(target, version).await? {
            return self.grid.delete_by_rule(rule, target, Some(id), seen).await.map(drop);
        }
        match self.grid.delete_by_rule(rule, target, None, seen).await? {
            Deleted::MarkerAdded(_) => Err(Refusal::Changed.into()),
            Deleted::Nothing | Deleted::Removed(_) => Ok(()),
        }
    }

    async fn has_older_version(&self, target: &Target, version: &Version) -> Result<bool> {
        let key = target.row.key();
        let (bucket, consistency) = (&*target.bucket, Consistency::StrongGlobal);
        let request = ListRequest { bucket, consistency, prefix: key, delimiter: "", after_key: key, limit: 1 };
        let older = self.grid.list_versions(request, Some(version.summary.id())).await?;
        Ok(matches!(older.entries.first(), Some(Listed::Key(other, _)) if other == key))
    }
}
