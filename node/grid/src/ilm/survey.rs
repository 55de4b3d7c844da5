//! What a policy wants of a version, and the count of that over a cluster.

use crate::{
    ContentId, Grid, ListRequest, Placed, Result, Version, VersionId,
    background::walk::{keys_only, position_of},
    logic::listing::{MAX_PAGE_ENTRIES, ScanVersions},
};
use ballast_catalog::{
    Bucket, Consistency, EndpointId, Ilm, IlmPolicy, IlmSubject, Layout, LayoutId, LifecycleSubject, Verdict,
};
use ballast_types::{BucketId, Timestamp};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// Where a version should be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Destination<'a> {
    /// `None` for the cluster's protection setting.
    pub layout: Option<&'a Layout>,
    pub cloud_pool: Option<EndpointId>,
}

impl Destination<'_> {
    pub(super) const DEFAULT: Self = Self { layout: None, cloud_pool: None };

    pub(super) fn is_local(&self) -> bool {
        self.layout.is_none_or(|layout| !layout.is_empty())
    }

    /// The part of it that lies on the disks, or the default if no part does.
    pub(super) fn without_cloud(self) -> Self {
        Self { layout: self.layout.filter(|_| self.is_local()), cloud_pool: None }
    }

    pub(super) fn layout_id(&self, ilm: &Ilm) -> Option<LayoutId> {
        self.layout.map_or(Some(LayoutId::default()), |layout| ilm.layout_id(layout))
    }

    fn is_reached(&self, ilm: &Ilm, placed: &Placed) -> bool {
        placed.moving.is_none()
            && self.layout_id(ilm) == Some(placed.layout)
            && self.cloud_pool == placed.tiering.map(|tiering| tiering.pool)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    Stays,
    Moves,
    Deleted,
}

/// What a policy, active or not, wants of one version.
#[derive(Clone, Copy, Debug)]
pub struct Forecast<'a> {
    pub verdict: Option<Verdict<'a>>,
    pub destination: Destination<'a>,
    pub fate: Fate,
}

impl<'a> Forecast<'a> {
    /// `None` for a delete marker.
    pub fn of(
        ilm: &Ilm,
        policy: Option<&'a IlmPolicy>,
        bucket: &Bucket,
        key: &str,
        version: &Version,
        now: Timestamp,
    ) -> Option<Self> {
        let (content, summary, tags) = (version.content.as_ref()?, version.summary, &version.attributes.tags);
        let subject = IlmSubject {
            tenant: bucket.tenant,
            bucket: &bucket.name,
            key,
            size_bytes: summary.size,
            metadata: &version.attributes.user_metadata,
            tags,
            ingested: version.ingested(),
            accessed: bucket
                .access_tracked_since
                .map(|since| version.last_access.unwrap_or(version.ingested()).max(since)),
            superseded: version.superseded,
        };
        let verdict_at = |time| policy.and_then(|policy| policy.verdict(&subject, time));
        let verdict = verdict_at(now.max(content.placed.as_of));
        let destination = Destination::of(verdict, bucket);
        let for_lifecycle = LifecycleSubject { key, size_bytes: summary.size, tags };
        let mut lifecycle_rules = bucket.lifecycle.iter().flat_map(|lifecycle| &lifecycle.rules);
        // A lock comes first, and then a lifecycle rule that matches, even one that never expires anything.
        let is_deleted = verdict.is_some_and(|verdict| verdict.has_ended)
            && verdict_at(now).is_some_and(|verdict| verdict.has_ended)
            && version.lock.allows_deletion(now, false)
            && !lifecycle_rules.any(|rule| rule.enabled && rule.filter.matches(for_lifecycle));
        let fate = match destination.is_reached(ilm, &content.placed) {
            _ if is_deleted => Fate::Deleted,
            true => Fate::Stays,
            false => Fate::Moves,
        };
        Some(Self { verdict, destination, fate })
    }
}

