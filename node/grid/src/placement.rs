//! Which disks a segment's shards go to: as far apart as the cluster allows, and by free space within that.

use crate::{DiskStatus, Inventory, Placement};
use ballast_catalog::Protection;
use ballast_io::random_below;
use ballast_types::DiskId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Copies(u8),
    Stripe { data: u8, parity: u8 },
}

impl Scheme {
    pub fn of(placement: &Placement) -> Self {
        let width = u8::try_from(placement.shards().len()).unwrap_or(u8::MAX);
        match *placement {
            Placement::Copies(_) => Self::Copies(width),
            Placement::Stripe { data, .. } => Self::Stripe { data, parity: width.saturating_sub(data) },
        }
    }

    /// How many shards, and so how many disks.
    pub fn width(self) -> usize {
        match self {
            Self::Copies(copies) => copies.into(),
            Self::Stripe { data, parity } => usize::from(data) + usize::from(parity),
        }
    }

    /// Copies that survive as many losses.
    pub fn as_copies(self) -> Self {
        if let Self::Stripe { parity, .. } = self { Self::Copies(parity.saturating_add(1)) } else { self }
    }
}

/// The most shards of one placement that a site, and a node, may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    pub per_site: usize,
    pub per_node: usize,
}

impl Spread {
    /// Still as wide as the working disks allow, but nothing is refused.
    pub const BEST_EFFORT: Self = Self { per_site: usize::MAX, per_node: usize::MAX };
}

impl Inventory {
    /// How many there are of the widest kind that there are several of: sites, nodes or disks. Those that are down
    /// count, so that an outage does not lower the goal.
    pub fn failure_domains(&self) -> usize {
        let nodes = self.tree.iter().flatten();
        [self.tree.len(), nodes.clone().count()].into_iter().find(|count| *count > 1).unwrap_or(self.active_disks())
    }

    pub fn active_disks(&self) -> usize {
        self.tree.iter().flatten().map(Vec::len).sum()
    }

    /// What a protection means in this cluster, for all but small objects.
    pub fn scheme(&self, protection: Protection) -> Scheme {
        match (protection, self.failure_domains()) {
            (Protection::Copies(copies), _) => Scheme::Copies(copies),
            (Protection::Stripe { data, parity }, _) => Scheme::Stripe { data, parity },
            (Protection::Auto, 0 | 1) => Scheme::Copies(1),
            (Protection::Auto, 2) => Scheme::Copies(2),
            (Protection::Auto, 3..=5) => Scheme::Stripe { data: 2, parity: 1 },
            (Protection::Auto, _) => Scheme::Stripe { data: 4, parity: 2 },
        }
    }

    /// The tightest limits under which the active disks, all working, could take `width` shards.
    pub fn ideal_spread(&self, width: usize) -> Spread {
        let fits = |per_site: usize, per_node: usize| {
            let in_site = |nodes: &Vec<Vec<_>>| nodes.iter().map(|disks| disks.len().min(per_node)).sum::<usize>();
            self.tree.iter().map(|nodes| in_site(nodes).min(per_site)).sum::<usize>() >= width
        };
        let per_site = (1..width).find(|per_site| fits(*per_site, width)).unwrap_or(width);
        Spread { per_site, per_node: (1..width).find(|per_node| fits(per_site, *per_node)).unwrap_or(width) }
    }

    /// One more working disk, for a placement that has shards on `held`.
    pub fn choose(&self, spread: Spread, held: &[DiskId], avoid: &[DiskId]) -> Option<DiskId> {
        let holders: Vec<_> = held.iter().filter_map(|disk| self.disk(*disk)).collect();
        let in_site = |disk: &DiskStatus| holders.iter().filter(|holder| holder.site == disk.site).count();
        let in_node = |disk: &DiskStatus| holders.iter().filter(|holder| holder.node == disk.node).count();
        let mut lottery = Lottery::default();
        for disks in self.tree.iter().flatten() {
            let crowding = disks.first().map(|disk| (in_site(disk), in_node(disk)))?;
            if crowding.0 < spread.per_site && crowding.1 < spread.per_node {
                let open =
                    disks.iter().filter(|disk| disk.is_up && !held.contains(&disk.id) && !avoid.contains(&disk.id));
                open.for_each(|disk| lottery.enter(disk, crowding));
            }
        }
        lottery.winner.map(|(_, disk)| disk)
    }
}

/// Draws among the least crowded entrants, by free space, in one pass.
#[derive(Default)]
struct Lottery {
    winner: Option<((usize, usize), DiskId)>,
    tickets: u64,
}

impl Lottery {
    fn enter(&mut self, disk: &DiskStatus, crowding: (usize, usize)) {
        match self.winner {
            Some((least, _)) if least < crowding => return,
            Some((least, _)) if least > crowding => self.tickets = 0,
            _ => {}
        }
        // A disk that looks full keeps a ticket: its report is old, and only the disk can say for sure.
        let tickets = (disk.free_bytes() >> 12) + 1;
        self.tickets += tickets;
        if random_below(self.tickets) < tickets {
            self.winner = Some((crowding, disk.id));
        }
    }
}
