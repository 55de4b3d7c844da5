//! The operator's rules about where each object lives as it ages.
//!
//! `survey` says what a policy wants of a version, `scan` visits every version, and `reposition` takes one from where
//! it is to where it should be. `restore` brings objects out of an archive. `throttle` sets the pace.

pub mod layouts;
mod reposition;
pub mod restore;
pub mod scan;
pub mod survey;
pub mod throttle;

use crate::{Content, Extent, Grid, GridError, Result, Row, logic::extents::FindExtents};
use ballast_meta::ReadLevel;
use futures::{TryStreamExt, stream};

/// Of one object. Each holds a segment's bytes in memory.
const SEGMENTS_AT_ONCE: usize = 2;

impl Grid {
    /// Fails, with `Changed`, rather than leave any out.
    async fn for_each_extent(
        &self,
        row: &Row,
        content: &Content,
        size: u64,
        visit: impl AsyncFn(Extent) -> Result<()>,
    ) -> Result<()> {
        let mut offset = 0;
        while offset < size {
            let extents = self.query(row, ReadLevel::Linearizable, FindExtents::new(content, offset..size)).await?;
            let end = extents.iter().try_fold(offset, |end, extent| (extent.start == end).then(|| extent.span().end));
            offset = end.filter(|end| *end > offset).ok_or(GridError::Refused(crate::Refusal::Changed))?;
            stream::iter(extents.into_iter().map(Ok))
                .try_for_each_concurrent(SEGMENTS_AT_ONCE, |extent| visit(extent))
                .await?;
        }
        Ok(())
    }
}
