//! Taking one object from where it is to where a rule wants it.
//!
//! Every step may be repeated, and a move that is cut short is begun again by the next pass, whatever that wants.

use super::survey::Destination;
use crate::{
    CloudCopy, CloudState, ContentId, Extent, Grid, Refusal, RestoreTier, Result, Row, Segment, SegmentAddress,
    SegmentKey, Version,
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
        let (catalog, size) = (self.catalog.last_known(), version.summary.size);
        let content = version.content.as_ref().ok_or(Refusal::Changed)?;
        let layout = destination.layout_id(catalog.ilm()).ok_or(Refusal::Changed)?;
        match content.placed.cloud_state(now) {
            CloudState::Archived if destination.is_local() => {
                self.begin_restore(row, version, RECALL_DAYS, RestoreTier::Standard).await?;
                return Err(Refusal::Archived.into());
            }
            CloudState::Restoring if destination.is_local() => return Err(Refusal::Archived.into()),
            _ => {}
        }
        let holding = Holding { id: version.summary.id(), content: content.id };
        let mover =
            Mover { grid: self, row, within: Move { holding, attempt: ballast_io::random() }, layout, destination };
        mover.step(Step::Begin(content.placed)).await?;
        self.for_each_extent(row, content, size, async |extent| mover.add(extent).await).await?;
        mover
            .step(match destination.cloud_pool {
                Some(pool) => {
                    let is_archive = find_cloud_pool(&catalog, pool)?.1.is_archive();
                    Step::InPool { pool, is_archive, has_local_copy: destination.is_local() }
                }
                None => Step::OutOfPool,
            })
            .await?;
        self.for_each_extent(row, content, size, async |extent| mover.take_away(extent).await).await?;
        mover.step(Step::Finish(layout)).await
    }
}

impl Mover<'_> {
    async fn step(&self, step: Step) -> Result<()> {
        self.grid.command(self.row, WriteLevel::Majority, Reposition(self.within, step)).await
    }

    async fn change(&self, key: SegmentKey, change: SegmentChange) -> Result<Segment> {
        let command = ChangeSegment { within: self.within, key, change, garbage_id: ContentId::generate() };
        self.grid.command(self.row, WriteLevel::Majority, command).await
    }

    async fn add(&self, Extent { key, mut segment, .. }: Extent) -> Result<()> {
        let address = SegmentAddress { row: self.row.clone(), key };
        if let Some(pool) =
            self.destination.cloud_pool.filter(|pool| segment.cloud.is_none_or(|copy| copy.pool != *pool))
        {
            segment = self.copy_to_cloud(&address, &segment, pool).await?;
        }
        if self.destination.is_local() {
            if segment.layout != self.layout {
                segment = self.change(key, SegmentChange::SetLayout(self.layout)).await?;
            }
            self.grid.move_to_layout(&address, segment).await?;
        }
        Ok(())
    }

    async fn copy_to_cloud(&self, address: &SegmentAddress, segment: &Segment, pool: EndpointId) -> Result<Segment> {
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
