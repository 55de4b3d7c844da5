//! Carrying out buckets' lifecycle rules, and aborting uploads that were left unfinished.
//!
//! Scans read the nearest replica, and each deletion is conditional on the version as it was seen. It is the same
//! command as a client's, so Object Lock binds it. It also waits for the version's replication. Time
//! comes from the age clock, which does not follow a jump.

use super::walk::{Walk, ignore_refusal};
use crate::{
    ContentId, Grid, Listed, Refusal, Result, Revision, Row, Target, Version, VersionId,
    activity::Rule,
    logic::listing::{ListUploads, MAX_PAGE_ENTRIES, NextUploadRow, Window},
};
use ballast_catalog::{Bucket, Consistency, Lifecycle, LifecycleSubject, Snapshot};
use ballast_io as io;
use ballast_meta::ReadLevel;
use ballast_types::{BucketId, Timestamp};
use futures::{StreamExt, TryStreamExt, stream};
use std::{rc::Rc, sync::Arc, time::Duration};

const MAX_UPLOAD_AGE: Duration = Duration::from_secs(15 * 86_400);
/// An upload this young may belong to a bucket that is too new for this node to know.
const NEW_BUCKET_GRACE: Duration = Duration::from_secs(10);
const LEAST_PAUSE: Duration = Duration::from_secs(5);
/// After each pass the scan rests this many times as long as the pass took.
const REST_RATIO: u32 = 20;
const DELETIONS_AT_ONCE: usize = 64;

pub async fn run(grid: Rc<Grid>) {
    loop {
        let began = io::now();
        if let Err(error) = grid.apply_lifecycle(grid.catalog.age_time()).await {
            tracing::debug!(%error, "the lifecycle scan will try again");
        }
        io::sleep((began.elapsed() * REST_RATIO).clamp(LEAST_PAUSE, Duration::from_secs(3600))).await;
    }
}

/// A new rule does not wait for the next pass.
pub async fn follow_new_rules(grid: Rc<Grid>) {
    let mut seen = grid.catalog.changed_since(Snapshot::default().revision()).await;
    loop {
        let catalog = grid.catalog.changed_since(seen.revision()).await;
        for bucket in catalog.buckets().filter(|bucket| bucket.lifecycle.is_some()) {
            if seen.bucket_by_id(bucket.id).is_none_or(|old| old.lifecycle != bucket.lifecycle) {
                // The next pass makes up for a failure.
                _ = expire_bucket(&grid, bucket, grid.catalog.age_time()).await;
            }
        }
        seen = catalog;
        io::sleep(Duration::from_secs(1)).await;
    }
}

impl Grid {
    /// One pass over the ranges that this core leads, acting on all that is due at `now`. A failure in one bucket does
    /// not hold up the others.
    pub async fn apply_lifecycle(&self, now: Timestamp) -> Result<()> {
        let mut outcome = Ok(());
        for bucket in self.catalog.last_known().buckets().filter(|bucket| bucket.lifecycle.is_some()) {
            outcome = outcome.and(expire_bucket(self, bucket, now).await);
        }
        for (start, _) in self.ranges_to_prune() {
            outcome = outcome.and(abort_old_uploads(self, start, now).await);
        }
        outcome
    }
}

async fn expire_bucket(grid: &Grid, bucket: &Arc<Bucket>, now: Timestamp) -> Result<()> {
    let Some(rules) = &bucket.lifecycle else { return Ok(()) };
    for walk in grid.ranges_to_prune().iter().filter_map(|range| Walk::within(range, bucket.id)) {
        Scan { grid, bucket, rules, now, newer_noncurrent: 0, lone_marker: None }.run(walk).await?;
    }
    Ok(())
}

struct Deletion {
    key: String,
    /// `None` expires the current version, which in a versioned bucket adds a marker.
    id: Option<VersionId>,
    seen: Revision,
    rule_id: String,
}

/// One bucket's versions in one range, by key and newest first.
struct Scan<'a> {
    grid: &'a Grid,
    bucket: &'a Arc<Bucket>,
    rules: &'a Arc<Lifecycle>,
    now: Timestamp,
    newer_noncurrent: u64,
    /// The key's latest version is a marker that is due, unless an older version turns up.
    lone_marker: Option<Deletion>,
}

