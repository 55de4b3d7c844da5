//! Multipart uploads and their parts.

use super::{Attributes, Checksum, ChecksumAlgorithm, ChecksumKind, ContentId, Encryption, Lock};
use ballast_catalog::LayoutId;
use ballast_types::{Format, Timestamp};
use serde::{Deserialize, Serialize};

/// An upload in progress, with what the object will be given.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upload {
    pub id: ContentId,
    pub initiated: Timestamp,
    pub attributes: Attributes,
    pub lock: Lock,
    pub checksum: Option<(ChecksumAlgorithm, ChecksumKind)>,
    pub encryption: Option<Encryption>,
}

impl Format for Upload {
    const NAME: &'static str = "a multipart upload";
}

/// It outlives the upload, as a page of the object's layout.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub number: u16,
    pub piece: ContentId,
    pub size: u64,
    pub digest: [u8; 16],
    pub checksum: Option<Checksum>,
    pub modified: Timestamp,
    /// What its segments were written as.
    pub layout: LayoutId,
    /// Its offset in the object, once the upload is complete.
    pub start: u64,
}

impl Format for Part {
    const NAME: &'static str = "a part";
}
