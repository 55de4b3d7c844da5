//! A simulated cluster with nothing above the catalog.

use ballast_catalog::{
    Bucket, Catalog, CatalogError, CatalogNode, Change, Credentials, MemberChange, MemoryKeyStore, NewBucket, NewNode,
    Outcome, Settings, SystemLogic,
};
use ballast_io::{sim::Machine, sleep};
use ballast_meta::{Logics, Member, MemberState, MetaNode, NodeConfig, Options, SimulatedStorage, Topology};
use ballast_peer::testing::SimulatedNetwork;
use ballast_types::{NodeId, TenantId};
use std::{cell::RefCell, rc::Rc, sync::Arc, time::Duration};

pub fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub struct TestNode {
    pub id: NodeId,
    pub machine: Machine,
    pub keys: Arc<MemoryKeyStore>,
    network: SimulatedNetwork,
    storage: SimulatedStorage,
    catalog: RefCell<Option<Rc<Catalog>>>,
}

pub struct World {
    pub nodes: Vec<Rc<TestNode>>,
    pub tenant: TenantId,
    pub root: Credentials,
}

impl World {
    /// Returns once every node votes and holds a lease.
    pub async fn new(count: u32) -> Self {
        let network = SimulatedNetwork::new(count);
        let new_node = |id| {
            let (machine, network) = (network.machine(id), network.clone());
            let storage = SimulatedStorage::new(machine);
            Rc::new(TestNode { id, machine, keys: Arc::default(), network, storage, catalog: RefCell::default() })
        };
        let nodes: Vec<_> = network.nodes().map(new_node).collect();
        for node in &nodes {
            node.start().await;
        }
        sleep(secs(if count > 1 { 20 } else { 1 })).await;
        let add_node = || MemberChange::AddNode(NewNode::simulated("site-1"));
        let root = Credentials::random();
        let credentials = root.clone();
        let found = async move |catalog: Rc<Catalog>| {
            catalog.found(Settings::default(), add_node()).await.unwrap();
            for _ in 1..count {
                catalog.change(Change::Member(add_node())).await.unwrap();
            }
            catalog.create_tenant("first", &credentials).await.unwrap()
        };
        let tenant = nodes[0].run(found).await;
        for node in &nodes {
            node.wait_for_lease().await;
        }
        Self { nodes, tenant, root }
    }

    pub async fn make_bucket(&self, name: &str, object_lock: bool) -> Arc<Bucket> {
        let new = NewBucket { object_lock, ..NewBucket::private(name, self.tenant) };
        self.nodes[0].change(Change::CreateBucket(new)).await.unwrap().bucket().unwrap()
    }

    pub fn machines_but(&self, node: &TestNode) -> Vec<Machine> {
        self.nodes.iter().filter(|other| other.id != node.id).map(|other| other.machine).collect()
    }
}

impl TestNode {
    pub async fn start(&self) {
        let peers = self.network.start(self.id).await;
        let (id, storage, keys) = (self.id, self.storage.clone(), self.keys.clone());
        let member = |id| Member { id, site: "site-1".into(), state: MemberState::Active };
        let topology = Topology { members: self.network.nodes().map(member).collect(), voters: 3, homes: Vec::new() };
        let start = async move {
            let options = Options { log_bytes: 4 << 20, ..Options::default() };
            let (storage, logics) = (storage.open(1, &options), Logics::same(SystemLogic));
            let config = NodeConfig { node: id, storage, logics, found: id == NodeId(1), options };
            let meta = MetaNode::open(config).await.unwrap().start(0, peers.clone()).await;
            meta.set_topology(topology);
            CatalogNode::new(keys).unwrap().start(meta, peers)
        };
        let catalog = self.machine.spawn(start).await;
        self.catalog.replace(Some(catalog));
    }

    /// On the node's own machine, with its clocks and its network.
    pub async fn run<T: 'static>(&self, work: impl AsyncFnOnce(Rc<Catalog>) -> T + 'static) -> T {
        let catalog = self.catalog.borrow().clone().unwrap();
        self.machine.spawn(async move { work(catalog).await }).await
    }

    pub async fn change(&self, change: Change) -> Result<Outcome, CatalogError> {
        self.run(async |catalog| catalog.change(change).await).await
    }

    pub async fn wait_for_lease(&self) {
        for _ in 0..600 {
            if self.run(async |catalog| catalog.has_lease()).await {
                return;
            }
            sleep(Duration::from_millis(100)).await;
        }
        panic!("node {} has no lease: {:?}", self.id, self.run(async |catalog| catalog.current().await.err()).await);
    }
}
