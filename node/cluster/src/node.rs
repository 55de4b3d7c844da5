//! Starting a node's layers on its cores, and stopping them.

use crate::{
    Metadata, NodeConfig, StartError, Tuning,
    bays::Bays,
    identity, keeper,
    mirror::MirrorWatch,
    record::{RecordFile, SavedMembership, Stage},
};
use ballast_catalog::{Catalog, CatalogNode, MemberState, SystemLogic};
use ballast_grid::{Grid, ObjectLogic};
use ballast_io::{CoreHandle, lock::OnceCell, net::Listener, spawn, timeout};
use ballast_meta::{Logics, Meta, MetaNode};
use ballast_peer::{LocalNode, Mesh, Peers};
use ballast_types::{ClusterId, NodeId};
use futures::future::{join_all, try_join_all};
use std::{cell::Cell, rc::Rc, sync::Arc, time::Duration};

const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(5);

/// A core's place in a node that is about to start.
pub struct Seat {
    listener: Cell<Option<Listener>>,
    core: OnceCell<Rc<Core>>,
}

impl Seat {
    /// `listener` takes this core's connections from other nodes.
    pub fn new(listener: Listener) -> Self {
        Self { listener: Cell::new(Some(listener)), core: OnceCell::new() }
    }

    /// Waits for the node to start this core.
    pub async fn core(&self) -> Rc<Core> {
        self.core.wait().await.clone()
    }
}

/// One core's services.
pub struct Core {
    pub node: Arc<Node>,
    pub peers: Rc<Peers>,
    pub meta: Rc<Meta>,
    pub catalog: Rc<Catalog>,
    pub grid: Rc<Grid>,
}

/// What a node's cores share.
pub struct Node {
    cluster: ClusterId,
    id: NodeId,
    pub(crate) record: SavedMembership,
    pub(crate) bays: Bays,
    pub(crate) mirror: Option<MirrorWatch>,
    pub(crate) tuning: Tuning,
    pub(crate) ready: OnceCell<()>,
    pub(crate) removed: OnceCell<()>,
    failure: (ballast_io::channel::Sender<StartError>, ballast_io::channel::Receiver<StartError>),
}

/// The parts of the layers that every core starts from.
#[derive(Clone)]
struct Layers {
    mesh: Arc<Mesh>,
    meta: MetaNode,
    catalog: CatalogNode,
}

impl Node {
    /// Call it on the core of the first seat. It returns once every core runs, which needs no other node unless this
    /// one is joining. The node can serve once it is [`ready`](Self::ready).
    pub async fn start(
        mut config: NodeConfig,
        metadata: Metadata,
        seats: Vec<CoreHandle<Seat>>,
    ) -> Result<Arc<Self>, StartError> {
        let file = RecordFile::new(config.record.clone())?;
        let (member, survey) = identity::establish(&mut config, &file, metadata.exists().await?).await?;
        let (cluster, id, stage) = (member.cluster, member.node, member.stage);

        let credentials = member.keys.clone().map(|(key, authority)| authority.certify(id, key)).transpose()?;
        let mesh =
            Mesh::new(LocalNode { cluster, node: id, address: config.address, credentials }, member.members.clone())?;
        config.address_hints.iter().for_each(|(node, address)| mesh.note_address(*node, *address));
        let mirror = metadata.directory().map(MirrorWatch::new).transpose()?;
        let meta = MetaNode::open(ballast_meta::NodeConfig {
            node: id,
            storage: metadata.open(seats.len(), config.tuning.meta.clone()).await?,
            logics: Logics { system: Arc::new(SystemLogic), data: Arc::new(ObjectLogic) },
            found: stage == Stage::Founding,
            options: config.tuning.meta.clone(),
        });
        let meta = meta.await?;
        let catalog = CatalogNode::new(config.cluster_keys)?;
        let bays = Bays::open(survey, &member, seats.clone(), config.tuning.disk).await;

        let record = SavedMembership::new(file, member);
        if stage == Stage::Joined {
            record.update(|member| member.stage = Stage::Established).await?;
        }
        let (ready, removed, failure) = (OnceCell::new(), OnceCell::new(), ballast_io::channel::bounded(1));
        let node = Arc::new(Self { cluster, id, record, bays, mirror, tuning: config.tuning, ready, removed, failure });
        let layers = Layers { mesh, meta, catalog };
        try_join_all(seats.iter().enumerate().map(|(index, seat)| {
            let (node, layers) = (node.clone(), layers.clone());
            seat.call(move |seat| node.start_core(index, seat, layers))
        }))
        .await?;

        let first = seats.first().and_then(CoreHandle::local).expect("a node is started from its first seat");
        let founding = config.founding.filter(|_| stage == Stage::Founding).map(|founding| (founding, config.site));
        spawn(keeper::run(first.core().await, founding, config.address)).detach();
        Ok(node)
    }

