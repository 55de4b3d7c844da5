//! What the operator chooses for the whole cluster.

use ballast_types::FormatLevel;
use serde::{Deserialize, Serialize};
use std::{fmt, num::NonZeroU32, str::FromStr};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub protection: Protection,
    pub ingest: Ingest,
    /// What a new bucket starts with.
    pub consistency: Consistency,
    pub encrypt_by_default: bool,
    pub compress: bool,
    /// Whether new buckets may ask for Object Lock. Buckets that have it keep it.
    pub object_lock_allowed: bool,
    pub region: String,
    /// How many replicas vote in each metadata range, given enough nodes.
    pub voters: u8,
    /// The most that each core repairs, drains or rebalances.
    pub repair_mib_per_second: u32,
    /// The most that each core reads for the continuous scrub.
    pub scrub_mib_per_second: u32,
    /// How long a disk may be out of reach before its shards are rebuilt elsewhere.
    pub rebuild_after_seconds: u32,
    /// The newest formats that nodes may write. It never falls.
    pub format_level: FormatLevel,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            protection: Protection::Auto,
            ingest: Ingest::Balanced,
            consistency: Consistency::ReadAfterNewWrite,
            encrypt_by_default: false,
            compress: false,
            object_lock_allowed: true,
            region: "us-east-1".into(),
            voters: 3,
            repair_mib_per_second: 256,
            scrub_mib_per_second: 16,
            rebuild_after_seconds: 600,
            format_level: FormatLevel::NEWEST,
        }
    }
}

/// A new value for one field of [`Settings`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    Protection(Protection),
    Ingest(Ingest),
    Consistency(Consistency),
    EncryptByDefault(bool),
    Compress(bool),
    ObjectLockAllowed(bool),
    Region(String),
    Voters(u8),
    RepairMibPerSecond(NonZeroU32),
    ScrubMibPerSecond(NonZeroU32),
    RebuildAfterSeconds(u32),
    FormatLevel(FormatLevel),
}

impl Settings {
    pub fn set(&mut self, setting: Setting) {
        match setting {
            Setting::Protection(value) => self.protection = value,
            Setting::Ingest(value) => self.ingest = value,
            Setting::Consistency(value) => self.consistency = value,
            Setting::EncryptByDefault(value) => self.encrypt_by_default = value,
            Setting::Compress(value) => self.compress = value,
            Setting::ObjectLockAllowed(value) => self.object_lock_allowed = value,
            Setting::Region(value) => self.region = value,
            Setting::Voters(value) => self.voters = value,
            Setting::RepairMibPerSecond(value) => self.repair_mib_per_second = value.get(),
            Setting::ScrubMibPerSecond(value) => self.scrub_mib_per_second = value.get(),
            Setting::RebuildAfterSeconds(value) => self.rebuild_after_seconds = value,
            Setting::FormatLevel(value) => self.format_level = value.max(self.format_level),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{found:?} is not {wanted}")]
pub struct UnknownValue {
    pub found: String,
    pub wanted: &'static str,
}

/// Gives a fieldless enum its spellings: `as_str`, `Display` and a case-sensitive `FromStr`.
macro_rules! spellings {
    ($name:ident { $($variant:ident = $text:literal),+ $(,)? }) => {
        impl $name {
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $text),+ }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::UnknownValue;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                match text {
                    $($text => Ok(Self::$variant),)+
                    _ => Err($crate::UnknownValue { found: text.into(), wanted: concat!("one of:" $(, " ", $text)+) }),
                }
            }
        }
    };
}
pub(crate) use spellings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consistency {
    All,
    StrongGlobal,
    StrongSite,
    ReadAfterNewWrite,
    Available,
}

spellings!(Consistency {
    All = "all",
    StrongGlobal = "strong-global",
    StrongSite = "strong-site",
    ReadAfterNewWrite = "read-after-new-write",
    Available = "available",
});

/// What a write does when it cannot make its final placement at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ingest {
    Strict,
    Balanced,
    DualCommit,
}

spellings!(Ingest { Strict = "strict", Balanced = "balanced", DualCommit = "dual-commit" });

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Protection {
    /// Chosen by the number of failure domains.
    Auto,
    Copies(u8),
    Stripe {
        data: u8,
        parity: u8,
    },
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Copies(count) => write!(f, "copies:{count}"),
            Self::Stripe { data, parity } => write!(f, "ec:{data}+{parity}"),
        }
    }
}

impl FromStr for Protection {
    type Err = UnknownValue;

    fn from_str(text: &str) -> Result<Self, UnknownValue> {
        let count = |text: &str, least, most| text.parse().ok().filter(|count| (least..=most).contains(count));
        let protection = match text.split_once(':') {
            None if text == "auto" => Some(Self::Auto),
            Some(("copies", copies)) => count(copies, 1, 8).map(Self::Copies),
            Some(("ec", code)) => code.split_once('+').and_then(|(data, parity)| {
                Some(Self::Stripe { data: count(data, 2, 16)?, parity: count(parity, 1, 8)? })
            }),
            _ => None,
        };
        protection.ok_or_else(|| UnknownValue {
            found: text.into(),
            wanted: "auto, copies:N (1 to 8) or ec:K+M (K from 2 to 16, M from 1 to 8)",
        })
    }
}
