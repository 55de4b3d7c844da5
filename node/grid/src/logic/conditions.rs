//! Conditions on a write, decided in the same step as the write.

use crate::{ETag, Refusal, Stamp, Version};
use ballast_types::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ETagMatch {
    /// `*`
    Any,
    /// Without their quotes.
    OneOf(Vec<String>),
}

impl ETagMatch {
    pub fn matches(&self, etag: ETag) -> bool {
        match self {
            Self::Any => true,
            Self::OneOf(etags) => etags.contains(&etag.to_string()),
        }
    }
}

/// One state of one version. Any change to the version, or its replacement, makes another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revision(Stamp, u32);

impl Revision {
    pub fn of(version: &Version) -> Self {
        Self(version.summary.stamp, version.revision)
    }
}

/// About the version that a request names, or else the key's latest.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conditions {
    /// With no object there, this and the two below refuse with `NoSuchKey`.
    pub if_match: Option<ETagMatch>,
    pub if_size: Option<u64>,
    /// Compared to the second.
    pub if_modified_at: Option<Timestamp>,
    pub if_none_match: Option<ETagMatch>,
    /// For what was decided from an earlier read. Refuses with `Changed`.
    pub if_unchanged: Option<Revision>,
    /// For a delete only. Refuses with `AwaitsReplication`.
    pub if_replicated: bool,
}

impl Conditions {
    pub(crate) fn check(&self, version: Option<&Version>) -> Result<(), Refusal> {
        if self.if_unchanged.is_some_and(|seen| version.map(Revision::of) != Some(seen)) {
            return Err(Refusal::Changed);
        }
        let Some(object) = version.map(|version| version.summary).filter(|summary| !summary.is_marker) else {
            let needs_object = self.if_match.is_some() || self.if_size.is_some() || self.if_modified_at.is_some();
            return if needs_object { Err(Refusal::NoSuchKey) } else { Ok(()) };
        };
        let holds = self.if_match.as_ref().is_none_or(|wanted| wanted.matches(object.etag))
            && self.if_none_match.as_ref().is_none_or(|unwanted| !unwanted.matches(object.etag))
            && self.if_size.is_none_or(|size| size == object.size)
            && self.if_modified_at.is_none_or(|time| time.as_secs() == object.modified.as_secs());
        if holds { Ok(()) } else { Err(Refusal::PreconditionFailed) }
    }
}
