//! The cluster's disks at one moment: where each is, whether it works, and how full it is.

use crate::{Grid, placement::Memo};
use ballast_catalog::{MemberState, Snapshot};
use ballast_types::{DiskId, Format, NodeId};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, time::Duration};

/// What a node's heartbeats say of the disks that it has open.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub disks: Vec<DiskReport>,
}

impl Format for Report {
    const NAME: &'static str = "a node's report";
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskReport {
    pub id: DiskId,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub shards: u64,
    pub failed: Option<String>,
}

impl Grid {
    pub(crate) fn report(&self) -> Report {
        let local = self.shards.local.borrow();
        let disks = local.iter().map(|(id, disk)| {
            let usage = disk.usage();
            let (capacity_bytes, used_bytes) = (usage.capacity_bytes, usage.used_bytes);
            DiskReport { id: *id, capacity_bytes, used_bytes, shards: usage.shards, failed: usage.failed }
        });
        Report { disks: disks.collect() }
    }
}

#[derive(Clone, Debug)]
pub struct DiskStatus {
    pub id: DiskId,
    pub node: NodeId,
    /// Numbered within one inventory.
    pub site: usize,
    /// Not draining.
    pub is_active: bool,
    /// Its node answers, has it open, and has not failed it.
    pub is_up: bool,
    /// From this node. Zero for its own disks.
    pub round_trip: Duration,
    /// The latest, which may be old if its node is down.
    pub report: Option<DiskReport>,
}

impl DiskStatus {
    pub fn capacity_bytes(&self) -> u64 {
        self.report.as_ref().map_or(0, |report| report.capacity_bytes)
    }

    /// From 0 to 1.
    pub fn fill(&self) -> f64 {
        1.0 - self.free_bytes() as f64 / self.capacity_bytes().max(1) as f64
    }

    pub fn free_bytes(&self) -> u64 {
        self.report.as_ref().map_or(0, |report| report.capacity_bytes.saturating_sub(report.used_bytes))
    }
}

/// Leaves out removed disks.
pub struct Inventory {
    disks: BTreeMap<DiskId, DiskStatus>,
    /// The active disks, by site and then by node.
    pub(crate) tree: Vec<Vec<Vec<DiskStatus>>>,
    pub(crate) memo: Memo,
}

impl Inventory {
    pub fn new(disks: impl IntoIterator<Item = DiskStatus>) -> Self {
        let disks: BTreeMap<_, _> = disks.into_iter().map(|disk| (disk.id, disk)).collect();
        let mut tree = BTreeMap::<usize, BTreeMap<NodeId, Vec<DiskStatus>>>::new();
        for disk in disks.values().filter(|disk| disk.is_active) {
            tree.entry(disk.site).or_default().entry(disk.node).or_default().push(disk.clone());
        }
        Self {
            disks,
            tree: tree.into_values().map(|nodes| nodes.into_values().collect()).collect(),
            memo: Memo::default(),
        }
    }

    pub(crate) fn take(grid: &Grid) -> Self {
        let (catalog, view) = (grid.catalog.last_known(), grid.peers.view());
        let mut reports = BTreeMap::new();
        let mut add = |node: NodeId, report: Report| {
            reports.extend(report.disks.into_iter().map(|disk| ((node, disk.id), disk)));
        };
        add(grid.peers.local(), grid.report());
        for (node, health) in view.nodes.iter().filter(|(node, _)| **node != grid.peers.local()) {
            add(*node, Report::decode(&health.report).unwrap_or_default());
        }
        let sites = site_numbers(&catalog);
        let members = catalog.disks().filter(|disk| matches!(disk.state, MemberState::Active | MemberState::Draining));
        Self::new(members.filter_map(|disk| {
            let is_local = disk.node == grid.peers.local();
            let report = reports.remove(&(disk.node, disk.id));
            Some(DiskStatus {
                id: disk.id,
                node: disk.node,
                site: *sites.get(catalog.node(disk.node)?.site.as_str())?,
                is_active: disk.state == MemberState::Active,
                is_up: (is_local || view.is_up(disk.node)) && report.as_ref().is_some_and(|it| it.failed.is_none()),
                round_trip: view.node(disk.node).filter(|_| !is_local).map_or(Duration::ZERO, |node| node.round_trip),
                report,
            })
        }))
    }

    pub fn disk(&self, id: DiskId) -> Option<&DiskStatus> {
        self.disks.get(&id)
    }

    pub fn disks(&self) -> impl Iterator<Item = &DiskStatus> {
        self.disks.values()
    }

    pub fn is_up(&self, id: DiskId) -> bool {
        self.disk(id).is_some_and(|disk| disk.is_up)
    }
}

fn site_numbers(catalog: &Snapshot) -> BTreeMap<&str, usize> {
    catalog.nodes().map(|node| node.site.as_str()).zip(0..).collect()
}
