//! The faults. They overlap freely, but rot keeps to one disk, as the cluster's protection covers one loss.

use crate::{SECOND, pick};
use ballast_cluster::testing::{NodeSpec, SimCluster, SimNode};
use ballast_io::{self as io, random_below, sim};
use std::{cell::Cell, rc::Rc, time::Duration};

pub struct Nemesis {
    cluster: Rc<SimCluster>,
    rotting: sim::Disk,
    has_rotted: Cell<bool>,
    has_grown: Cell<bool>,
    has_drained: Cell<bool>,
}

impl Nemesis {
    pub fn new(cluster: &Rc<SimCluster>) -> Self {
        let rotting = pick(&cluster.nodes()).disks.borrow()[0];
        Self {
            cluster: cluster.clone(),
            rotting,
            has_rotted: Cell::new(false),
            has_grown: Cell::new(false),
            has_drained: Cell::new(false),
        }
    }

    pub async fn strike(&self) {
        let nodes = self.cluster.nodes();
        let (victim, machines) = (pick(&nodes).machine, nodes.iter().map(|node| node.machine));
        match random_below(14) {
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
            11 => self.drain(pick(&nodes)).await,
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
        self.cluster.add_node(NodeSpec { disk_bytes: vec![4 << 20], ..NodeSpec::in_site("a") }).await;
    }

    /// Only a node of the first site, so that there are still three failure domains. It may be refused.
    async fn drain(&self, node: Rc<SimNode>) {
        let drain = async |core: Rc<ballast_cluster::Core>| {
            let catalog = core.catalog.current().await.ok()?;
            let active: Vec<_> =
                catalog.nodes().filter(|node| node.state == ballast_catalog::MemberState::Active).collect();
            let candidates: Vec<_> = active.iter().filter(|node| node.site == "a").map(|node| node.id).collect();
            (active.len() > 3).then_some(())?;
            core.drain_node(pick(&candidates)).await.ok()
        };
        if !self.has_drained.replace(true) {
            node.try_run(drain).await;
        }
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
