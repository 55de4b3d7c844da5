//! What a segment should be. All of upkeep asks here, and nowhere else.

use crate::{Grid, Inventory, Placement, Scheme, Segment, placement::Spread};
use ballast_catalog::LayoutId;
use std::rc::Rc;

/// One placement that a segment should have.
pub struct Goal {
    pub scheme: Scheme,
    /// The disks that it may use.
    pub inventory: Rc<Inventory>,
}

impl Goal {
    pub fn spread(&self) -> Spread {
        self.inventory.ideal_spread(self.scheme.width())
    }

    /// Whether it has the scheme, on active disks that are as far apart as they can be.
    pub fn is_met_by(&self, placement: &Placement) -> bool {
        let mut disks = placement.shards().iter().map(|shard| shard.disk);
        Scheme::of(placement) == self.scheme && disks.all(self.inventory.keeper(self.scheme.width()))
    }
}

impl Grid {
    /// The first goal is for the segment's first placement, and so on. Placements beyond the goals go once every goal
    /// is met.
    pub(crate) fn goals(&self, segment: &Segment) -> Vec<Goal> {
        let goals = self.goals_of(segment.layout, segment.stored_len as usize);
        // Only ILM takes a segment off the disks. A layout that this node has yet to learn changes nothing either.
        let as_it_is = |placement| Goal { scheme: Scheme::of(placement), inventory: self.inventory() };
        if goals.is_empty() { segment.placements.iter().map(as_it_is).collect() } else { goals }
    }

    pub(crate) fn goals_of(&self, layout: LayoutId, stored_len: usize) -> Vec<Goal> {
        let catalog = self.catalog.last_known();
        let goal = |protection, inventory: Rc<Inventory>| {
            let scheme = inventory.scheme(protection);
            let is_small = stored_len <= self.options.small_object_bytes;
            Goal { scheme: if is_small { scheme.as_copies() } else { scheme }, inventory }
        };
        if layout == LayoutId::default() {
            return vec![goal(catalog.settings().protection, self.inventory())];
        }
        let placements = catalog.ilm().layout(layout).into_iter().flatten();
        placements.map(|placement| goal(placement.protection, self.pool_inventory(&placement.pool))).collect()
    }

    pub(crate) fn is_in_final_place(&self, segment: &Segment) -> bool {
        let goals = self.goals(segment);
        goals.len() == segment.placements.len()
            && goals.iter().zip(&segment.placements).all(|(goal, placement)| goal.is_met_by(placement))
    }
}
