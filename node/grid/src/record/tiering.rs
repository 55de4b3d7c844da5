//! Where ILM has put an object, and what is known of its copy in a cloud pool.

use ballast_catalog::{EndpointId, LayoutId};
use ballast_types::{BlobId, Timestamp};
use serde::{Deserialize, Serialize};

/// What holds for every segment of some content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placed {
    pub layout: LayoutId,
    pub tiering: Option<Tiering>,
    /// Names a move that has begun and not finished, so that segments may differ. Only its steps are accepted.
    pub moving: Option<u64>,
    /// The latest time by which a rule has moved it. A clock that falls behind this does not move it back.
    pub as_of: Timestamp,
}

impl Placed {
    /// Of content whose pieces were written with these layouts.
    pub(crate) fn as_written(layouts: impl IntoIterator<Item = LayoutId>) -> Self {
        let mut layouts = layouts.into_iter();
        let layout = layouts.next().unwrap_or_default();
        Self { layout, moving: layouts.any(|other| other != layout).then_some(0), ..Self::default() }
    }

    pub fn cloud_state(&self, now: Timestamp) -> CloudState {
        match self.tiering {
            None => CloudState::NotInPool,
            Some(Tiering { is_archive: false, .. }) => CloudState::Readable,
            Some(Tiering { has_local_copy: true, .. }) => CloudState::ArchivedWithLocalCopy,
            Some(Tiering { restore: Some(Restore { until: None, .. }), .. }) => CloudState::Restoring,
            Some(Tiering { restore: Some(Restore { until: Some(until), .. }), .. }) if now < until => {
                CloudState::Restored { until }
            }
            Some(_) => CloudState::Archived,
        }
    }
}

/// Recorded only once every segment is in the pool, and before any local copy is given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tiering {
    pub pool: EndpointId,
    pub is_archive: bool,
    pub has_local_copy: bool,
    /// Since when the fields above have stood.
    pub since: Timestamp,
    pub restore: Option<Restore>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restore {
    pub days: u32,
    pub tier: RestoreTier,
    /// `None` until every segment is readable.
    pub until: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RestoreTier {
    Expedited,
    Standard,
    Bulk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloudState {
    NotInPool,
    Readable,
    ArchivedWithLocalCopy,
    Archived,
    Restoring,
    Restored { until: Timestamp },
}

impl CloudState {
    pub fn is_readable(self) -> bool {
        !matches!(self, Self::Archived | Self::Restoring)
    }
}

/// A segment's stored bytes, as one object in a cloud pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CloudCopy {
    pub pool: EndpointId,
    pub blob: BlobId,
}

impl CloudCopy {
    /// It tells nothing of the bucket or the key.
    pub fn name(&self) -> String {
        format!("ballast/{}", self.blob)
    }
}