impl Scan<'_> {
    async fn run(mut self, mut walk: Walk) -> Result<()> {
        while let Some(versions) = walk.next_page(self.grid).await? {
            let mut deletions = Vec::new();
            versions.into_iter().for_each(|(key, version)| self.judge(key, &version, &mut deletions));
            stream::iter(deletions).map(Ok).try_for_each_concurrent(DELETIONS_AT_ONCE, |it| self.delete(it)).await?;
        }
        match self.lone_marker.take() {
            Some(marker) => self.delete(marker).await,
            None => Ok(()),
        }
    }

    fn judge(&mut self, key: String, version: &Version, deletions: &mut Vec<Deletion>) {
        deletions.extend(self.lone_marker.take().filter(|marker| marker.key != key));
        let summary = version.summary;
        let subject = LifecycleSubject { key: &key, size_bytes: summary.size, tags: &version.attributes.tags };
        let due = match version.superseded {
            Some(superseded) => self.rules.noncurrent_due(subject, superseded, self.newer_noncurrent),
            // The version that it hides may still be on its way from another cluster.
            None if summary.is_marker && self.bucket.replication.replica_key.is_some() => None,
            None if summary.is_marker => self.rules.lone_marker_due(&key, version.ingested()),
            None => self.rules.current_due(subject, version.ingested()),
        };
        let is_latest = version.superseded.is_none();
        self.newer_noncurrent = if is_latest { 0 } else { self.newer_noncurrent + 1 };
        let is_current_object = is_latest && !summary.is_marker;
        // Sparing a locked version here only saves a command that would be refused.
        if let Some(due) = due.filter(|due| due.at <= self.now)
            && (is_current_object || version.lock.allows_deletion(self.now, false))
        {
            let id = (!is_current_object).then(|| summary.id());
            let deletion = Deletion { key, id, seen: Revision::of(version), rule_id: due.rule_id.into() };
            if is_latest && summary.is_marker { self.lone_marker = Some(deletion) } else { deletions.push(deletion) }
        }
    }

    async fn delete(&self, deletion: Deletion) -> Result<()> {
        let catalog = self.grid.catalog.current().await?;
        let bucket =
            catalog.bucket_by_id(self.bucket.id).filter(|bucket| bucket.lifecycle.as_ref() == Some(self.rules));
        let target = Target::new(bucket.ok_or(Refusal::StaleBucket)?, &deletion.key, Consistency::ReadAfterNewWrite);
        let rule = Rule::Lifecycle(&deletion.rule_id);
        ignore_refusal(self.grid.delete_by_rule(rule, &target, deletion.id, deletion.seen).await)
    }
}

/// Goes by what the range holds, not by the catalog, so that it finds the uploads of deleted buckets too.
async fn abort_old_uploads(grid: &Grid, mut row: Row, now: Timestamp) -> Result<()> {
    while let Some(first) = grid.query(&row, ReadLevel::Nearest, NextUploadRow).await? {
        let Some(bucket) = first.bucket() else { break };
        let window = Window { prefix: Row::bucket_start(bucket), delimiter: String::new(), limit: MAX_PAGE_ENTRIES };
        let mut after: Option<ContentId> = None;
        row = first;
        loop {
            let page = grid.query(&row, ReadLevel::Nearest, ListUploads(window.clone(), after)).await?;
            let is_last = page.entries.len() < MAX_PAGE_ENTRIES;
            for entry in page.entries {
                let Listed::Key(key, upload) = entry else { continue };
                (row, after) = (Row::new(bucket, &key), Some(upload.id));
                if upload_deadline(&*grid.catalog.current().await?, bucket, &key, upload.initiated) <= now {
                    ignore_refusal(grid.abort_by_rule(&row, upload.id, upload.initiated, now).await)?;
                }
            }
            if is_last {
                break;
            }
        }
        row = row.next();
    }
    Ok(())
}

fn upload_deadline(catalog: &Snapshot, bucket: BucketId, key: &str, initiated: Timestamp) -> Timestamp {
    let Some(bucket) = catalog.bucket_by_id(bucket) else { return initiated + NEW_BUCKET_GRACE };
    let by_rule = bucket.lifecycle.as_ref().and_then(|rules| rules.upload_due(key, initiated));
    by_rule.map(|due| due.at).into_iter().fold(initiated + MAX_UPLOAD_AGE, Timestamp::min)
}
