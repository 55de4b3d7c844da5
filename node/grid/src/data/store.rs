//! Putting a segment's stored bytes on disks: in their final placement, or in an interim one.

use super::{rope::Rope, shards::ShardError};
use crate::{
    Grid, GridError, Inventory, Placement, Result, Scheme, SegmentAddress, ShardRef,
    logic::garbage::{FindGarbage, GRACE},
    placement::Spread,
    upkeep::Goal,
};
use ballast_catalog::{Consistency, Ingest, LayoutId};
use ballast_disk::{DiskError, Priority};
use ballast_io as io;
use ballast_meta::ReadLevel;
use ballast_types::{DiskId, Format, ShardId};
use bytes::Bytes;
use futures::future::join_all;
use std::time::Duration;

const RECLAIM_POLL: Duration = Duration::from_millis(250);
const ARRIVAL_PATIENCE: Duration = Duration::from_secs(4);

/// What a client's write asks of its placement.
#[derive(Clone, Copy)]
pub struct Demands {
    pub layout: LayoutId,
    pub ingest: Ingest,
    pub consistency: Consistency,
    /// One interim copy will do.
    pub reduced_redundancy: bool,
}

/// Gives one more disk for a placement, from the disks that it has and those that have just failed it.
pub trait Choose: Fn(&[DiskId], &[DiskId]) -> Option<DiskId> {}

impl<F: Fn(&[DiskId], &[DiskId]) -> Option<DiskId>> Choose for F {}

pub fn chooser(inventory: &Inventory, spread: Spread) -> impl Choose {
    move |held: &[DiskId], failed: &[DiskId]| inventory.choose(spread, held, failed)
}

