//! What a client says about an object, and the digests that it is given back.

use ballast_catalog::{Acl, LockMode, Tag};
use ballast_types::Timestamp;
use serde::{Deserialize, Serialize};
use std::fmt;

/// The grid stores these and interprets none of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// `content-type` and its kind, by lower-case name.
    pub headers: Vec<(String, String)>,
    /// By lower-case name, without `x-amz-meta-`.
    pub user_metadata: Vec<(String, String)>,
    pub tags: Vec<Tag>,
    /// `None` is private to the bucket's owner.
    pub acl: Option<Acl>,
    /// Written with `x-amz-storage-class: REDUCED_REDUNDANCY`.
    pub reduced_redundancy: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ETag {
    #[serde(with = "serde_bytes")]
    pub digest: [u8; 16],
    /// Zero unless the object was uploaded in parts.
    pub parts: u16,
}

/// Without the quotes.
impl fmt::Display for ETag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A listing shows a thousand of these, and `{:032x}` is slow.
        let digits = self.digest.map(|byte| [byte >> 4, byte & 15].map(|nibble| b"0123456789abcdef"[nibble as usize]));
        f.write_str(str::from_utf8(digits.as_flattened()).map_err(|_| fmt::Error)?)?;
        if self.parts > 0 { write!(f, "-{}", self.parts) } else { Ok(()) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ChecksumAlgorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl ChecksumAlgorithm {
    /// As S3 spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32 => "CRC32",
            Self::Crc32c => "CRC32C",
            Self::Crc64Nvme => "CRC64NVME",
            Self::Sha1 => "SHA1",
            Self::Sha256 => "SHA256",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ChecksumKind {
    FullObject,
    /// A checksum of the parts' checksums.
    Composite,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum {
    pub algorithm: ChecksumAlgorithm,
    pub kind: ChecksumKind,
    /// Big-endian, and not yet in base64.
    #[serde(with = "serde_bytes")]
    pub value: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub mode: LockMode,
    pub until: Timestamp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub retention: Option<Retention>,
    /// `None` until it is first set, on or off.
    pub legal_hold: Option<bool>,
}

impl Lock {
    pub(crate) fn allows_deletion(&self, now: Timestamp, bypass_governance: bool) -> bool {
        self.legal_hold != Some(true) && self.allows_retention(None, now, bypass_governance)
    }

    pub(crate) fn allows_retention(&self, new: Option<Retention>, now: Timestamp, bypass_governance: bool) -> bool {
        let Some(old) = self.retention.filter(|old| old.until > now) else { return true };
        let only_extends = new.is_some_and(|new| new.mode == old.mode && new.until >= old.until);
        only_extends || (old.mode == LockMode::Governance && bypass_governance)
    }
}
