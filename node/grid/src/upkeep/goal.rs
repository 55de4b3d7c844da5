//! What a segment should be. All of upkeep asks here, and nowhere else.

use crate::{Grid, Inventory, Placement, Scheme, Segment, placement::Spread};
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

/// A segment's placements that have shards, each with its position. Upkeep leaves any other alone.
pub fn on_disks(segment: &Segment) -> impl Iterator<Item = (usize, &Placement)> {
    segment.placements.iter().enumerate().filter(|(_, placement)| !placement.shards().is_empty())
}

impl Grid {
    /// The first goal is for the segment's first placement on disks, and so on. Placements beyond the goals go once
    /// every goal is met.
    pub(crate) fn goals(&self, segment: &Segment) -> Vec<Goal> {
        vec![Goal { scheme: self.final_scheme(segment.stored_len as usize), inventory: self.inventory() }]
    }

    pub(crate) fn is_in_final_place(&self, segment: &Segment) -> bool {
        let goals = self.goals(segment);
        goals.len() == on_disks(segment).count()
            && goals.iter().zip(on_disks(segment)).all(|(goal, (_, placement))| goal.is_met_by(placement))
    }
}