impl Grid {
    /// On full disks it waits while deleted objects are about to give their space back, and on too few while
    /// another is about to arrive.
    pub(crate) async fn ingest(
        &self,
        address: &SegmentAddress,
        stored: &Rope,
        demands: Demands,
    ) -> Result<Vec<Placement>> {
        let began = io::now();
        loop {
            match self.ingest_once(address, stored, demands).await {
                Err(GridError::Full) if began.elapsed() < 2 * GRACE => {
                    let query = FindGarbage { after: None, now: io::wall_clock() };
                    if !Box::pin(self.query(&address.row, ReadLevel::Nearest, query)).await?.is_imminent {
                        // It may have been collected just now.
                        return Box::pin(self.ingest_once(address, stored, demands)).await;
                    }
                    io::sleep(RECLAIM_POLL).await;
                }
                Err(GridError::TooFewDisks { .. }) if began.elapsed() < ARRIVAL_PATIENCE && self.expects_a_disk() => {
                    io::sleep(RECLAIM_POLL).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// A new disk raises the protection that a write needs as soon as it is in the catalog, which is a moment before
    /// its node has formatted it and said so.
    fn expects_a_disk(&self) -> bool {
        let view = self.peers.view();
        self.inventory().disks().any(|disk| disk.is_active && disk.report.is_none() && view.is_up(disk.node))
    }

    async fn ingest_once(&self, address: &SegmentAddress, stored: &Rope, demands: Demands) -> Result<Vec<Placement>> {
        let goals = self.goals_of(demands.layout, stored.len());
        let width = goals.iter().map(|goal| goal.scheme.width()).sum::<usize>();
        if demands.ingest != Ingest::DualCommit && width > 0 {
            let placed = self.place_finally(address, stored, &goals).await;
            let has_no_fallback = width == 1 && demands.layout == LayoutId::default();
            if placed.is_ok() || demands.ingest == Ingest::Strict || has_no_fallback {
                return placed;
            }
        }
        let inventory = self.inventory();
        let copies = if demands.reduced_redundancy { 1 } else { inventory.active_disks().clamp(1, 2) };
        let per_site = match demands.consistency {
            Consistency::StrongGlobal | Consistency::All => inventory.ideal_spread(copies).per_site,
            _ => copies,
        };
        let choose = chooser(&inventory, Spread { per_site, ..Spread::BEST_EFFORT });
        Ok(vec![Box::pin(self.place(address, stored, Scheme::Copies(copies as u8), choose)).await?])
    }

    /// Makes every placement, or none.
    async fn place_finally(&self, address: &SegmentAddress, stored: &Rope, goals: &[Goal]) -> Result<Vec<Placement>> {
        let places =
            goals.iter().map(|goal| self.place(address, stored, goal.scheme, chooser(&goal.inventory, goal.spread())));
        let outcomes = join_all(places).await;
        if outcomes.iter().any(Result::is_err) {
            self.erase_unclaimed(outcomes.iter().flatten().flat_map(Placement::shards).copied().collect()).await;
        }
        outcomes.into_iter().collect()
    }

    /// The shards of `stored` under a scheme, in order.
    pub(crate) fn encode(&self, stored: &Rope, scheme: Scheme) -> Result<Vec<Rope>> {
        match scheme {
            Scheme::Copies(copies) => Ok(vec![stored.clone(); copies.into()]),
            Scheme::Stripe { data, parity } => {
                self.codes.encode(stored, data, parity).map_err(|_| GridError::TooFewDisks { wanted: scheme.width() })
            }
        }
    }

    /// Writes a whole new placement, or nothing.
    async fn place(
        &self,
        address: &SegmentAddress,
        stored: &Rope,
        scheme: Scheme,
        choose: impl Choose,
    ) -> Result<Placement> {
        let slots = vec![None; scheme.width()];
        if matches!(scheme, Scheme::Stripe { .. }) {
            // With a disk down this fails for every segment, and should not cost the parity each time.
            Self::plan(&slots, &choose, &[]).ok_or(GridError::TooFewDisks { wanted: slots.len() })?;
            io::make_way(stored.len()).await;
        }
        Ok(scheme.place(self.fill(address, &self.encode(stored, scheme)?, slots, choose, Priority::Client).await?))
    }

    /// Writes a shard for each empty slot, trying other disks for those that fail. Every try has a new blob id, so a
    /// write that lands late is only ever an orphan.
    pub(crate) async fn fill(
        &self,
        address: &SegmentAddress,
        shards: &[Rope],
        mut slots: Vec<Option<ShardRef>>,
        choose: impl Choose,
        priority: Priority,
    ) -> Result<Vec<ShardRef>> {
        let owner = Bytes::from(address.encode());
        let (mut written, mut avoid, mut any_full) = (Vec::new(), Vec::new(), false);
        while slots.contains(&None) {
            let Some(plan) = Self::plan(&slots, &choose, &avoid) else {
                self.erase_unclaimed(written).await;
                return Err(if any_full { GridError::Full } else { GridError::TooFewDisks { wanted: slots.len() } });
            };
            let blob = self.new_blob();
            let puts = plan.iter().map(|&(index, disk)| {
                let id = ShardId { blob, index: index as u8 };
                self.shards.put(disk, id, owner.clone(), shards[index].clone(), priority)
            });
            for (outcome, &(index, disk)) in join_all(puts).await.into_iter().zip(&plan) {
                match outcome {
                    Ok(shard) => written.push(*slots[index].insert(shard)),
                    Err(error) => {
                        tracing::debug!(%disk, %error, "a disk did not take a shard");
                        any_full |= matches!(error, ShardError::Disk(DiskError::Full));
                        avoid.push(disk);
                    }
                }
            }
        }
        Ok(slots.into_iter().flatten().collect())
    }

    /// A disk for each empty slot.
    pub(crate) fn plan(
        slots: &[Option<ShardRef>],
        choose: &impl Choose,
        avoid: &[DiskId],
    ) -> Option<Vec<(usize, DiskId)>> {
        let mut held: Vec<_> = slots.iter().flatten().map(|shard| shard.disk).collect();
        let mut plan = Vec::new();
        for (index, _) in slots.iter().enumerate().filter(|(_, slot)| slot.is_none()) {
            let disk = choose(&held, avoid)?;
            held.push(disk);
            plan.push((index, disk));
        }
        Some(plan)
    }

    /// Takes back shards that no segment can come to refer to: no command carried them, or the one that did was surely
    /// not applied. What cannot be erased now is left to the search for orphans.
    pub(crate) async fn erase_unclaimed(&self, shards: Vec<ShardRef>) {
        Box::pin(join_all(shards.iter().map(|shard| self.shards.delete(shard.disk, vec![shard.id])))).await;
    }
}
