//! Going through segments and queue entries a page at a time.

use crate::{
    Grid, Result, Row, Segment, SegmentAddress,
    logic::{
        segments::ScanSegments,
        upkeep::{CONCERNS_PER_SCAN, Concern, Cursor, ScanConcerns},
    },
};
use ballast_meta::{ReadLevel, RowSpan};

pub fn first_row() -> Row {
    RowSpan::data().start.into()
}

pub struct SegmentWalk<'a> {
    grid: &'a Grid,
    cursor: Option<Cursor>,
    crosses_ranges: bool,
    level: ReadLevel,
}

impl<'a> SegmentWalk<'a> {
    /// From `cursor` to the end of its range.
    pub fn in_range(grid: &'a Grid, cursor: Cursor, level: ReadLevel) -> Self {
        Self { grid, cursor: Some(cursor), crosses_ranges: false, level }
    }

    pub fn everywhere(grid: &'a Grid) -> Self {
        Self { grid, cursor: Some((first_row(), None)), crosses_ranges: true, level: ReadLevel::Linearizable }
    }

    pub fn is_finished(&self) -> bool {
        self.cursor.is_none()
    }

    pub async fn next(&mut self) -> Result<Option<Vec<(SegmentAddress, Segment)>>> {
        let Some((row, after)) = self.cursor.take() else { return Ok(None) };
        let page = self.grid.query(&row, self.level, ScanSegments { after }).await?;
        self.cursor = page.next.filter(|(_, after)| self.crosses_ranges || after.is_some());
        Ok(Some(page.segments))
    }
}

/// An entry of a range's queue, with its segment unless that is gone.
pub type Queued = (SegmentAddress, Concern, Option<Segment>);

/// Goes through one range's queue.
pub struct QueueWalk<'a> {
    grid: &'a Grid,
    cursor: Option<Cursor>,
}

impl<'a> QueueWalk<'a> {
    pub fn new(grid: &'a Grid, start: Row) -> Self {
        Self { grid, cursor: Some((start, None)) }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<Queued>>> {
        let Some((row, after)) = self.cursor.take() else { return Ok(None) };
        let page = self.grid.query(&row, ReadLevel::Linearizable, ScanConcerns { after }).await?;
        self.cursor = page.get(CONCERNS_PER_SCAN - 1).map(|(last, ..)| (last.row.clone(), Some(last.key)));
        Ok(Some(page))
    }
}
