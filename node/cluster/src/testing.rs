//! A whole cluster in the simulator, for tests. Its nodes found, join and restart as real ones do.
//!
//! ```
//! use ballast_catalog::Settings;
//! use ballast_cluster::{Health, testing::{NodeSpec, SimCluster}};
//!
//! ballast_io::sim::run(1, async {
//!     let cluster = SimCluster::start(Settings::default(), vec![NodeSpec::default(); 3]).await;
//!     cluster.node(2).machine.lose_power();
//!     let status = cluster.node(0).run(async |core| core.status().await).await;
//!     assert_eq!(status.health, Health::Degraded);
//!     cluster.node(2).start().await.unwrap();
//!     cluster.wait_healthy().await;
//! });
//! ```

use crate::{
    Core, Founding, Health, Metadata, Node, NodeConfig, Seat, StartError, Token, Tuning,
    backup::{Backup, Restore, RestoreError, Restored},
    record::MemoryRecordStore,
};
use ballast_catalog::{Credentials, JoinPurpose, MemoryKeyStore, Settings};
use ballast_grid::Witness;
use ballast_io::{CoreHandle, Device, net::Listener, now, sim, sleep, spawn};
use ballast_meta::SimulatedStorage;
use ballast_types::{DiskId, FormatLevel};
use std::{
    cell::{Cell, RefCell},
    net::SocketAddr,
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

const TOKEN_LIFETIME: Duration = Duration::from_secs(3600);
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct NodeSpec {
    pub site: String,
    /// The size of each disk.
    pub disk_bytes: Vec<u64>,
    pub cores: usize,
    pub tuning: Tuning,
}

impl Default for NodeSpec {
    fn default() -> Self {
        Self { site: "site-1".into(), disk_bytes: vec![8 << 20], cores: 1, tuning: Tuning::tiny() }
    }
}

impl NodeSpec {
    pub fn in_site(site: &str) -> Self {
        Self { site: site.into(), ..Self::default() }
    }
}

/// What a data directory holds.
struct DataDir {
    record: Arc<MemoryRecordStore>,
    keys: Arc<MemoryKeyStore>,
    metadata: SimulatedStorage,
}

impl DataDir {
    fn empty(machine: sim::Machine) -> Self {
        Self { record: Arc::default(), keys: Arc::default(), metadata: SimulatedStorage::new(machine) }
    }
}

/// A machine with its disks. Kill it through `machine`, and bring it back with [`start`](Self::start).
pub struct SimNode {
    pub machine: sim::Machine,
    /// What the next start is given, as are the four below.
    pub disks: RefCell<Vec<sim::Disk>>,
    pub port: Cell<u16>,
    pub founding: RefCell<Option<Founding>>,
    pub token: RefCell<Option<Token>>,
    pub format_level: Cell<FormatLevel>,
    spec: NodeSpec,
    data_dir: RefCell<DataDir>,
    /// Held by a task on the machine, so it goes when the machine dies.
    running: RefCell<Weak<Vec<Rc<Core>>>>,
}

impl SimNode {
    pub fn new(spec: NodeSpec) -> Rc<Self> {
        let machine = sim::Machine::new();
        Rc::new(Self {
            machine,
            disks: RefCell::new(spec.disk_bytes.iter().map(|bytes| machine.add_disk(*bytes)).collect()),
            port: Cell::new(9002),
            founding: RefCell::default(),
            token: RefCell::default(),
            format_level: Cell::new(spec.tuning.format_level),
            spec,
            data_dir: RefCell::new(DataDir::empty(machine)),
            running: RefCell::default(),
        })
    }

    /// Returns once its cores run, which may be before it can serve. It never returns if the machine dies meanwhile.
    pub async fn start(self: &Rc<Self>) -> Result<(), StartError> {
        self.machine.kill();
        let started = self.machine.spawn(self.clone().boot()).await;
        if started.is_err() {
            self.machine.kill();
        }
        started
    }

    async fn boot(self: Rc<Self>) -> Result<(), StartError> {
        let address = SocketAddr::new(self.machine.ip(), self.port.get());
        // The simulator has no shared ports, so calls from other nodes all land on the first core.
        let seat = |core| Listener::bind(SocketAddr::new(address.ip(), if core == 0 { address.port() } else { 0 }));
        let seats = (0..self.spec.cores).map(|core| Ok(Rc::new(Seat::new(seat(core)?))));
        let seats = seats.collect::<Result<Vec<_>, StartError>>()?;
        let metadata = Metadata::Simulated(self.metadata());
        let node =
            Node::start(self.config(address), metadata, seats.iter().cloned().map(CoreHandle::new).collect()).await?;
        let cores = Rc::new(futures::future::join_all(seats.iter().map(|seat| seat.core())).await);
        self.running.replace(Rc::downgrade(&cores));
        let machine = self.machine;
        let until_failure = async move {
            let failure = node.failed().await;
            tracing::warn!(%failure, "a simulated node stopped");
            drop(cores);
            machine.kill();
        };
        spawn(until_failure).detach();
        Ok(())
    }

    fn config(&self, address: SocketAddr) -> NodeConfig {
        let data_dir = self.data_dir.borrow();
        NodeConfig {
            address,
            site: self.spec.site.parse().expect("a test names its sites well"),
            founding: self.founding.borrow().clone(),
            join: self.token.borrow().clone(),
            tls: false,
            record: data_dir.record.clone(),
            cluster_keys: data_dir.keys.clone(),
            disks: self.disks.borrow().iter().map(|disk| Device::from(*disk).into()).collect(),
            address_hints: Default::default(),
            tuning: Tuning { format_level: self.format_level.get(), ..self.spec.tuning.clone() },
        }
    }

    /// Kills the node, and leaves it nothing but its disks.
    pub fn lose_data_dir(&self) {
        self.machine.kill();
        self.data_dir.replace(DataDir::empty(self.machine));
    }

    /// Kills the node and empties its metadata store, but keeps its identity.
    pub fn lose_metadata(&self) {
        self.machine.kill();
        self.data_dir.borrow_mut().metadata = SimulatedStorage::new(self.machine);
    }

    /// Restores a backup into its data directory, with the disks that it has now.
    pub async fn restore(
        &self,
        backup: Backup<&[u8]>,
        absent: &[DiskId],
        witness: &mut dyn Witness,
    ) -> Result<Restored, RestoreError> {
        let NodeConfig { record, cluster_keys, tuning, tls, .. } = self.config(([0; 4], 0).into());
        let (disks, absent) = (self.disks.borrow().iter().copied().map(Device::from).collect(), absent.to_vec());
        let metadata = Metadata::Simulated(self.metadata());
        Restore { disks, absent, record, cluster_keys, metadata, options: tuning.meta, tls }.run(backup, witness).await
    }

    /// For faults in its logs and its store.
    pub fn metadata(&self) -> SimulatedStorage {
        self.data_dir.borrow().metadata.clone()
    }

    pub fn is_running(&self) -> bool {
        self.running.borrow().strong_count() > 0
    }

    /// One of its cores, at random. `None` while it is down. Use it only from tasks on its machine.
    pub fn core(&self) -> Option<Rc<Core>> {
        let cores = self.running.borrow().upgrade()?;
        cores.get(ballast_io::random_below(cores.len() as u64) as usize).cloned()
    }

    /// Runs `work` on the node. `None` if the node is down, or dies first.
    pub async fn try_run<T: 'static>(&self, work: impl AsyncFnOnce(Rc<Core>) -> T + 'static) -> Option<T> {
        let (core, (answer, answered)) = (self.core()?, ballast_io::oneshot::channel());
        let _task = self.machine.spawn(async move { _ = answer.send(work(core).await) });
        answered.await.ok()
    }

    /// As [`try_run`](Self::try_run), on a node that must be up.
    pub async fn run<T: 'static>(&self, work: impl AsyncFnOnce(Rc<Core>) -> T + 'static) -> T {
        self.try_run(work).await.expect("the node is up")
    }

    pub async fn wait_ready(&self) {
        let ready = ballast_io::timeout(PATIENCE, self.run(async |core| core.node.ready().await));
        ready.await.expect("the node becomes ready");
    }
}

