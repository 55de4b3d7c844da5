//! A core's handle on the catalog: reading the leased copy, and the node's part in starting it.

use crate::{
    ClusterKeyId, KeyError, KeyStore, Keyring, MemberChange, MemoryKeyStore, NewNode, Refusal, Revision, Settings,
    Snapshot, Wrapped,
    clocks::{Clock, ClockKind},
    lease::{CUT_OFF_SERVICE, LEASE},
    renewer::Renewer,
    shared::{Shared, Standing},
};
use ballast_io::{spawn, timeout, wall_clock};
use ballast_meta::{Meta, MetaError};
use ballast_peer::Peers;
use ballast_types::{FormatError, Timestamp};
use std::{
    cell::{Cell, RefCell},
    io,
    rc::Rc,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

/// How long a request waits for a lease.
const PATIENCE: Duration = Duration::from_secs(5);
/// One failure may be no more than a pause of this process, after which the next read succeeds.
const FAILURES_WHEN_CUT_OFF: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CatalogError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("cannot reach the system range: {0}")]
    Meta(#[from] MetaError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error("this node has no current copy of the cluster's settings yet")]
    NoLease,
    #[error("this node has been removed from the cluster")]
    Removed,
    #[error("too few nodes could store cluster key {0}, so the old one stays in force")]
    KeyNotSpread(ClusterKeyId),
}

/// What a request may be served from.
#[derive(Clone)]
pub struct Serving {
    pub snapshot: Arc<Snapshot>,
    /// False on a node that is cut off from the system range. It may serve only what needs no majority of that range.
    pub leased: bool,
}

/// One node's catalog, which each of its cores then starts.
#[derive(Clone)]
pub struct CatalogNode(Arc<Shared>);

impl CatalogNode {
    pub fn new(keys: Arc<dyn KeyStore>) -> io::Result<Self> {
        Ok(Self(Arc::new(Shared::new(keys)?)))
    }

    /// Returns at once, with an empty copy. The first core to call this keeps the copy current for all of them.
    pub fn start(&self, meta: Rc<Meta>, peers: Rc<Peers>) -> Rc<Catalog> {
        let standing = RefCell::default();
        let catalog = Rc::new(Catalog { shared: self.0.clone(), meta, peers, edition: Cell::new(0), standing });
        catalog.serve_peers();
        if !self.0.has_renewer.swap(true, Ordering::SeqCst) {
            spawn(Renewer::new(catalog.clone()).run()).detach();
        }
        catalog
    }
}

pub struct Catalog {
    pub(crate) shared: Arc<Shared>,
    pub(crate) meta: Rc<Meta>,
    pub(crate) peers: Rc<Peers>,
    edition: Cell<u64>,
    standing: RefCell<Standing>,
}

impl Catalog {
    /// Founds a cluster of one, with its keys in memory, for tests of the layers above.
    pub async fn simulated(meta: Rc<Meta>, peers: Rc<Peers>, settings: Settings) -> Result<Rc<Self>, CatalogError> {
        let node = CatalogNode::new(Arc::new(MemoryKeyStore::default()));
        let catalog = node.map_err(|error| KeyError::Store(error.to_string()))?.start(meta, peers);
        catalog.found(settings, MemberChange::AddNode(NewNode::simulated("site-1"))).await?;
        Ok(catalog)
    }

    /// A copy that holds every change that has returned. There is no I/O while the lease holds.
    pub async fn current(&self) -> Result<Arc<Snapshot>, CatalogError> {
        self.wait_briefly(|standing| standing.renewed_within(LEASE).then(|| standing.snapshot.clone())).await
    }

    /// As [`current`](Self::current), but a node that is cut off gives its last copy, for a bounded time.
    pub async fn serving(&self) -> Result<Serving, CatalogError> {
        self.wait_briefly(|standing| {
            let leased = standing.renewed_within(LEASE);
            let cut_off = matches!(standing.trouble, Some((CatalogError::Meta(_), FAILURES_WHEN_CUT_OFF..)));
            (leased || cut_off && standing.renewed_within(CUT_OFF_SERVICE))
                .then(|| Serving { snapshot: standing.snapshot.clone(), leased })
        })
        .await
    }

