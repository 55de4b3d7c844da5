//! A simulated cluster of metadata nodes, driven from the test's own machine.

use crate::registers;
use ballast_io::{now, sim::Machine, sleep, timeout};
use ballast_meta::{
    Member, MemberState, Meta, MetaError, MetaNode, NodeConfig, OpenError, Options, RangeInfo, ReadLevel,
    SimulatedStorage, Status, Topology, WriteLevel,
};
use ballast_peer::testing::SimulatedNetwork;
use ballast_types::NodeId;
use std::{cell::RefCell, collections::BTreeMap, rc::Rc, time::Duration};

pub const SECOND: Duration = Duration::from_secs(1);

pub fn options() -> Options {
    Options {
        log_bytes: 256 << 10,
        catch_up_bytes: 2 << 10,
        memtable_bytes: 4 << 10,
        split_bytes: 4 << 10,
        snapshot_chunk_bytes: 512,
        ..Options::default()
    }
}

pub struct Cluster {
    network: SimulatedNetwork,
    storages: BTreeMap<NodeId, SimulatedStorage>,
    /// One for each core.
    running: RefCell<BTreeMap<NodeId, Vec<Rc<Meta>>>>,
    topology: RefCell<Topology>,
    pub options: Options,
}

impl Cluster {
    /// Starts a node for each letter of `sites`, in that site, and waits until the replicas are in place.
    pub async fn settled(sites: &str) -> Self {
        let cluster = Self::growing(sites, options()).await;
        cluster.settle().await;
        cluster
    }

    pub async fn growing(sites: &str, options: Options) -> Self {
        let network = SimulatedNetwork::new(sites.len() as u32);
        let storages = network.nodes().map(|node| (node, SimulatedStorage::new(network.machine(node)))).collect();
        let member = |(id, site): (NodeId, char)| Member { id, site: site.into(), state: MemberState::Active };
        let topology =
            Topology { members: network.nodes().zip(sites.chars()).map(member).collect(), voters: 3, homes: vec![] };
        let cluster = Self { network, storages, running: RefCell::default(), topology: topology.into(), options };
        for node in cluster.nodes() {
            cluster.start_with(node, 1, node == NodeId(1), cluster.options.clone()).await.unwrap();
        }
        cluster
    }

    pub fn nodes(&self) -> Vec<NodeId> {
        self.network.nodes().collect()
    }

    pub fn running(&self) -> Vec<NodeId> {
        self.running.borrow().keys().copied().collect()
    }

    pub fn machine(&self, node: NodeId) -> Machine {
        self.network.machine(node)
    }

    pub fn storage(&self, node: NodeId) -> &SimulatedStorage {
        &self.storages[&node]
    }

    pub async fn start(&self, node: NodeId, cores: usize) -> Result<(), OpenError> {
        self.start_with(node, cores, false, self.options.clone()).await
    }

    pub async fn start_with(&self, node: NodeId, cores: usize, found: bool, options: Options) -> Result<(), OpenError> {
        let storage = self.storage(node).open(cores, &options);
        let config = NodeConfig { node, storage, logics: registers::logics(), found, options };
        let opened =
            self.machine(node).spawn(MetaNode::open(config)).await.inspect_err(|_| self.machine(node).kill())?;
        let peers = self.network.start(node).await;
        let start =
            async move { futures::future::join_all((0..cores).map(|core| opened.start(core, peers.clone()))).await };
        let metas = self.machine(node).spawn(start).await;
        metas[0].set_topology(self.topology.borrow().clone());
        self.running.borrow_mut().insert(node, metas);
        Ok(())
    }

    pub fn kill(&self, node: NodeId) {
        self.running.borrow_mut().remove(&node);
        self.machine(node).kill();
    }

    pub fn lose_power(&self, node: NodeId) {
        self.kill(node);
        self.machine(node).lose_power();
    }

