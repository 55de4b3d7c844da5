//! Reading one bucket's versions in one range, a page at a time, from the nearest replica.

use crate::{
    Grid, GridError, Listed, Result, Row, Version, VersionId,
    logic::listing::{ScanVersions, Window},
};
use ballast_meta::ReadLevel;
use ballast_types::BucketId;

const VERSIONS_PER_PAGE: usize = 256;

pub struct Walk {
    bucket: BucketId,
    /// `None` once the range is done.
    from: Option<(Row, Option<VersionId>)>,
}

impl Walk {
    /// `None` if the range holds none of the bucket's rows.
    pub fn within((start, end): &(Row, Option<Row>), bucket: BucketId) -> Option<Self> {
        let first = Row::bucket_start(bucket);
        let overlaps = *start < first.past_prefix() && end.as_ref().is_none_or(|end| *end > first);
        overlaps.then(|| Self { bucket, from: Some((first.max(start.clone()), None)) })
    }

    /// By key, and newest first.
    pub async fn next_page(&mut self, grid: &Grid) -> Result<Option<Vec<(String, Version)>>> {
        let Some((row, after)) = self.from.take() else { return Ok(None) };
        let window =
            Window { prefix: Row::bucket_start(self.bucket), delimiter: String::new(), limit: VERSIONS_PER_PAGE };
        let versions = keys_only(grid.query(&row, ReadLevel::Nearest, ScanVersions(window, after)).await?.entries);
        let last = versions.get(VERSIONS_PER_PAGE - 1);
        self.from = last.map(|(key, version)| (Row::new(self.bucket, key), Some(position_of(version))));
        Ok(Some(versions))
    }
}

/// Where a scan goes on from. Unlike the null version's id, it keeps its place if the version is deleted.
pub fn position_of(version: &Version) -> VersionId {
    VersionId::Unique(version.summary.stamp)
}

pub fn keys_only<T>(entries: Vec<Listed<T>>) -> Vec<(String, T)> {
    entries
        .into_iter()
        .filter_map(|entry| if let Listed::Key(key, item) = entry { Some((key, item)) } else { None })
        .collect()
}

/// For what a scan decided from a version that has changed since. The next pass looks again.
pub fn ignore_refusal<T>(outcome: Result<T>) -> Result<()> {
    match outcome {
        Ok(_) | Err(GridError::Refused(_)) => Ok(()),
        Err(error) => Err(error),
    }
}
