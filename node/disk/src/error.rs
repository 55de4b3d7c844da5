//! What can go wrong with a request, and with taking a device into use.

use ballast_types::{ClusterId, FormatError};
use serde::{Deserialize, Serialize};
use std::io;

/// The outcome of one request. It crosses the network, so new variants go at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum DiskError {
    #[error("the disk is full")]
    Full,
    #[error("the disk does not hold the shard")]
    Missing,
    #[error("the stored bytes do not match their checksum")]
    Corrupt,
    /// The disk takes no more writes. The write that met this error may or may not be there after a restart.
    #[error("the disk has failed: {0}")]
    Failed(String),
    /// The same read may succeed later.
    #[error("cannot read the disk: {0}")]
    Unreadable(String),
    #[error("the disk already holds a shard with this id")]
    Exists,
    #[error("the disk refuses the request: {0}")]
    Invalid(String),
}

impl From<ballast_io::CoreStopped> for DiskError {
    fn from(_: ballast_io::CoreStopped) -> Self {
        Self::Failed("its core has stopped".into())
    }
}

/// Why a device cannot be probed, formatted or opened.
#[derive(Debug, thiserror::Error)]
#[error("{device} {problem}")]
pub struct SetupError {
    pub device: String,
    pub problem: Problem,
}

const ERASE: &str = "erase it with `ballast disk format --force`";

/// Each reads as the rest of a sentence that begins with the device's name.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("holds {0}: choose another device, or {ERASE}")]
    Foreign(String),
    #[error(
        "belongs to another Ballast cluster ({0}): choose another device, or {ERASE}. \
         If its node's data directory is lost, keep it for `ballast backup restore` or `ballast admin node rebuild`"
    )]
    OtherCluster(ClusterId),
    #[error("is blank: it has not been formatted as a Ballast disk")]
    Blank,
    #[error("is damaged ({0}): replace it, or {ERASE}")]
    Damaged(String),
    #[error("was written by a newer release ({0})")]
    TooNew(String),
    #[error("is too small, at {size_bytes} bytes: give it at least 64 MiB")]
    TooSmall { size_bytes: u64 },
    #[error("cannot take this geometry: {0}")]
    BadGeometry(&'static str),
    #[error("gave an I/O error: {0}")]
    Io(#[from] io::Error),
}

impl Problem {
    pub(crate) fn on(self, device: impl Into<String>) -> SetupError {
        SetupError { device: device.into(), problem: self }
    }
}

impl From<FormatError> for Problem {
    fn from(error: FormatError) -> Self {
        match error {
            FormatError::TooNew { .. } => Self::TooNew(error.to_string()),
            FormatError::Damaged { .. } => Self::Damaged(error.to_string()),
        }
    }
}