    /// Cuts `minority` off from the other nodes.
    pub fn isolate(&self, minority: &[NodeId]) {
        let (inside, outside): (Vec<_>, Vec<_>) = self.nodes().into_iter().partition(|node| minority.contains(node));
        let machines = |nodes: Vec<NodeId>| nodes.into_iter().map(|node| self.machine(node)).collect::<Vec<_>>();
        ballast_io::sim::partition(&machines(inside), &machines(outside));
    }

    pub fn change_topology(&self, change: impl FnOnce(&mut Topology)) {
        change(&mut self.topology.borrow_mut());
        self.running.borrow().values().for_each(|metas| metas[0].set_topology(self.topology.borrow().clone()));
    }

    pub fn set_state(&self, node: NodeId, state: MemberState) {
        self.change_topology(|topology| topology.members[node.0 as usize - 1].state = state);
    }

    /// Runs `work` on one of the node's cores. `None` if the node dies first.
    pub async fn try_on<T: 'static>(&self, node: NodeId, work: impl AsyncFnOnce(&Meta) -> T + 'static) -> Option<T> {
        let metas = self.running.borrow().get(&node)?.clone();
        let meta = metas[ballast_io::random_below(metas.len() as u64) as usize].clone();
        let mut task = self.machine(node).spawn(async move { work(&meta).await });
        loop {
            if let Ok(output) = timeout(SECOND / 2, &mut task).await {
                return Some(output);
            }
            self.running.borrow().get(&node).filter(|now| Rc::ptr_eq(&now[0], &metas[0]))?;
        }
    }

    pub async fn on<T: 'static>(&self, node: u32, work: impl AsyncFnOnce(&Meta) -> T + 'static) -> T {
        self.try_on(NodeId(node), work).await.expect("the node runs")
    }

    pub async fn swap(&self, node: u32, register: u32, new: u64, level: WriteLevel) -> Result<u64, MetaError> {
        self.on(node, async move |meta| registers::swap(meta, register, new, level).await).await
    }

    pub async fn get(&self, node: u32, register: u32, level: ReadLevel) -> Result<u64, MetaError> {
        self.on(node, async move |meta| registers::get(meta, register, level).await).await
    }

    /// Gives each of the first registers its own number, plus `offset`.
    pub async fn fill(&self, node: u32, registers: u32, offset: u64) {
        for register in 0..registers {
            self.swap(node, register, u64::from(register) + offset, WriteLevel::Majority).await.unwrap();
        }
    }

    pub async fn assert_filled(&self, node: u32, registers: u32, offset: u64) {
        for register in 0..registers {
            assert_eq!(self.get(node, register, ReadLevel::Linearizable).await, Ok(u64::from(register) + offset));
        }
    }

    pub async fn status(&self, node: NodeId) -> Status {
        self.on(node.0, async |meta| meta.status().await).await
    }

    pub async fn leader_of(&self, register: u32) -> NodeId {
        for node in self.running() {
            let holds = |replica: &ballast_meta::ReplicaStatus| replica.range.span.contains(&registers::row(register));
            if self.status(node).await.replicas.iter().any(|replica| holds(replica) && replica.leader == Some(node)) {
                return node;
            }
        }
        panic!("register {register} has no leader");
    }

    /// Waits until every replica on the running nodes is settled and quiet, and returns the ranges.
    pub async fn settle(&self) -> Vec<RangeInfo> {
        let began = now();
        loop {
            sleep(SECOND / 2).await;
            let mut restless = Vec::new();
            for node in self.running() {
                let replicas = self.status(node).await.replicas.into_iter();
                restless.extend(
                    replicas.filter(|replica| !replica.is_settled || !replica.is_quiet).map(|replica| (node, replica)),
                );
            }
            if restless.is_empty() {
                return self.on(self.running()[0].0, async |meta| meta.ranges().await).await.unwrap();
            }
            let lines = restless.iter().map(|replica| format!("{replica:?}\n"));
            assert!(began.elapsed() < 90 * SECOND, "these never settled:\n{}", lines.collect::<String>());
        }
    }
}
