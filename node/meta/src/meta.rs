//! The handle through which a core reads and writes rows.

use crate::{
    Logics, MetaError, MetaNode, NodeConfig, Options, ReadLevel, RowSpan, SimulatedStorage, Topology, WriteLevel,
    router::{PATIENCE, Router},
    wire::{Query, Request},
};
use ballast_io::{now, sim, sleep};
use bytes::Bytes;
use std::{
    rc::Rc,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

const HAND_OVER_PATIENCE: Duration = Duration::from_secs(2);
const HAND_OVER_POLL: Duration = Duration::from_millis(10);

pub struct Meta {
    pub(crate) router: Rc<Router>,
    /// The lanes that this core drives.
    lanes: Vec<usize>,
}

impl Meta {
    pub(crate) fn new(router: Rc<Router>, lanes: Vec<usize>) -> Self {
        Self { router, lanes }
    }

    /// A cluster of one node, run by the current simulated machine.
    pub async fn simulated(logics: Logics) -> Rc<Self> {
        Self::simulated_with(logics, Options { log_bytes: 32 << 20, ..Options::default() }).await
    }

    /// As [`simulated`](Self::simulated). With [`Options::tiny`], ranges split after a few dozen rows.
    pub async fn simulated_with(logics: Logics, options: Options) -> Rc<Self> {
        let peers = ballast_peer::testing::alone();
        let storage = SimulatedStorage::new(sim::Machine::new()).open(1, &options);
        let config = NodeConfig { node: peers.local(), storage, logics, found: true, options };
        let meta = MetaNode::open(config).await.expect("blank storage opens").start(0, peers).await;
        while meta.led_ranges().len() < 2 {
            sleep(Duration::from_millis(1)).await;
        }
        meta
    }

    /// Applies `command` at most once, in the range that holds `row`. It gives up by itself within seconds.
    pub async fn write(&self, row: &[u8], command: Bytes, level: WriteLevel) -> Result<Bytes, MetaError> {
        self.router.send(Request::Write { row: Bytes::copy_from_slice(row), command, level }, PATIENCE).await
    }

    /// Runs `query` in the range that holds `row`. It gives up by itself within seconds.
    pub async fn read(&self, row: &[u8], query: Bytes, level: ReadLevel) -> Result<Bytes, MetaError> {
        self.router.send(Request::Read(Query::Logic { row: Bytes::copy_from_slice(row), query }, level), PATIENCE).await
    }

    /// The ranges whose leader is on this core now, in order. The system range may be among them.
    pub fn led_ranges(&self) -> Vec<RowSpan> {
        let registry = self.router.registry();
        let led = registry.all().filter(|local| local.leader == Some(self.router.node.id));
        let here = led.filter(|local| self.lanes.contains(&local.lane));
        let mut spans: Vec<_> = here.map(|local| local.descriptor.span.clone()).collect();
        spans.sort_by(|one, other| one.start.cmp(&other.start));
        spans
    }

    /// For the whole node, from any one core. Leaders move replicas to suit it; until it is set they move none.
    pub fn set_topology(&self, topology: Topology) {
        if *self.router.topology() != topology {
            self.router.node.topology.update(|current| *current = topology);
        }
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.router.topology()
    }

    /// Before the node stops: passes on each lead that another replica can take, and flushes the store so that the
    /// next start has little to replay. The node goes on serving. Call it on any one core.
    pub async fn hand_over(&self) {
        let node = &self.router.node;
        node.is_leaving.store(true, Ordering::Relaxed);
        let could_be_led_elsewhere = || {
            let view = self.router.peers.view();
            let is_other = |voter: &crate::range::Replica| voter.id.node() != node.id && view.is_up(voter.id.node());
            let registry = self.router.registry();
            registry.all().any(|local| local.leader == Some(node.id) && local.descriptor.voters().any(is_other))
        };
        let deadline = now() + HAND_OVER_PATIENCE;
        while could_be_led_elsewhere() && now() < deadline {
            sleep(HAND_OVER_POLL).await;
        }
        if let Err(error) = node.on_store(&node.flusher, |store| store.flush()).await {
            node.fail(error);
        }
    }

    /// Resolves, with the cause, if this node's log or store can no longer be written. Its replicas have then stopped.
    pub async fn failed(&self) -> String {
        self.router.node.failed().await
    }
}
