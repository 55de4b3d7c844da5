//! Where a bucket's new objects are copied to, and who may bring it replicas.

use crate::{EndpointId, FilterForm, Tag};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketReplication {
    /// Set by the operator.
    pub cross_grid: Option<CrossGrid>,
    /// Set by the operator: the one access key that may write versions under another cluster's ids and times.
    pub replica_key: Option<String>,
    /// Set by the tenant.
    pub mirror: Option<Arc<Mirror>>,
}

/// A versioned bucket in another Ballast cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CrossGrid {
    pub destination: RemoteBucket,
    pub sends_markers: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RemoteBucket {
    pub endpoint: EndpointId,
    pub name: String,
}

/// CloudMirror, as PutBucketReplication set it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mirror {
    /// Amazon's schema demands it. It is kept only to be shown.
    pub role: String,
    pub rules: Vec<MirrorRule>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MirrorRule {
    pub id: Option<String>,
    pub enabled: bool,
    pub priority: Option<u32>,
    pub prefix: String,
    /// An object must have been written with all of these.
    pub tags: Vec<Tag>,
    pub form: FilterForm,
    pub destination: RemoteBucket,
    /// As it was put.
    pub destination_arn: String,
    pub storage_class: Option<String>,
}

impl BucketReplication {
    pub fn sends(&self) -> bool {
        self.cross_grid.is_some() || self.mirror.is_some()
    }

    /// Whether an object with this key is mirrored, if it has the right tags.
    pub fn may_mirror(&self, key: &str) -> bool {
        self.mirror_rules_for(key).next().is_some()
    }

    /// Of the rules that match, the first of the highest priority.
    pub fn mirror_rule(&self, key: &str, tags: &[Tag]) -> Option<&MirrorRule> {
        let matching = self.mirror_rules_for(key).filter(|rule| rule.tags.iter().all(|tag| tags.contains(tag)));
        matching.rev().max_by_key(|rule| rule.priority)
    }

    fn mirror_rules_for(&self, key: &str) -> impl DoubleEndedIterator<Item = &MirrorRule> {
        let rules = self.mirror.iter().flat_map(|mirror| &mirror.rules);
        rules.filter(move |rule| rule.enabled && key.starts_with(&rule.prefix))
    }

    pub fn mirror_destinations(&self) -> impl Iterator<Item = &RemoteBucket> {
        self.mirror.iter().flat_map(|mirror| &mirror.rules).map(|rule| &rule.destination)
    }

    pub(crate) fn uses(&self, endpoint: EndpointId) -> bool {
        let cross_grid = self.cross_grid.iter().map(|link| &link.destination);
        cross_grid.chain(self.mirror_destinations()).any(|destination| destination.endpoint == endpoint)
    }
}
