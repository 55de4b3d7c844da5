//! The faults. They overlap freely, but the cluster's protection covers one loss. So one disk alone rots or is lost,
//! and a node loses its metadata only while the others have all of theirs.

use crate::{SECOND, pick, small_node};
use ballast_catalog::{JoinPurpose, MemberState};
use ballast_cluster::{
    Core, DataLoss,
    testing::{SimCluster, SimNode},
};
use ballast_io::{self as io, random_below, sim};
use ballast_types::NodeId;
use std::{cell::Cell, rc::Rc, time::Duration};

pub struct Nemesis {
    cluster: Rc<SimCluster>,
    unlucky: Rc<SimNode>,
    /// The first disk of the unlucky node.
    rotting: sim::Disk,
    has_rotted: Cell<bool>,
    has_grown: Cell<bool>,
    has_shrunk: Cell<bool>,
    has_replaced: Cell<bool>,
}

impl Nemesis {
    pub fn new(cluster: &Rc<SimCluster>) -> Self {
        let unlucky = pick(&cluster.nodes());
        let rotting = unlucky.disks.borrow()[0];
        Self {
            cluster: cluster.clone(),
            unlucky,
            rotting,
            has_rotted: Cell::new(false),
            has_grown: Cell::new(false),
            has_shrunk: Cell::new(false),
            has_replaced: Cell::new(false),
        }
    }

    pub async fn strike(&self) {
        let nodes = self.cluster.nodes();
        let (victim, machines) = (pick(&nodes).machine, nodes.iter().map(|node| node.machine));
        match random_below(17) {
            0 => victim.kill(),
            1 | 2 => victim.lose_power(),
            3 => {
                machines.for_each(sim::Machine::lose_power);
                self.restart().await;
            }
            4 => sim::partition(&[victim], &machines.filter(|other| *other != victim).collect::<Vec<_>>()),
            5 => machines
                .filter(|other| *other != victim && random_below(2) == 0)
                .for_each(|other| sim::cut(victim, other)),
            6 => sim::reset_connections(victim),
            7 => {
                victim.set_clock_rate(pick(&[0.97, 1.03]));
                victim.jump_wall_clock(pick(&[-90_000, -2000, 2000, 90_000]));
            }
            8 => {
                self.has_rotted.set(true);
                (0..3).for_each(|_| _ = self.rotting.rot());
            }
            9 => sim::set_max_latency(Duration::from_millis(pick(&[1, 10, 40]))),
            10 if !self.has_grown.replace(true) => self.grow().await,
            11 if !self.has_shrunk.replace(true) => _ = pick(&nodes).try_run(drain).await,
            12 if !self.has_shrunk.replace(true) => self.remove_unlucky_node().await,
            13 if !self.has_replaced.replace(true) => self.replace_rotting_disk().await,
            14 => self.rebuild(pick(&nodes)).await,
            _ => self.heal().await,
        }
    }

    async fn restart(&self) {
        for node in self.cluster.nodes().iter().filter(|node| !node.is_running()) {
            match node.start().await {
                Ok(()) | Err(ballast_cluster::StartError::Removed(_)) => {}
                Err(error) => panic!("a node does not start: {error}"),
            }
        }
    }

    async fn heal(&self) {
        sim::heal_all();
        self.restart().await;
    }

    /// The faults that follow meet the rebalancing that this starts.
    async fn grow(&self) {
        self.heal().await;
        io::sleep(8 * SECOND).await;
        self.cluster.add_node(small_node("a")).await;
    }

    /// The faults that follow meet the repair.
    async fn replace_rotting_disk(&self) {
        self.unlucky.machine.lose_power();
        self.unlucky.disks.replace(vec![self.unlucky.machine.add_disk(self.rotting.size_bytes())]);
        self.restart().await;
    }

    /// Lets the cluster get well. Gives the node's id and another node, if every range can do without it.
    async fn prepare_loss_of(&self, node: &Rc<SimNode>) -> Option<(NodeId, Rc<SimNode>)> {
        self.heal().await;
        io::sleep(8 * SECOND).await;
        self.cluster.wait_healthy().await;
        let (same, others): (Vec<_>, Vec<_>) =
            self.cluster.serving().into_iter().partition(|other| Rc::ptr_eq(other, node));
        let (id, other) = (same.first()?.core()?.node.id(), pick(&others));
        let endangered = other.run(async move |core| core.meta.removal_check(id).await).await.ok()?;
        endangered.is_empty().then_some((id, other))
    }

    /// It comes back at the next restart, to be turned away. The removal may be refused.
    async fn remove_unlucky_node(&self) {
        let Some((id, other)) = self.prepare_loss_of(&self.unlucky).await else { return };
        if other.run(async |core| dispensable(&core).await).await.contains(&id) {
            self.unlucky.machine.lose_power();
            io::sleep(4 * SECOND).await;
            _ = other.run(async move |core| core.remove_node(id, DataLoss::Refuse).await).await;
        }
    }

    /// The faults that follow meet the snapshots that it is sent.
    async fn rebuild(&self, node: Rc<SimNode>) {
        let Some((id, other)) = self.prepare_loss_of(&node).await else { return };
        node.lose_data_dir();
        io::sleep(8 * SECOND).await;
        let token = other.run(async move |core| core.make_join_token(3600 * SECOND, JoinPurpose::Rebuild(id)).await);
        node.token.replace(Some(token.await.expect("the others have a majority")));
        node.start().await.expect("the node is rebuilt");
    }

    pub async fn relent(&self) {
        self.heal().await;
        sim::set_max_latency(Duration::from_millis(1));
        while self.has_rotted.get() {
            io::sleep(SECOND).await;
            let scrub = self.cluster.serving()[0].try_run(async |core| core.grid.start_scrub().await).await;
            self.has_rotted.set(!matches!(scrub, Some(Ok(()))));
        }
    }
}

/// The nodes of the first site, if there are three failure domains without any one of them.
async fn dispensable(core: &Core) -> Vec<NodeId> {
    let Ok(catalog) = core.catalog.current().await else { return Vec::new() };
    let active: Vec<_> = catalog.nodes().filter(|node| node.state == MemberState::Active).collect();
    active.iter().filter(|node| active.len() > 3 && node.site == "a").map(|node| node.id).collect()
}

/// It may be refused.
async fn drain(core: Rc<Core>) {
    let candidates = dispensable(&core).await;
    if !candidates.is_empty() {
        _ = core.drain_node(pick(&candidates)).await;
    }
}
