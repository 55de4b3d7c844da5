//! The operator's ILM policy, and what it asks of an object at a given time. Nothing here reads a clock.

use super::{bucket::days, settings::spellings};
use crate::{EndpointId, Ingest, Node, Protection, Tag};
use ballast_types::{NodeId, TenantId, Timestamp};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, sync::Arc};

pub const DEFAULT_GRADE: &str = "default";
/// The user metadata that gives an object's own time, in seconds since 1970.
pub const CREATION_TIME_METADATA: &str = "creation-time";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ilm {
    /// With none, the cluster's protection setting holds for every object, for ever.
    pub policy: Option<Arc<IlmPolicy>>,
    pub grades: BTreeMap<NodeId, String>,
    /// Every layout that a policy has named. Segments refer to them by position, so none is ever dropped.
    pub(crate) layouts: Vec<Layout>,
    /// Every cloud pool that a policy has named, and so may hold data.
    pub(crate) used_pools: Vec<EndpointId>,
}

/// The placements on the cluster's own disks that a segment should have. It may have none.
pub type Layout = Vec<LocalPlacement>;

/// The default stands for the cluster's protection setting, over all disks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutId(u32);

impl Ilm {
    /// `None` for the default, and for one that is newer than this copy.
    pub fn layout(&self, id: LayoutId) -> Option<&Layout> {
        self.layouts.get(id.0.checked_sub(1)? as usize)
    }

    /// `None` for a layout of a policy that has not been activated.
    pub fn layout_id(&self, layout: &Layout) -> Option<LayoutId> {
        self.layouts.iter().zip(1..).find(|(known, _)| *known == layout).map(|(_, id)| LayoutId(id))
    }

    /// Whether any object can have been placed by a rule.
    pub fn has_been_used(&self) -> bool {
        !self.layouts.is_empty()
    }

    pub fn grade(&self, node: NodeId) -> &str {
        self.grades.get(&node).map_or(DEFAULT_GRADE, String::as_str)
    }

    pub fn is_in_pool(&self, node: &Node, pool: &StoragePool) -> bool {
        let admits = |names: &[String], name: &str| names.is_empty() || names.iter().any(|listed| listed == name);
        admits(&pool.sites, &node.site) && admits(&pool.grades, self.grade(node.id))
    }
}

/// Nodes by site and grade. An empty list admits all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoragePool {
    pub sites: Vec<String>,
    pub grades: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocalPlacement {
    pub protection: Protection,
    pub pool: StoragePool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IlmPolicy {
    /// The file that it was read from.
    pub source: String,
    /// The first that matches wins. The last matches everything.
    pub rules: Vec<IlmRule>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IlmRule {
    pub name: String,
    pub filter: IlmFilter,
    pub reference: ReferenceTime,
    pub ingest: Ingest,
    /// By their first day, from day 0. Each lasts until the next.
    pub periods: Vec<Period>,
    /// When the last period ends, if it does.
    pub delete_on_day: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Period {
    pub from_day: u32,
    pub layout: Layout,
    pub cloud_pool: Option<EndpointId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReferenceTime {
    Ingest,
    LastAccess,
    /// A rule that counts from this applies to noncurrent versions only.
    Noncurrent,
    /// A rule that counts from this applies only to objects that have the metadata.
    Creation,
}

spellings!(ReferenceTime {
    Ingest = "ingest",
    LastAccess = "last-access",
    Noncurrent = "noncurrent",
    Creation = "creation-time",
});

/// Every part that is present must match.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IlmFilter {
    pub tenants: Vec<TenantId>,
    pub buckets: Vec<String>,
    pub key_prefix: String,
    pub key_suffix: String,
    pub larger_than_bytes: Option<u64>,
    pub smaller_than_bytes: Option<u64>,
    /// By lower-case name, without `x-amz-meta-`.
    pub metadata: Vec<(String, String)>,
    pub tags: Vec<Tag>,
    pub ingested: TimeSpan,
    pub accessed: TimeSpan,
    pub noncurrent_only: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimeSpan {
    /// Included.
    pub from: Option<Timestamp>,
    pub before: Option<Timestamp>,
}

impl TimeSpan {
    fn contains(self, time: Timestamp) -> bool {
        self.from.is_none_or(|from| from <= time) && self.before.is_none_or(|before| time < before)
    }
}

/// What a rule looks at.
#[derive(Clone, Copy, Debug)]
pub struct IlmSubject<'a> {
    pub tenant: TenantId,
    pub bucket: &'a str,
    pub key: &'a str,
    pub size_bytes: u64,
    pub metadata: &'a [(String, String)],
    pub tags: &'a [Tag],
    pub ingested: Timestamp,
    /// `None` in a bucket that does not keep track, where no rule about last access applies.
    pub accessed: Option<Timestamp>,
    pub superseded: Option<Timestamp>,
}

impl IlmFilter {
    fn matches(&self, subject: &IlmSubject<'_>) -> bool {
        (self.tenants.is_empty() || self.tenants.contains(&subject.tenant))
            && (self.buckets.is_empty() || self.buckets.iter().any(|bucket| bucket == subject.bucket))
            && subject.key.starts_with(&self.key_prefix)
            && subject.key.ends_with(&self.key_suffix)
            && self.larger_than_bytes.is_none_or(|bound| subject.size_bytes > bound)
            && self.smaller_than_bytes.is_none_or(|bound| subject.size_bytes < bound)
            && self.metadata.iter().all(|pair| subject.metadata.contains(pair))
            && self.tags.iter().all(|tag| subject.tags.contains(tag))
            && self.ingested.contains(subject.ingested)
            && (self.accessed == TimeSpan::default() || subject.accessed.is_some_and(|at| self.accessed.contains(at)))
            && (!self.noncurrent_only || subject.superseded.is_some())
    }
}

impl ReferenceTime {
    fn of(self, subject: &IlmSubject<'_>) -> Option<Timestamp> {
        match self {
            Self::Ingest => Some(subject.ingested),
            Self::LastAccess => subject.accessed,
            Self::Noncurrent => subject.superseded,
            Self::Creation => {
                let (_, secs) = subject.metadata.iter().find(|(name, _)| name == CREATION_TIME_METADATA)?;
                secs.parse().ok().map(Timestamp::from_secs)
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Verdict<'a> {
    pub rule: &'a IlmRule,
    /// The last, once they have all ended: it holds for an object that something keeps from deletion.
    pub period: &'a Period,
    pub has_ended: bool,
}

impl IlmPolicy {
    pub fn verdict(&self, subject: &IlmSubject<'_>, now: Timestamp) -> Option<Verdict<'_>> {
        self.rules.iter().filter(|rule| rule.filter.matches(subject)).find_map(|rule| {
            let age = now.since(rule.reference.of(subject)?);
            let period = rule.periods.iter().rfind(|period| days(period.from_day) <= age)?;
            Some(Verdict { rule, period, has_ended: rule.delete_on_day.is_some_and(|day| days(day) <= age) })
        })
    }
}
