//! Placement and rebalancing in a cluster of 200 nodes, with disks that only count their bytes.

use super::Balance;
use crate::{DiskReport, DiskStatus, Inventory};
use ballast_io::{random_below, sim};
use ballast_types::{DiskId, NodeId};
use std::time::Duration;

const SITES: u64 = 16;
const WIDTH: usize = 6;
const SHARD_BYTES: u64 = 1 << 20;
/// How stale the reports get.
const SEGMENTS_PER_REPORT: usize = 500;

#[derive(Default)]
struct Cluster {
    disks: Vec<DiskStatus>,
    segments: Vec<[DiskId; WIDTH]>,
}

impl Cluster {
    /// Sites of 8 to 17 nodes, nodes of 1 to 3 disks, and disks that differ up to fourfold.
    fn unequal() -> Self {
        let mut cluster = Self::default();
        for site in 0..SITES {
            for _ in 0..[8, 11, 14, 17][site as usize % 4] {
                let sizes: Vec<_> = (0..=random_below(3)).map(|_| 500 << random_below(3)).collect();
                cluster.add_node(site, &sizes);
            }
        }
        assert_eq!(cluster.disks.last().unwrap().node, NodeId(200));
        cluster
    }

    fn add_node(&mut self, site: u64, disk_shards: &[u64]) {
        let node = NodeId(self.disks.last().map_or(1, |disk| disk.node.0 + 1));
        for shards in disk_shards {
            let id = DiskId(self.disks.len() as u32);
            let report =
                Some(DiskReport { id, capacity_bytes: shards * SHARD_BYTES, used_bytes: 0, shards: 0, failed: None });
            let (site, round_trip) = (site as usize, Duration::ZERO);
            self.disks.push(DiskStatus { id, node, site, is_active: true, is_up: true, round_trip, report });
        }
    }

    fn used(&mut self, disk: DiskId) -> &mut u64 {
        &mut self.disks[disk.0 as usize].report.as_mut().unwrap().used_bytes
    }

    fn inventory(&self) -> Inventory {
        Inventory::new(self.disks.clone())
    }

    fn fill_to(&mut self, mean: f64) {
        while let inventory = self.inventory()
            && inventory.mean_fill() < mean
        {
            for _ in 0..SEGMENTS_PER_REPORT {
                let mut held = Vec::new();
                while held.len() < WIDTH {
                    held.push(inventory.choose(inventory.ideal_spread(WIDTH), &held, &[]).unwrap());
                }
                held.iter().for_each(|disk| *self.used(*disk) += SHARD_BYTES);
                self.segments.push(held.try_into().unwrap());
            }
        }
    }

    /// Returns the bytes moved.
    fn rebalance(&mut self) -> u64 {
        let mut moved = 0;
        for _ in 0..20 {
            let Some(balance) = Balance::of(&self.inventory(), 2 * SHARD_BYTES) else { return moved };
            let mut inventory = self.inventory();
            for number in 0..self.segments.len() {
                if number % (4 * SEGMENTS_PER_REPORT) == 0 {
                    inventory = self.inventory();
                }
                if let Some((index, target)) = balance.pick(&inventory, &self.segments[number]) {
                    let source = std::mem::replace(&mut self.segments[number][index], target);
                    *self.used(source) -= SHARD_BYTES;
                    *self.used(target) += SHARD_BYTES;
                    moved += SHARD_BYTES;
                }
            }
        }
        panic!("rebalancing does not end");
    }

    fn widest_gap(&self) -> f64 {
        let fills = || self.disks.iter().map(DiskStatus::fill);
        fills().fold(0.0, f64::max) - fills().fold(1.0, f64::min)
    }
}

#[test]
fn two_hundred_unequal_nodes_fill_evenly_and_a_join_moves_little_more_than_its_share() {
    for seed in sim::seeds(1) {
        sim::run(seed, async {
            let mut cluster = Cluster::unequal();
            cluster.fill_to(0.8);
            let gap = cluster.widest_gap();
            let moved_before = cluster.rebalance();
            cluster.add_node(3, &[2000, 2000, 1000]);
            let share = 5000.0 * SHARD_BYTES as f64 * cluster.inventory().mean_fill();
            let moved = cluster.rebalance() as f64 / share;
            let (disks, after) = (cluster.disks.len(), cluster.widest_gap());
            println!("{disks} disks: gap {gap:.3} by placement alone, {moved_before} bytes to settle it");
            println!("the join moved {moved:.3} of the newcomer's share, and left a gap of {after:.3}");
            assert!(gap < 0.05 && after < 0.05 && (0.9..1.15).contains(&moved));
            let inventory = cluster.inventory();
            assert_eq!(inventory.ideal_spread(WIDTH).per_site, 1);
            assert!(cluster.segments.iter().all(|disks| disks.iter().copied().all(inventory.keeper(WIDTH))));
        });
    }
}

#[test]
fn nothing_moves_when_the_spread_forbids_it() {
    sim::run(0, async {
        let mut cluster = Cluster::default();
        (0..6).for_each(|site| cluster.add_node(site, &[if site == 0 { 8000 } else { 1000 }]));
        cluster.fill_to(0.2);
        let inventory = cluster.inventory();
        let balance = Balance::of(&inventory, 0).unwrap();
        assert!(cluster.segments.iter().all(|disks| balance.pick(&inventory, disks).is_none()));
    });
}
