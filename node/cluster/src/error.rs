//! Why a node cannot start or go on, and why a change of members was not made.

use ballast_catalog::CatalogError;
use ballast_meta::OpenError;
use ballast_types::{DiskId, FormatError, NodeId};

const WAYS_BACK: &str = "If it is the only node, run `ballast backup restore` with its disks and an empty \
    data directory. Otherwise get a token from `ballast admin node rebuild` on another node, and start this one with \
    --join, its old disks and an empty data directory";

/// Each is one line, with the cause and the cure.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0}")]
    Disk(String),
    #[error("{one} and {other} are both disk {id}, so one is a copy of the other: take the copy away")]
    TwinDisks { id: DiskId, one: String, other: String },
    #[error("the cluster refused this node: {0}")]
    JoinRefused(String),
    #[error("no member admitted this node ({0}): check that it can reach their --peer-listen addresses")]
    JoinUnanswered(String),
    #[error("this node began to join a cluster: give --join again, or empty its data directory to found a new cluster")]
    JoinUnfinished,
    #[error("this node began to found a cluster: start it without --join, or empty its data directory and disks")]
    FoundingUnfinished,
    #[error("a restore into this data directory did not finish: run `ballast backup restore` again")]
    RestoreUnfinished,
    #[error("this node's metadata is lost, as {0}. {WAYS_BACK}")]
    MetadataLost(&'static str),
    #[error(
        "node {0} has been removed from its cluster: to use this machine again, empty its data directory and erase its \
         disks with `ballast disk format --force`"
    )]
    Removed(NodeId),
    #[error("the cluster has switched on format level {0}, which this release cannot read: run a newer release")]
    FormatsTooNew(u32),
    #[error("this node's metadata store has failed: {0}. If a restart does not cure that, keep its disks. {WAYS_BACK}")]
    Metadata(String),
    #[error(transparent)]
    OpenMetadata(OpenError),
    #[error("cannot found the cluster: {0}")]
    Founding(CatalogError),
    #[error(transparent)]
    Credentials(#[from] ballast_peer::CredentialsError),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Core(#[from] ballast_io::CoreStopped),
}

impl From<OpenError> for StartError {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::Store(_) | OpenError::Records(_) => Self::Metadata(error.to_string()),
            other => Self::OpenMetadata(other),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum MembershipError {
    #[error("there is no {0}")]
    NotFound(String),
    #[error("{0}")]
    Refused(String),
    #[error("cannot tell whether that is safe: {0}")]
    Unknown(String),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}
