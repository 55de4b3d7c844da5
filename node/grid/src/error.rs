//! Why an operation was refused, or could not be carried out.

use crate::Summary;
use ballast_catalog::{CatalogError, KeyError};
use ballast_meta::MetaError;
use ballast_remote::RemoteError;
use ballast_types::FormatError;
use serde::{Deserialize, Serialize};

pub type Result<T, E = GridError> = std::result::Result<T, E>;

/// A definite "no". Nothing was changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the bucket does not exist")]
    NoSuchBucket,
    #[error("the key does not exist")]
    NoSuchKey,
    #[error("the version does not exist")]
    NoSuchVersion,
    #[error("the version is a delete marker")]
    DeleteMarker(Summary),
    #[error("the upload does not exist: it may have been aborted or completed")]
    NoSuchUpload,
    #[error("part {0} is not the one that was named")]
    InvalidPart(u16),
    #[error("a condition of the request does not hold")]
    PreconditionFailed,
    #[error("the object changed while the request was being served")]
    Changed,
    #[error("Object Lock protects this version")]
    Locked,
    #[error("the bucket is not empty")]
    BucketNotEmpty,
    #[error("the bucket's settings kept changing during the request")]
    StaleBucket,
    #[error("the data took so long to commit that its space was taken back")]
    Condemned,
    #[error("the tenant's quota of {limit} {unit} would be exceeded")]
    QuotaExceeded { limit: u64, unit: QuotaUnit },
    #[error("the object is in an archive, and must be restored before it can be read")]
    Archived,
    #[error("the object is not in a cloud pool")]
    NotInCloudPool,
    #[error("the object is being restored already")]
    RestoreInProgress,
    #[error("the object's cloud pool has no Expedited restore")]
    TierNotOffered,
    #[error("the object is encrypted with a customer's key, and the request has none")]
    CustomerKeyMissing,
    #[error("the customer's key is not the one that the object was encrypted with")]
    CustomerKeyWrong,
    #[error("the request has a customer's key, and the object is not encrypted with one")]
    CustomerKeyUnexpected,
    #[error("the bucket has this version already")]
    ReplicaExists,
    #[error("the replica's time is more than an hour ahead of this cluster's clock")]
    ReplicaFromTheFuture,
    #[error("the version has yet to be replicated")]
    AwaitsReplication,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum QuotaUnit {
    Bytes,
    Objects,
}

impl std::fmt::Display for QuotaUnit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Bytes { "bytes" } else { "objects" })
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum GridError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Meta(#[from] MetaError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("the disks are full: delete objects or add a disk")]
    Full,
    #[error("the data needs {wanted} disks that are well apart, and too few of them are working")]
    TooFewDisks { wanted: usize },
    /// Too few shards could be read and verified. They may come back with a disk or a node.
    #[error("the object's data cannot be read: {0}")]
    Unreadable(String),
    #[error(transparent)]
    Remote(#[from] RemoteError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Format(#[from] FormatError),
}

impl GridError {
    /// Whether a write that failed with this error may take effect all the same.
    pub fn is_outcome_unknown(&self) -> bool {
        matches!(self, Self::Meta(MetaError::OutcomeUnknown) | Self::Format(_))
    }
}