/// Nodes are numbered from 0 in the order that they were added.
pub struct SimCluster {
    nodes: RefCell<Vec<Rc<SimNode>>>,
    /// The keys of the first tenant.
    pub root: Credentials,
}

impl SimCluster {
    /// The first node founds the cluster, and the others join it. Returns once it is healthy.
    pub async fn start(settings: Settings, specs: impl IntoIterator<Item = NodeSpec>) -> Rc<Self> {
        let mut specs = specs.into_iter();
        let (founder, root) = (SimNode::new(specs.next().expect("a cluster has a node")), Credentials::random());
        founder.founding.replace(Some(Founding { settings, root: root.clone() }));
        founder.start().await.expect("the first node starts");
        founder.wait_ready().await;
        let cluster = Rc::new(Self { nodes: RefCell::new(vec![founder]), root });
        for spec in specs {
            cluster.add_node(spec).await;
        }
        cluster.wait_healthy().await;
        cluster
    }

    pub fn node(&self, index: usize) -> Rc<SimNode> {
        self.nodes.borrow()[index].clone()
    }

    pub fn nodes(&self) -> Vec<Rc<SimNode>> {
        self.nodes.borrow().clone()
    }

    /// The nodes that are up, and have not been removed.
    pub fn serving(&self) -> Vec<Rc<SimNode>> {
        let serves = |node: &Rc<SimNode>| node.core().is_some_and(|core| !core.node.removed.is_initialized());
        self.nodes().into_iter().filter(serves).collect()
    }

    /// Joins a node, and waits until it can serve. The cluster must have a majority.
    pub async fn add_node(&self, spec: NodeSpec) -> Rc<SimNode> {
        let node = SimNode::new(spec);
        let ask = async || {
            let member = self.serving().into_iter().next().expect("a node is up");
            member.run(async |core| core.make_join_token(TOKEN_LIFETIME, JoinPurpose::OneNode).await).await
        };
        let mut token = ask().await;
        if token.is_err() {
            // The member may have just ended its drain, and be about to hear that it is removed.
            sleep(Duration::from_secs(5)).await;
            token = ask().await;
        }
        node.token.replace(Some(token.expect("the cluster makes a token")));
        node.start().await.expect("the node joins");
        node.wait_ready().await;
        self.nodes.borrow_mut().push(node.clone());
        node
    }

    /// Panics with the problems if ten simulated minutes are not enough.
    pub async fn wait_healthy(&self) {
        let started = now();
        loop {
            let member = self.serving().into_iter().next().expect("a node is up");
            match member.try_run(async |core| core.status().await).await {
                Some(status) if status.health == Health::Ok => return,
                status => assert!(started.elapsed() < PATIENCE, "the cluster is not healthy: {status:#?}"),
            }
            sleep(Duration::from_millis(250).max(started.elapsed() / 10)).await;
        }
    }
}
