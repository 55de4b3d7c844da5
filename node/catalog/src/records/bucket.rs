//! A bucket and its settings.

use super::settings::spellings;
use crate::{Acl, BucketReplication, Consistency, CrossGrid, Lifecycle, Mirror, Ownership, PublicAccessBlock};
use ballast_types::{BucketId, TenantId, Timestamp};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Duration};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    pub id: BucketId,
    pub name: String,
    pub tenant: TenantId,
    pub created: Timestamp,
    pub region: String,
    /// The site of the node that made it, where it votes under `strong-site`.
    pub home_site: String,
    /// Starts at 1. Rises with each change of versioning, Object Lock, encryption or replication, and when a deletion begins or is
    /// called off. The bucket's ranges refuse writes that were decided under an older one.
    pub epoch: u64,
    pub deleting: bool,
    pub versioning: Versioning,
    /// Present for good if the bucket was made with Object Lock.
    pub object_lock: Option<ObjectLock>,
    pub encrypt_by_default: bool,
    pub consistency: Consistency,
    /// While it keeps track of reads. Any object may have been read just before then.
    pub access_tracked_since: Option<Timestamp>,
    pub lifecycle: Option<Arc<Lifecycle>>,
    /// The JSON text, as it was put.
    pub policy: Option<Arc<str>>,
    pub acl: Acl,
    pub public_access_block: Option<PublicAccessBlock>,
    pub ownership: Option<Ownership>,
    pub cors: Vec<CorsRule>,
    pub tags: Vec<Tag>,
    pub replication: BucketReplication,
}

/// What a client chooses when it makes a bucket.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewBucket {
    pub name: String,
    pub tenant: TenantId,
    pub object_lock: bool,
    pub acl: Acl,
    pub ownership: Option<Ownership>,
    pub tags: Vec<Tag>,
}

impl NewBucket {
    pub fn private(name: impl Into<String>, tenant: TenantId) -> Self {
        Self { name: name.into(), tenant, object_lock: false, acl: Acl::Private, ownership: None, tags: Vec::new() }
    }
}

/// A new value for one of a bucket's settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BucketSetting {
    Versioning(Versioning),
    DefaultRetention(Option<DefaultRetention>),
    EncryptByDefault(bool),
    Consistency(Consistency),
    TrackLastAccess(bool),
    Lifecycle(Option<Arc<Lifecycle>>),
    Policy(Option<Arc<str>>),
    Acl(Acl),
    PublicAccessBlock(Option<PublicAccessBlock>),
    Ownership(Option<Ownership>),
    Cors(Vec<CorsRule>),
    Tags(Vec<Tag>),
    CrossGrid(Option<CrossGrid>),
    ReplicaKey(Option<String>),
    Mirror(Option<Arc<Mirror>>),
}

impl BucketSetting {
    /// Whether object writes depend on it, so that the bucket's ranges must be fenced after the change.
    pub fn raises_epoch(&self) -> bool {
        matches!(self, Self::Versioning(_) | Self::DefaultRetention(_) | Self::EncryptByDefault(_))
            || matches!(self, Self::CrossGrid(_) | Self::Mirror(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    Off,
    Enabled,
    Suspended,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectLock {
    pub default_retention: Option<DefaultRetention>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockMode {
    Governance,
    Compliance,
}

spellings!(LockMode { Governance = "GOVERNANCE", Compliance = "COMPLIANCE" });

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultRetention {
    pub mode: LockMode,
    pub period: RetentionPeriod,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RetentionPeriod {
    Days(u32),
    Years(u32),
}

impl DefaultRetention {
    /// The retain-until date of a version written at `written`. Years are calendar years.
    pub fn until(self, written: Timestamp) -> Timestamp {
        match self.period {
            RetentionPeriod::Days(count) => written + days(count),
            RetentionPeriod::Years(count) => {
                let later = jiff::Span::new()
                    .try_years(count)
                    .and_then(|span| written.to_jiff().to_zoned_datetime(jiff::tz::TimeZone::UTC).checked_add(span));
                Timestamp::from_jiff(later.map_or(jiff::Timestamp::MAX, |later| later.timestamp()))
            }
        }
    }
}

pub(crate) fn days(count: u32) -> Duration {
    Duration::from_secs(u64::from(count) * 86_400)
}

/// On a bucket, on an object version, or in a filter.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tag {
    pub key: String,
    pub value: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CorsRule {
    pub id: Option<String>,
    pub allowed_origins: Vec<String>,
    pub allowed_methods: Vec<String>,
    pub allowed_headers: Vec<String>,
    pub expose_headers: Vec<String>,
    pub max_age_secs: Option<u32>,
}