impl<'a> Destination<'a> {
    /// Any version in a bucket with Object Lock may be locked at any moment, so none goes to a cloud pool.
    pub(super) fn of(verdict: Option<Verdict<'a>>, bucket: &Bucket) -> Self {
        let Some(Verdict { rule, period, .. }) = verdict else { return Self::DEFAULT };
        if bucket.object_lock.is_none() {
            return Self { layout: Some(&period.layout), cloud_pool: period.cloud_pool };
        }
        let last_local =
            rule.periods.iter().rfind(|earlier| earlier.from_day <= period.from_day && !earlier.layout.is_empty());
        Self { layout: last_local.map(|period| &period.layout), cloud_pool: None }
    }
}

/// Where versions share their bytes, the newest says where those lie.
#[derive(Default)]
pub(super) struct Sharing {
    key: String,
    spoken_for: BTreeSet<ContentId>,
}

impl Sharing {
    /// Call it for every version, by key and newest first.
    pub fn settle(&mut self, key: &str, version: &Version, fate: Fate) -> Fate {
        if self.key != key {
            *self = Self { key: key.into(), spoken_for: BTreeSet::new() };
        }
        let content = version.content.as_ref().filter(|_| fate != Fate::Deleted);
        if content.is_some_and(|content| !self.spoken_for.insert(content.id)) { Fate::Stays } else { fate }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub versions: u64,
    pub bytes: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.versions += other.versions;
        self.bytes += other.bytes;
    }
}

pub struct SurveyPage {
    /// By the rule's name, which is empty where there is no policy.
    pub counts: Vec<(String, Fate, Tally)>,
    /// The bucket, key and version to go on after.
    pub next: Option<(BucketId, String, Option<VersionId>)>,
}

impl SurveyPage {
    fn count(&mut self, rule: &str, fate: Fate, bytes: u64) {
        let tally = Tally { versions: 1, bytes };
        match self.counts.iter_mut().find(|(other_rule, other_fate, _)| other_rule == rule && *other_fate == fate) {
            Some((.., total)) => *total += tally,
            None => self.counts.push((rule.into(), fate, tally)),
        }
    }
}

impl Grid {
    /// What `policy` wants, at `now`, of the next keys of the cluster. It changes nothing.
    pub async fn survey_ilm(
        &self,
        policy: Option<&IlmPolicy>,
        (bucket, after_key, after): (BucketId, String, Option<VersionId>),
        now: Timestamp,
    ) -> Result<SurveyPage> {
        let (catalog, mut surveyed) = (self.catalog.current().await?, SurveyPage { counts: Vec::new(), next: None });
        let Some(found) = catalog.buckets_from(bucket).next() else { return Ok(surveyed) };
        let (mut after_key, mut after) = if found.id == bucket { (after_key, after) } else { Default::default() };
        let mut sharing = Sharing::default();
        loop {
            let (consistency, limit) = (Consistency::StrongGlobal, MAX_PAGE_ENTRIES);
            let request =
                ListRequest { bucket: found, consistency, prefix: "", delimiter: "", after_key: &after_key, limit };
            let page = self.list(request, after, ScanVersions).await?;
            let mut versions = keys_only(page.entries);
            // A key's versions are judged in one call, so one that may go on is left for the next, unless it is alone.
            let open_key = versions.last().filter(|_| page.is_truncated).map(|(key, _)| key);
            let whole = versions.iter().take_while(|(key, _)| Some(key) != open_key).count();
            if whole > 0 {
                versions.truncate(whole);
            }
            for (key, version) in &versions {
                if let Some(Forecast { verdict, fate, .. }) =
                    Forecast::of(catalog.ilm(), policy, found, key, version, now)
                {
                    let rule = verdict.map_or("", |verdict| &verdict.rule.name);
                    surveyed.count(rule, sharing.settle(key, version, fate), version.summary.size);
                }
            }
            let Some((key, version)) = versions.pop().filter(|_| page.is_truncated) else {
                return Ok(SurveyPage { next: Some((BucketId(found.id.0 + 1), String::new(), None)), ..surveyed });
            };
            (after_key, after) = (key, Some(position_of(&version)));
            if whole > 0 {
                return Ok(SurveyPage { next: Some((found.id, after_key, after)), ..surveyed });
            }
        }
    }
}
