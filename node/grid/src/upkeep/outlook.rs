//! Which disks are given up as lost, and what that and the cluster's shape mean for a segment.
//!
//! | the disk | its shards |
//! |---|---|
//! | up | stay, unless it is draining |
//! | down for less than `rebuild_after_seconds` | stay, unless it is draining |
//! | down for longer, failed or removed | are rebuilt elsewhere |

use crate::{Grid, Inventory, Placement, Scheme, Segment};
use ballast_io as io;
use ballast_types::DiskId;
use std::{collections::BTreeSet, rc::Rc, time::Duration};

pub struct Outlook {
    pub inventory: Rc<Inventory>,
    lost: BTreeSet<DiskId>,
    /// Changes when any segment's right place may have.
    pub fingerprint: u32,
}

impl Outlook {
    pub fn take(grid: &Grid) -> Self {
        let (inventory, catalog) = (grid.inventory(), grid.catalog.last_known());
        let patience = Duration::from_secs(catalog.settings().rebuild_after_seconds.into());
        let mut down_since = grid.upkeep.down_since.borrow_mut();
        down_since.retain(|id, _| inventory.disk(*id).is_some_and(|disk| !disk.is_up));
        let mut lost = BTreeSet::new();
        for disk in inventory.disks().filter(|disk| !disk.is_up) {
            let has_failed = disk.report.as_ref().is_some_and(|report| report.failed.is_some());
            let is_overdue = down_since.entry(disk.id).or_insert_with(io::now).elapsed() >= patience;
            if has_failed || is_overdue || !disk.is_active {
                lost.insert(disk.id);
            }
        }
        let members: Vec<_> = catalog.disks().map(|disk| (disk.node, disk.state_since)).collect();
        let facts = postcard::to_stdvec(&(catalog.settings().protection, &catalog.ilm().grades, members, &lost))
            .expect("plain data encodes");
        Self { inventory, lost, fingerprint: crc32c::crc32c(&facts) }
    }

    pub fn is_lost(&self, disk: DiskId) -> bool {
        self.lost.contains(&disk) || self.inventory.disk(disk).is_none()
    }

    pub fn wants_moving(&self, grid: &Grid, segment: &Segment) -> bool {
        !grid.is_in_final_place(segment) || segment.shards().any(|shard| self.is_lost(shard.disk))
    }

    /// How many more of its disks the segment can lose. `None` if it cannot be read now.
    pub fn margin(&self, segment: &Segment) -> Option<usize> {
        margin(segment, |disk| self.inventory.is_up(disk))
    }
}

pub fn margin(segment: &Segment, is_readable: impl Fn(DiskId) -> bool) -> Option<usize> {
    let of_placement = |placement: &Placement| {
        let readable = placement.shards().iter().filter(|shard| is_readable(shard.disk)).count();
        readable.checked_sub(Scheme::of(placement).needed())
    };
    segment.placements.iter().filter_map(of_placement).chain(segment.cloud.map(|_| 0)).max()
}
