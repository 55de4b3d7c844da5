//! Taking one object from where it is to where a rule wants it.
//!
//! Every step may be repeated, and a move that is cut short is begun again by the next pass, whatever that wants.

use super::survey::Destination;
use crate::{
    CloudCopy, CloudState, Content, ContentId, Extent, Grid, GridError, Refusal, RestoreTier, Result, Row, Segment,
    SegmentAddress, SegmentKey, Version,
    logic::tiering::{ChangeSegment, Holding, Move, Reposition, SegmentChange, Step},
    remotes::find_cloud_pool,
};
use ballast_catalog::{EndpointId, LayoutId};
use ballast_meta::WriteLevel;
use ballast_types::Timestamp;

/// For an archived object that a rule wants back on the disks.
const RECALL_DAYS: u32 = 3;

struct Mover<'a> {
    grid: &'a Grid,
    row: &'a Row,
    within: Move,
    layout: LayoutId,
    destination: Destination<'a>,
}

impl Grid {
    /// A refusal means "not yet".
    pub(super) async fn reposition(
        &self,
        row: &Row,
        version: &Version,
        destination: Destination<'_>,
        now: Timestamp,
    ) -> Result<()> {
        let content = version.content.as_ref().ok_or(Refusal::Changed)?;
        let layout = destination.layout_id(self.catalog.last_known().ilm()).ok_or(Refusal::Changed)?;
        match content.placed.cloud_state(ballast_io::wall_clock()) {
            CloudState::Archived if destination.is_local() => {
                self.begin_restore(row, version, RECALL_DAYS, RestoreTier::Standard).await?;
                return Err(Refusal::Archived.into());
            }
            CloudState::Restoring if destination.is_local() => return Err(Refusal::Archived.into()),
            _ => {}
        }
        let source_pool = content.placed.tiering.filter(|tiering| !tiering.has_local_copy).map(|tiering| tiering.pool);
        let (needed_pool, rests) = (destination.cloud_pool.or(source_pool), &self.ilm_throttle.pools);
        if needed_pool.is_some_and(|pool| rests.is_resting(pool)) {
            return Err(Refusal::Changed.into());
        }
        let holding = Holding { id: version.summary.id(), content: content.id };
        let mover =
            Mover { grid: self, row, within: Move { holding, attempt: ballast_io::random() }, layout, destination };
        let outcome = mover.run(content, version.summary.size, now).await;
        match (needed_pool, &outcome) {
            (Some(pool), Ok(())) => rests.note_success(pool),
            (Some(pool), Err(GridError::Remote(error))) if !error.concerns_one_object() => rests.note_failure(pool),
            _ => {}
        }
        outcome
    }
}

impl Mover<'_> {
    async fn run(&self, content: &Content, size: u64, now: Timestamp) -> Result<()> {
        let arrival = match self.destination.cloud_pool {
            Some(pool) => {
                let is_archive = find_cloud_pool(&self.grid.catalog.last_known(), pool)?.1.is_archive();
                Step::InPool { pool, is_archive, has_local_copy: self.destination.is_local() }
            }
            None => Step::OutOfPool,
        };
        self.step(Step::Begin { seen: content.placed, as_of: now }).await?;
        self.grid.for_each_extent(self.row, content, size, async |extent| self.add(extent).await).await?;
        self.step(arrival).await?;
        self.grid.for_each_extent(self.row, content, size, async |extent| self.take_away(extent).await).await?;
        self.step(Step::Finish(self.layout)).await
    }

    async fn step(&self, step: Step) -> Result<()> {
        self.grid.command(self.row, WriteLevel::Majority, Reposition(self.within, step)).await
    }

    async fn change(&self, key: SegmentKey, change: SegmentChange) -> Result<Segment> {
        let command = ChangeSegment { within: self.within, key, change, garbage_id: ContentId::generate() };
        self.grid.command(self.row, WriteLevel::Majority, command).await
    }

    /// A copy that was made earlier may have been lost since, so it is checked before the move relies on it alone.
    async fn add(&self, Extent { key, mut segment, .. }: Extent) -> Result<()> {
        let address = SegmentAddress { row: self.row.clone(), key };
        let was_on_disks = !segment.placements.is_empty();
        if let Some(pool) = self.destination.cloud_pool {
            let is_there = match segment.cloud.filter(|copy| copy.pool == pool) {
                Some(copy) if was_on_disks && !self.destination.is_local() => {
                    self.grid.has_cloud_copy(copy, segment.stored_len as usize).await?
                }
                copy => copy.is_some(),
            };
            if !is_there {
                segment = self.copy_to_cloud(&address, &segment, pool).await?;
            }
        }
        if self.destination.is_local() {
            segment = self.place_on_disks(&address, segment).await?;
            if was_on_disks && segment.cloud.is_some() && self.destination.cloud_pool.is_none() {
                self.grid.check_intact(&address, &segment).await?;
            }
        }
        Ok(())
    }

    async fn place_on_disks(&self, address: &SegmentAddress, mut segment: Segment) -> Result<Segment> {
        if segment.layout != self.layout {
            segment = self.change(address.key, SegmentChange::SetLayout(self.layout)).await?;
        }
        if !self.grid.is_in_final_place(&segment) {
            self.grid.wait_to_move(&segment).await;
        }
        self.grid.move_to_layout(address, segment).await
    }

    async fn copy_to_cloud(&self, address: &SegmentAddress, segment: &Segment, pool: EndpointId) -> Result<Segment> {
        self.grid.wait_to_move(segment).await;
        let stored = self.grid.load(address, segment, 0..segment.stored_len as usize).await?;
        let copy = CloudCopy { pool, blob: self.grid.new_blob() };
        self.change(address.key, SegmentChange::AnnounceCloudCopy(copy)).await?;
        self.grid.upload_cloud_copy(copy, &stored).await?;
        self.change(address.key, SegmentChange::AddCloudCopy(copy)).await
    }

    async fn take_away(&self, Extent { key, segment, .. }: Extent) -> Result<()> {
        if self.destination.cloud_pool.is_none() && segment.cloud.is_some() {
            self.change(key, SegmentChange::DropCloudCopy).await?;
        }
        if !self.destination.is_local() && (segment.layout != self.layout || !segment.placements.is_empty()) {
            self.change(key, SegmentChange::DropPlacements(self.layout)).await?;
        }
        Ok(())
    }
}
