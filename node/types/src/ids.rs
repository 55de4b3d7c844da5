//! Identities. None is ever reused.

use serde::{Deserialize, Serialize};
use std::{fmt, num::ParseIntError, str::FromStr};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($int:ty), $format:literal, radix $radix:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, schemars::JsonSchema)]
        pub struct $name(pub $int);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, ParseIntError> {
                const RADIX: u32 = $radix;
                <$int>::from_str_radix(text, RADIX).map(Self)
            }
        }
    };
}

id!(
    /// Drawn at random when a cluster's first node first starts.
    ClusterId(u128), "{:032x}", radix 16
);
id!(
    /// Counted from 1 by the system range.
    NodeId(u32), "{}", radix 10
);
id!(
    /// Counted from 1 by the system range, across the cluster.
    DiskId(u32), "{}", radix 10
);
id!(
    /// Counted from 1 by the system range. A bucket made again under an old name has a new id.
    BucketId(u64), "{}", radix 10
);
id!(
    /// The account id, shown as 20 digits.
    TenantId(u64), "{:020}", radix 10
);

/// Names one write of some bytes. Writing the same bytes again, to repair or move them, takes a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlobId {
    /// Drawn at random by each core at each start.
    #[serde(with = "postcard::fixint::le")]
    pub writer: u64,
    /// Rises with each id that the writer makes.
    pub serial: u64,
}

impl BlobId {
    /// Sorts as the ids do.
    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.writer) << 64 | u128::from(self.serial)).to_be_bytes()
    }

    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        let both = u128::from_be_bytes(bytes);
        Self { writer: (both >> 64) as u64, serial: both as u64 }
    }
}

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:016x}", self.writer, self.serial)
    }
}

/// One copy of a blob, or one data or parity shard of it. It is written once, to one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId {
    pub blob: BlobId,
    pub index: u8,
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.blob, self.index)
    }
}