    async fn start_core(self: Arc<Self>, index: usize, seat: Rc<Seat>, layers: Layers) {
        let peers = Peers::start(layers.mesh, seat.listener.take().expect("a seat is started once"));
        let meta = layers.meta.start(index, peers.clone()).await;
        let catalog = layers.catalog.start(meta.clone(), peers.clone());
        let grid = Grid::start(catalog.clone(), meta.clone(), peers.clone(), self.tuning.grid.clone());
        self.bays.open_disks().into_iter().for_each(|(id, disk)| grid.attach_disk(id, disk));
        if index == 0 {
            grid.watch_disks();
            peers.start_heartbeats();
        }
        let core = Rc::new(Core { node: self, peers, meta, catalog, grid });
        core.serve_joins();
        core.serve_status();
        _ = seat.core.set(core).await;
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Resolves once the node has the cluster's settings, and has taken its blank disks in.
    pub async fn ready(&self) {
        self.ready.wait().await;
    }

    /// Resolves once the node has learnt that it is no longer a member.
    pub async fn removed(&self) {
        self.removed.wait().await;
    }

    /// Resolves when the node cannot go on, for one caller.
    pub async fn failed(&self) -> StartError {
        self.failure.1.recv().await.expect("the node holds a sender")
    }

    /// Runs `work` on each of the node's cores.
    pub async fn on_each_core<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Rc<Core>) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        on_each_core(&self.bays.seats, work).await
    }

    pub(crate) async fn repair_backlog(&self) -> u64 {
        self.on_each_core(async |core| core.grid.repair_backlog().await).await.into_iter().fold(0, u64::saturating_add)
    }

    pub(crate) fn fail(&self, failure: StartError) {
        // A second failure follows from the first.
        _ = self.failure.0.try_send(failure);
    }
}

/// A core that has stopped is left out: it takes the node with it.
pub(crate) async fn on_each_core<T: Send + 'static>(
    seats: &[CoreHandle<Seat>],
    work: impl AsyncFnOnce(Rc<Core>) -> T + Clone + Send + 'static,
) -> Vec<T> {
    let calls = seats.iter().map(|seat| {
        let work = work.clone();
        seat.call(async move |seat| work(seat.core().await).await)
    });
    join_all(calls).await.into_iter().flatten().collect()
}

impl Core {
    /// Whether the node is draining or removed, so that load balancers should turn away from it.
    pub fn is_leaving(&self) -> bool {
        let state = self.catalog.last_known().node(self.node.id).map(|node| node.state);
        self.node.removed.is_initialized() || state.is_some_and(|state| state != MemberState::Active)
    }

    /// Hands the node's ranges to other leaders and closes its disks, so that its end delays nobody and its next
    /// start is quick. Skipping it loses nothing.
    pub async fn stop(&self) {
        _ = timeout(HAND_OVER_TIMEOUT, self.meta.hand_over()).await;
        _ = timeout(HAND_OVER_TIMEOUT, self.node.bays.close()).await;
    }
}
