//! Where a bucket's new objects are copied to, and who may bring it replicas.

use crate::EndpointId;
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
    /// Whether the prefix stood in a `Filter`. Tools compare what they get with what they put.
    pub has_filter: bool,
    pub destination: RemoteBucket,
    /// As it was put.
    pub destination_arn: String,
    pub storage_class: Option<String>,
}

impl BucketReplication {
    pub fn sends(&self) -> bool {
        self.cross_grid.is_some() || self.mirror.is_some()
    }

    /// Of the rules that match, the first of the highest priority.
    pub fn mirror_rule(&self, key: &str) -> Option<&MirrorRule> {
        let matching = self.mirror.as_ref()?.rules.iter().filter(|rule| rule.enabled && key.starts_with(&rule.prefix));
        matching.rev().max_by_key(|rule| rule.priority)
    }

    pub fn mirror_destinations(&self) -> impl Iterator<Item = &RemoteBucket> {
        self.mirror.iter().flat_map(|mirror| &mirror.rules).map(|rule| &rule.destination)
    }

    pub(crate) fn uses(&self, endpoint: EndpointId) -> bool {
        let cross_grid = self.cross_grid.iter().map(|link| &link.destination);
        cross_grid.chain(self.mirror_destinations()).any(|destination| destination.endpoint == endpoint)
    }
}
