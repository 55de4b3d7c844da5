//! One version of a key: an object or a delete marker.

use super::{Attributes, Checksum, Content, ETag, Lock};
use ballast_types::{Format, FormatError, Timestamp};
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// A version's place among those of its key. Later ones are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp(#[serde(with = "serde_bytes")] [u8; 16]);

impl Stamp {
    /// Follows the clock where it can, so that versions from two clusters interleave by time. The nonce keeps the id
    /// of a deleted version from coming back.
    pub(crate) fn after(previous: Option<Self>, time: Timestamp, nonce: u64) -> Self {
        let next = previous.map_or(0, |previous| (u128::from_be_bytes(previous.0) >> 64) as u64).saturating_add(1);
        let order = next.max(time.as_millis().saturating_mul(1 << 12));
        Self((u128::from(order) << 64 | u128::from(nonce)).to_be_bytes())
    }

    /// No earlier than the version's own.
    pub(crate) fn time(self) -> Timestamp {
        Timestamp::from_millis((u128::from_be_bytes(self.0) >> (64 + 12)) as u64)
    }

    /// Sorts the newest first.
    pub(crate) fn suffix(self) -> [u8; 16] {
        self.0.map(|byte| !byte)
    }
}

impl Format for Stamp {
    const NAME: &'static str = "a version's stamp";
}

/// Shown as `null`, or as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum VersionId {
    Null,
    Unique(Stamp),
}

impl Format for VersionId {
    const NAME: &'static str = "a version's id";
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Unique(stamp) => write!(f, "{:032x}", u128::from_be_bytes(stamp.0)),
        }
    }
}

impl FromStr for VersionId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "null" { Ok(Self::Null) } else { hex::FromHex::from_hex(text).map(Stamp).map(Self::Unique) }
    }
}

/// What a listing shows of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub stamp: Stamp,
    /// Written while versioning was off or suspended.
    pub is_null: bool,
    pub is_marker: bool,
    pub modified: Timestamp,
    pub size: u64,
    pub etag: ETag,
}

impl Summary {
    pub fn id(&self) -> VersionId {
        if self.is_null { VersionId::Null } else { VersionId::Unique(self.stamp) }
    }

    /// Reads only the start of a stored [`Version`], so that a listing does not pay for its attributes.
    pub(crate) fn of_stored_version(bytes: &[u8]) -> Result<Self, FormatError> {
        if let Some((&Version::VERSION, body)) = bytes.split_first()
            && let Ok((summary, _)) = postcard::take_from_bytes(body)
        {
            return Ok(summary);
        }
        Ok(Version::decode(bytes)?.summary)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Replication {
    Pending,
    Completed,
    Failure,
    Replica,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    /// Must stay the first field.
    pub summary: Summary,
    /// Rises with each change to this record, so that a decision taken from it can be made conditional on it.
    pub revision: u32,
    /// What rules count its age from, if the wall clock was behind when it was written.
    pub born: Option<Timestamp>,
    /// When it stopped being the key's latest version.
    pub superseded: Option<Timestamp>,
    /// `None` for a delete marker.
    pub content: Option<Content>,
    pub checksum: Option<Checksum>,
    pub attributes: Attributes,
    pub lock: Lock,
    /// Kept only in buckets that ask for it.
    pub last_access: Option<Timestamp>,
    pub replication: Option<Replication>,
}

impl Version {
    pub(crate) fn new(summary: Summary) -> Self {
        Self {
            summary,
            revision: 0,
            born: None,
            superseded: None,
            content: None,
            checksum: None,
            attributes: Attributes::default(),
            lock: Lock::default(),
            last_access: None,
            replication: None,
        }
    }

    /// What rules count its age from.
    pub fn ingested(&self) -> Timestamp {
        self.born.unwrap_or(self.summary.modified)
    }

    pub(crate) fn awaits_cross_grid(&self) -> bool {
        matches!(self.replication, Some(Replication::Pending | Replication::Failure))
    }
}

impl Format for Version {
    const NAME: &'static str = "an object version";
}
