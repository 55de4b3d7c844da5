//! What a node's cores share: its copy of the catalog, and how far that may be trusted.

use crate::{CatalogError, KeyStore, Revision, Snapshot, clocks::Clock, key_store::Vault};
use ballast_io::{Event, Instant, channel};
use ballast_types::NodeId;
use std::{
    collections::BTreeMap,
    io,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

#[derive(Clone, Default)]
pub(crate) struct Standing {
    pub snapshot: Arc<Snapshot>,
    /// When this node sent the read that last renewed its lease.
    pub renewed: Option<Instant>,
    /// Why the latest renewals failed, and how many have in a row.
    pub trouble: Option<(CatalogError, u32)>,
    /// By `ClockKind`.
    pub clocks: [Option<Clock>; 2],
    /// The nodes that take no new lease: since which revision, and when this node first saw that.
    pub barred: BTreeMap<NodeId, (Revision, Instant)>,
}

pub(crate) struct Shared {
    standing: Mutex<Standing>,
    /// Rises with each publication, so that a request takes the lock only when there is news.
    edition: AtomicU64,
    pub published: Event,
    pub vault: Vault,
    pub has_renewer: AtomicBool,
    renew_now: channel::Sender<()>,
    pub renewal_asked: channel::Receiver<()>,
}

impl Shared {
    pub fn new(keys: Arc<dyn KeyStore>) -> io::Result<Self> {
        let (renew_now, renewal_asked) = channel::bounded(1);
        Ok(Self {
            standing: Mutex::default(),
            edition: AtomicU64::new(0),
            published: Event::new(),
            vault: Vault::new(keys)?,
            has_renewer: AtomicBool::new(false),
            renew_now,
            renewal_asked,
        })
    }

    pub fn edition(&self) -> u64 {
        self.edition.load(Ordering::SeqCst)
    }

    pub fn standing(&self) -> MutexGuard<'_, Standing> {
        self.standing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn publish(&self, standing: Standing) {
        *self.standing() = standing;
        self.edition.fetch_add(1, Ordering::SeqCst);
        self.published.notify(usize::MAX);
    }

    pub fn ask_for_renewal(&self) {
        _ = self.renew_now.try_send(());
    }
}
