//! Which disks a segment's shards go to: as far apart as the cluster allows, and by free space within that.

use crate::{DiskStatus, Inventory, Placement, ShardRef, data::stripe};
use ballast_catalog::Protection;
use ballast_io::random_below;
use ballast_types::DiskId;
use std::{
    cell::{OnceCell, RefCell},
    collections::BTreeMap,
};

/// A disk that is this much emptier than the mean draws e times its share, up to `MAX_BOOST` times. That makes up
/// for the limits of a spread, which keep large sites and nodes from taking their share.
const BOOST_FILL: f64 = 0.02;
const MAX_BOOST: f64 = 4.0;
/// With more disks than this, a few direct draws are tried before a pass over all of them.
const MANY_DISKS: usize = 32;
const DIRECT_DRAWS: usize = 16;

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

    /// How many shards give the bytes back.
    pub fn needed(self) -> usize {
        if let Self::Stripe { data, .. } = self { data.into() } else { 1 }
    }

    pub(crate) fn shard_len(self, stored_len: usize) -> usize {
        if let Self::Stripe { data, .. } = self { stripe::shard_len(stored_len, data.into()) } else { stored_len }
    }

    pub(crate) fn place(self, shards: Vec<ShardRef>) -> Placement {
        if let Self::Stripe { data, .. } = self {
            Placement::Stripe { data, shards }
        } else {
            Placement::Copies(shards)
        }
    }

    /// How many shards it can lose.
    pub fn spare(self) -> usize {
        self.width().saturating_sub(self.needed())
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

    fn allows(self, (in_site, in_node): Crowding) -> bool {
        in_site < self.per_site && in_node < self.per_node
    }

    /// Whether `disk` may join `holders` in one placement.
    pub fn admits(self, holders: &[&DiskStatus], disk: &DiskStatus) -> bool {
        self.allows(crowding(holders, disk)) && holders.iter().all(|holder| holder.id != disk.id)
    }
}

/// How many of a placement's shards share a disk's site, and its node.
type Crowding = (usize, usize);

fn crowding(holders: &[&DiskStatus], disk: &DiskStatus) -> Crowding {
    let in_site = holders.iter().filter(|holder| holder.site == disk.site);
    in_site.fold((0, 0), |(site, node), holder| (site + 1, node + usize::from(holder.node == disk.node)))
}

/// What placement has worked out about one inventory.
#[derive(Default)]
pub(crate) struct Memo {
    spreads: RefCell<BTreeMap<usize, Spread>>,
    /// The working disks, each with its tickets and the total of its own and all before it.
    tickets: OnceCell<Vec<(DiskStatus, u64, u64)>>,
    mean_fill: OnceCell<f64>,
}

impl Inventory {
    /// How many there are of the widest kind that there are several of: sites, nodes or disks. Those that are down
    /// count, so that an outage does not lower the goal.
    pub fn failure_domains(&self) -> usize {
        match &self.tree[..] {
            [nodes] if nodes.len() == 1 => self.active_disks(),
            [nodes] => nodes.len(),
            sites => sites.len(),
        }
    }

    pub fn active_disks(&self) -> usize {
        self.tree.iter().flatten().map(Vec::len).sum()
    }

    /// The disks that can take a shard now.
    pub(crate) fn working(&self) -> impl Iterator<Item = &DiskStatus> {
        self.tree.iter().flatten().flatten().filter(|disk| disk.is_up)
    }

    /// From 0 to 1, over the working disks.
    pub fn mean_fill(&self) -> f64 {
        *self.memo.mean_fill.get_or_init(|| {
            let sum = |bytes: fn(&DiskStatus) -> u64| self.working().map(|disk| bytes(disk) as f64).sum::<f64>();
            1.0 - sum(DiskStatus::free_bytes) / sum(DiskStatus::capacity_bytes).max(1.0)
        })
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
        *self.memo.spreads.borrow_mut().entry(width).or_insert_with(|| {
            let per_site = (1..width).find(|per_site| fits(*per_site, width)).unwrap_or(width);
            Spread { per_site, per_node: (1..width).find(|per_node| fits(per_site, *per_node)).unwrap_or(width) }
        })
    }

    /// Says, of each disk that it is given in turn, whether a placement of `width` shards can keep a shard there.
    pub(crate) fn keeper(&self, width: usize) -> impl FnMut(DiskId) -> bool {
        let (spread, mut holders) = (self.ideal_spread(width), Vec::with_capacity(width));
        move |disk| {
            let kept = self.disk(disk).filter(|disk| disk.is_active && spread.admits(&holders, disk));
            holders.extend(kept);
            kept.is_some()
        }
    }

    /// One more working disk, for a placement that has shards on `held`.
    pub fn choose(&self, spread: Spread, held: &[DiskId], avoid: &[DiskId]) -> Option<DiskId> {
        let holders: Vec<_> = held.iter().filter_map(|disk| self.disk(*disk)).collect();
        let is_open = |disk: &DiskStatus| spread.admits(&holders, disk) && !avoid.contains(&disk.id);
        let tickets = self.tickets();
        if let Some((.., total)) = tickets.last().filter(|_| tickets.len() > MANY_DISKS) {
            // No disk can be less crowded than this, so the first such draw is as fair as the whole lottery.
            let least = self.tree.iter().map(|nodes| (crowding(&holders, &nodes[0][0]).0, 0)).min()?;
            for ticket in std::iter::repeat_with(|| random_below(*total)).take(DIRECT_DRAWS) {
                let (disk, ..) = &tickets[tickets.partition_point(|(.., up_to)| *up_to <= ticket)];
                if crowding(&holders, disk) == least && is_open(disk) {
                    return Some(disk.id);
                }
            }
        }
        let mut lottery = Lottery::default();
        for (disk, tickets, _) in tickets.iter().filter(|(disk, ..)| is_open(disk)) {
            lottery.enter(disk.id, *tickets, crowding(&holders, disk));
        }
        lottery.winner()
    }

    fn tickets(&self) -> &[(DiskStatus, u64, u64)] {
        self.memo.tickets.get_or_init(|| {
            let mut total = 0;
            let issue = |disk: &DiskStatus| {
                let boost = ((self.mean_fill() - disk.fill()) / BOOST_FILL).exp().clamp(1.0 / MAX_BOOST, MAX_BOOST);
                // A disk that looks full keeps a ticket: its report is old, and only the disk can say for sure.
                let tickets = ((disk.free_bytes() >> 12).min(1 << 40) as f64 * boost) as u64 + 1;
                total += tickets;
                (disk.clone(), tickets, total)
            };
            self.working().map(issue).collect()
        })
    }
}

/// Draws among the least crowded entrants, by their tickets, in one pass.
#[derive(Default)]
pub(crate) struct Lottery {
    leader: Option<(Crowding, DiskId)>,
    tickets: u64,
}

impl Lottery {
    pub fn enter(&mut self, disk: DiskId, tickets: u64, crowding: Crowding) {
        match self.leader {
            Some((least, _)) if least < crowding => return,
            Some((least, _)) if least > crowding => self.tickets = 0,
            _ => {}
        }
        self.tickets += tickets;
        if random_below(self.tickets) < tickets {
            self.leader = Some((crowding, disk));
        }
    }

    pub fn winner(self) -> Option<DiskId> {
        self.leader.map(|(_, disk)| disk)
    }
}