    pub fn has_lease(&self) -> bool {
        self.look(|standing| standing.renewed_within(LEASE))
    }

    /// However old: for placement and addresses, never for deciding who may do what.
    pub fn last_known(&self) -> Arc<Snapshot> {
        self.look(|standing| standing.snapshot.clone())
    }

    /// Waits for a copy newer than `seen`.
    pub async fn changed_since(&self, seen: Revision) -> Arc<Snapshot> {
        self.wait_for(|standing| (standing.snapshot.revision() > seen).then(|| standing.snapshot.clone())).await
    }

    /// The keys of the last known copy. Use [`keyring_for`](Self::keyring_for) to unwrap what another node wrapped.
    pub fn keyring(&self) -> Result<Arc<Keyring>, KeyError> {
        self.look(|standing| standing.snapshot.keyring().cloned())
    }

    /// Keys that can unwrap `wrapped`. During a rotation another node may use the new key before this one has it.
    pub async fn keyring_for(&self, wrapped: &Wrapped) -> Result<Arc<Keyring>, CatalogError> {
        let fitting = |standing: &Standing| standing.snapshot.keyring.clone().filter(|keys| keys.knows(wrapped));
        self.wait_briefly(fitting).await
    }

    /// The time by which a retention may be seen as ended: never ahead of the wall clock, and not moved by its jumps.
    pub fn trusted_time(&self) -> Timestamp {
        self.time_by(ClockKind::Lock)
    }

    /// The time by which lifecycle and ILM rules judge an object's age. The same holds for it.
    pub fn age_time(&self) -> Timestamp {
        self.time_by(ClockKind::Age)
    }

    /// What an age is counted from: the later of the two clocks, so that one which is behind makes nothing look old.
    pub fn birth_time(&self) -> Timestamp {
        self.clock(ClockKind::Age).map(|clock| clock.time()).unwrap_or_default().max(wall_clock())
    }

    /// How far the age clock and this node's wall clock are apart. Zero until the node has had a lease.
    pub fn age_clock_gap(&self) -> Duration {
        self.clock(ClockKind::Age).map(|_| self.birth_time().since(self.age_time())).unwrap_or_default()
    }

    fn time_by(&self, kind: ClockKind) -> Timestamp {
        self.clock(kind).map(|clock| clock.time()).unwrap_or_default().min(wall_clock())
    }

    fn clock(&self, kind: ClockKind) -> Option<Clock> {
        self.look(|standing| standing.clocks[kind as usize])
    }

    pub(crate) fn look<T>(&self, read: impl FnOnce(&Standing) -> T) -> T {
        let edition = self.shared.edition();
        if self.edition.replace(edition) != edition {
            let mut standing = self.shared.standing().clone();
            // A count of its own keeps this core's requests off the other cores' cache lines.
            standing.snapshot = Arc::new(Snapshot::clone(&standing.snapshot));
            self.standing.replace(standing);
        }
        read(&self.standing.borrow())
    }

    pub(crate) async fn wait_for<T>(&self, ready: impl Fn(&Standing) -> Option<T>) -> T {
        loop {
            let published = self.shared.published.listen();
            match self.look(&ready) {
                Some(value) => return value,
                None => published.await,
            }
        }
    }

    async fn wait_briefly<T>(&self, ready: impl Fn(&Standing) -> Option<T>) -> Result<T, CatalogError> {
        if let Some(value) = self.look(&ready) {
            return Ok(value);
        }
        self.shared.ask_for_renewal();
        // Boxed, so that the rare wait does not enlarge every request's future.
        let waited = Box::pin(timeout(PATIENCE, self.wait_for(ready))).await;
        waited.map_err(|_| self.look(|standing| standing.trouble.clone()).map_or(CatalogError::NoLease, |(why, _)| why))
    }
}

impl Standing {
    fn renewed_within(&self, span: Duration) -> bool {
        self.renewed.is_some_and(|renewed| renewed.elapsed() < span)
    }
}
