//! The one way that shards move: read or rebuild, write under a fresh blob id, read back, and commit.
//!
//! | a crash or a failure | leaves |
//! |---|---|
//! | before the commit | the segment as it was, and new shards that are orphans |
//! | after it | the segment moved, and the old shards in the garbage queue |
//!
//! The commit is refused if the segment has changed since it was read, so shards of two attempts never mix, and a
//! deleted segment does not come back.

use crate::{
    ContentId, Grid, GridError, Placement, Result, Scheme, Segment, SegmentAddress, ShardRef,
    data::{rope::Rope, shards::checksum, store::Choose},
    logic::segments::ReplacePlacements,
};
use ballast_disk::Priority;
use ballast_meta::WriteLevel;
use futures::future::try_join_all;

/// What one of a segment's placements is to become.
pub struct Route {
    /// Among the segment's placements. Just past the last, it adds one.
    pub position: usize,
    pub scheme: Scheme,
    /// The shards that stay, and `None` for each to be written.
    pub slots: Vec<Option<ShardRef>>,
}

impl Route {
    fn holes(&self) -> impl Iterator<Item = usize> {
        self.slots.iter().enumerate().filter(|(_, slot)| slot.is_none()).map(|(index, _)| index)
    }
}

impl Grid {
    /// It reads nothing unless `choose` has a disk for every new shard.
    pub(super) async fn relocate(
        &self,
        address: &SegmentAddress,
        segment: &Segment,
        route: Route,
        choose: impl Choose,
    ) -> Result<()> {
        if Self::plan(&route.slots, &choose, &[]).is_none() {
            return Err(GridError::TooFewDisks { wanted: route.slots.len() });
        }
        let contents = self.contents_of_holes(address, segment, &route).await?;
        let shards = self.fill(address, &contents, route.slots.clone(), choose, Priority::Background).await?;
        let written: Vec<_> = route.holes().map(|index| shards[index]).collect();
        let outcome = async {
            try_join_all(route.holes().map(|index| self.read_back(shards[index], &contents[index]))).await?;
            let mut placements = segment.placements.clone();
            placements.splice(route.position..placements.len().min(route.position + 1), [route.scheme.place(shards)]);
            self.replace_placements(address, segment, placements).await
        };
        let outcome = outcome.await;
        if outcome.as_ref().is_err_and(|error| !error.is_outcome_unknown()) {
            self.erase_unclaimed(written).await;
        }
        let bytes: usize = route.holes().map(|index| contents[index].len()).sum();
        outcome.inspect(|()| self.activity.borrow_mut().moved_bytes += bytes as u64)
    }

    pub(super) async fn replace_placements(
        &self,
        address: &SegmentAddress,
        segment: &Segment,
        new: Vec<Placement>,
    ) -> Result<()> {
        let (old, layout, garbage_id) = (segment.placements.clone(), segment.layout, ContentId::generate());
        self.command(
            &address.row,
            WriteLevel::Majority,
            ReplacePlacements { key: address.key, layout, old, new, garbage_id },
        )
        .await
    }

    /// One rope for each slot. Those of the slots that stay may be empty.
    async fn contents_of_holes(&self, address: &SegmentAddress, segment: &Segment, route: &Route) -> Result<Vec<Rope>> {
        let mut contents = vec![Rope::default(); route.slots.len()];
        if route.holes().next().is_none() {
            return Ok(contents);
        }
        // A shard that is only changing disks is copied, which reads a fraction of what rebuilding it would.
        if let Some(stripe @ Placement::Stripe { shards, .. }) = segment.placements.get(route.position)
            && Scheme::of(stripe) == route.scheme
            && route.holes().all(|index| self.inventory().is_up(shards[index].disk))
            && let len = route.scheme.shard_len(segment.stored_len as usize)
            && let Ok(copied) = try_join_all(route.holes().map(|index| self.shards.read(shards[index], 0..len))).await
        {
            route.holes().zip(copied).for_each(|(index, shard)| contents[index] = shard);
            return Ok(contents);
        }
        let stored = self.load(address, segment, 0..segment.stored_len as usize).await?;
        self.encode(&stored, route.scheme)
    }

    async fn read_back(&self, shard: ShardRef, meant: &Rope) -> Result<()> {
        let cause = match self.shards.check(shard, meant.len()).await {
            Ok(found) if found == checksum(meant.parts()) => return Ok(()),
            Ok(_) => "it holds other bytes".into(),
            Err(error) => error.to_string(),
        };
        Err(GridError::Unreadable(format!("a new shard on disk {} did not read back: {cause}", shard.disk)))
    }
}
