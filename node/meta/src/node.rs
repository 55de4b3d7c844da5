//! What the cores of a node share, and how they start.

use crate::{
    Logics, Meta, OpenError, Options, Storage, Topology,
    export::{self, Exports},
    lane::Lane,
    machine::{lifecycle, records::Garbage},
    range::StoreId,
    registry::{Local, Registry},
    router::Router,
    startup::{self, RecoveredLane},
    store::Store,
};
use ballast_io::{CoreHandle, Event, Worker, channel, spawn_background};
use ballast_peer::{Peers, Published};
use ballast_types::NodeId;
use std::{
    rc::Rc,
    sync::{Arc, Mutex, OnceLock, PoisonError, atomic::AtomicBool},
};

pub struct NodeConfig {
    pub node: NodeId,
    pub storage: Storage,
    pub logics: Logics,
    /// Make the cluster's first ranges, if the storage is blank. Only for the first start of a cluster's first node:
    /// on blank storage, any other node waits to be given replicas.
    pub found: bool,
    pub options: Options,
}

/// A node's metadata, recovered. Clone it to each core, and [`start`](Self::start) it there.
#[derive(Clone)]
pub struct MetaNode(Arc<Shared>);

pub(crate) struct Shared {
    pub id: NodeId,
    pub store_id: StoreId,
    pub store: Arc<dyn Store>,
    pub logics: Logics,
    pub options: Options,
    pub cores: usize,
    pub registry: Published<Registry>,
    pub topology: Published<Topology>,
    /// One for each log. Those past `cores` run only if a replica could not be moved off them.
    pub lanes: Vec<OnceLock<CoreHandle<Lane>>>,
    /// For snapshots, measurements and sweeps.
    pub background: Worker,
    /// For flushes, which must not wait behind those.
    pub flusher: Worker,
    /// The node is about to stop, and leads nothing that another could.
    pub is_leaving: AtomicBool,
    pub exports: Exports,
    recovered: Mutex<Vec<Option<RecoveredLane>>>,
    /// Bounded by the records in the store that it mirrors.
    garbage: (channel::Sender<Garbage>, channel::Receiver<Garbage>),
    failure: OnceLock<String>,
    has_failed: Event,
}

impl MetaNode {
    /// Replays the logs. Call it once, on any core.
    pub async fn open(config: NodeConfig) -> Result<Self, OpenError> {
        let background = Worker::new("meta-background", 1).map_err(OpenError::Thread)?;
        let recovered = startup::recover(&config, &background).await?;
        let NodeConfig { node, storage, logics, options, .. } = config;
        let registry = Published::<Registry>::default();
        for (lane, RecoveredLane { replicas, .. }) in recovered.lanes.iter().enumerate() {
            registry
                .update(|all| replicas.iter().for_each(|(stored, _)| all.insert(Local::new(&stored.holding, lane))));
        }
        let shared = Shared {
            id: node,
            store_id: recovered.store,
            store: storage.store,
            logics,
            options,
            cores: storage.cores,
            registry,
            topology: Published::default(),
            lanes: recovered.lanes.iter().map(|_| OnceLock::new()).collect(),
            background,
            flusher: Worker::new("meta-checkpoint", 1).map_err(OpenError::Thread)?,
            is_leaving: AtomicBool::new(false),
            exports: Exports::default(),
            recovered: Mutex::new(recovered.lanes.into_iter().map(Some).collect()),
            garbage: channel::unbounded(),
            failure: OnceLock::new(),
            has_failed: Event::new(),
        };
        shared.discard(recovered.garbage);
        Ok(Self(Arc::new(shared)))
    }

    /// Starts this core's share of the ranges, and serves them to peers. Call it once on each of the cores that the
    /// storage was opened for, counted from 0.
    pub async fn start(&self, core: usize, peers: Rc<Peers>) -> Rc<Meta> {
        let node = &self.0;
        let router = Router::start(node.clone(), peers);
        let mut lanes = Vec::new();
        for index in (core..node.lanes.len()).step_by(node.cores) {
            let recovered = node.recovered.lock().unwrap_or_else(PoisonError::into_inner)[index].take();
            let Some(recovered) = recovered.filter(|lane| index < node.cores || !lane.replicas.is_empty()) else {
                continue;
            };
            match Lane::start(index, router.clone(), recovered) {
                Ok(lane) => {
                    _ = node.lanes[index].set(CoreHandle::new(lane));
                    lanes.push(index);
                }
                Err(error) => node.fail(OpenError::Thread(error)),
            }
        }
        if core == 0 {
            spawn_background(node.clone().sweep()).detach();
            export::start_expiry(node.clone());
        }
        // Lets a group of one elect itself before the first request.
        ballast_io::yield_now().await;
        Rc::new(Meta::new(router, lanes))
    }
}

impl Shared {
    /// `None` until its core has started.
    pub fn lane(&self, index: usize) -> Option<&CoreHandle<Lane>> {
        self.lanes.get(index)?.get()
    }

    /// The log or the store cannot be written, so no replica on this node may go on.
    pub fn fail(&self, cause: impl ToString) {
        let cause = cause.to_string();
        if self.failure.set(cause.clone()).is_ok() {
            tracing::error!(%cause, "this node's metadata replicas have stopped");
        }
        self.has_failed.notify(usize::MAX);
    }

    pub fn failure(&self) -> Option<&String> {
        self.failure.get()
    }

    pub async fn failed(&self) -> String {
        loop {
            let listener = self.has_failed.listen();
            if let Some(cause) = self.failure() {
                return cause.clone();
            }
            listener.await;
        }
    }

    /// Runs `job` on the store, on `worker`. It is queued at once.
    pub fn on_store<T, F>(&self, worker: &Worker, job: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&dyn Store) -> T + Send + 'static,
    {
        let store = self.store.clone();
        worker.run(move || job(&*store))
    }

    pub fn discard(&self, garbage: impl IntoIterator<Item = Garbage>) {
        garbage.into_iter().for_each(|garbage| _ = self.garbage.0.try_send(garbage));
    }

    /// In short jobs, so that snapshots get their turns. What fails is tried again at the next start.
    async fn sweep(self: Arc<Self>) {
        while let Ok(garbage) = self.garbage.1.recv().await {
            let mut left = Some((garbage, None));
            while let Some((garbage, pairs)) = left {
                let step = self.on_store(&self.background, move |store| {
                    let mut pairs = pairs.unwrap_or_else(|| store.snapshot().export_span(garbage.space, &garbage.span));
                    let has_more = lifecycle::sweep_some(store, &garbage, &mut pairs);
                    let has_more =
                        has_more.inspect_err(|error| tracing::warn!(%error, "cannot sweep a replica's old rows"));
                    has_more.unwrap_or(false).then_some((garbage, Some(pairs)))
                });
                left = step.await;
            }
        }
    }
}
