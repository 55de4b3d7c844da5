//! The encoding of stored and sent structures: one version byte, then postcard.
//!
//! Postcard names nothing: fields and enum variants are known by position. Adding a variant at the end keeps old
//! bytes readable; any other change needs a new `VERSION` and an `upgrade` from the old one.

use serde::{Serialize, de::DeserializeOwned};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("{name} has format version {found}, and this release reads up to {known}: run a newer release")]
    TooNew { name: &'static str, found: u8, known: u8 },
    #[error("{name} is damaged: {cause}")]
    Damaged { name: &'static str, cause: String },
}

/// Which formats may be written. A release that brings a new one raises [`NEWEST`](Self::NEWEST), and goes on writing
/// the old one until the cluster's settings have that level. Until then, the release before it can read everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, serde::Deserialize, schemars::JsonSchema)]
pub struct FormatLevel(pub u32);

impl FormatLevel {
    pub const NEWEST: Self = Self(1);
}

impl Default for FormatLevel {
    fn default() -> Self {
        Self::NEWEST
    }
}

/// A structure that outlives the process or leaves it.
pub trait Format: Serialize + DeserializeOwned {
    /// What errors call it.
    const NAME: &'static str;
    const VERSION: u8 = 1;

    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(128);
        bytes.push(Self::VERSION);
        postcard::to_io(self, bytes).expect("formats hold only what postcard can write")
    }

    fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let damaged = |cause: String| FormatError::Damaged { name: Self::NAME, cause };
        let (&found, body) = bytes.split_first().ok_or_else(|| damaged("it is empty".into()))?;
        if found > Self::VERSION {
            return Err(FormatError::TooNew { name: Self::NAME, found, known: Self::VERSION });
        }
        if found < Self::VERSION {
            return Self::upgrade(found, body);
        }
        match postcard::take_from_bytes(body) {
            Ok((value, [])) => Ok(value),
            Ok((_, rest)) => Err(damaged(format!("{} bytes follow its end", rest.len()))),
            Err(error) => Err(damaged(error.to_string())),
        }
    }

    /// Reads the body of an earlier version.
    fn upgrade(version: u8, _body: &[u8]) -> Result<Self, FormatError> {
        Err(FormatError::Damaged { name: Self::NAME, cause: format!("no release wrote version {version}") })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct Sample(u64, String);

    impl Format for Sample {
        const NAME: &'static str = "sample";
    }

    #[test]
    fn reads_what_it_wrote_and_nothing_shorter_or_longer() {
        let mut bytes = Sample(7, "seven".into()).encode();
        assert_eq!(Sample::decode(&bytes), Ok(Sample(7, "seven".into())));
        assert!((0..bytes.len()).all(|cut| Sample::decode(&bytes[..cut]).is_err()));
        bytes.push(0);
        assert!(matches!(Sample::decode(&bytes), Err(FormatError::Damaged { .. })));
    }

    #[test]
    fn refuses_a_newer_version() {
        let mut bytes = Sample(7, String::new()).encode();
        bytes[0] = 2;
        assert_eq!(Sample::decode(&bytes), Err(FormatError::TooNew { name: "sample", found: 2, known: 1 }));
    }
}
