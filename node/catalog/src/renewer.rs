//! The one task on each node that keeps its copy current, renews its lease and steps its clocks.

use crate::{
    Catalog, CatalogError, MemberState, Revision, Snapshot,
    clocks::{Clock, ClockKind},
    logic::{Command, Page, Query, Update},
    shared::Standing,
};
use ballast_io::{Instant, now, sleep, spawn, timeout};
use ballast_meta::{MetaError, ReadLevel, SYSTEM_ROW};
use ballast_types::Format;
use std::{rc::Rc, sync::Arc, time::Duration};

const RENEW_EVERY: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const READ_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Renewer {
    catalog: Rc<Catalog>,
    standing: Standing,
    /// Is published only when it has caught up. Its progress outlasts a failed read.
    draft: Snapshot,
    /// Where the draft's load goes on, until it is done.
    load_from: Option<Vec<u8>>,
    /// By `ClockKind`.
    clocks_marked: [Option<Instant>; 2],
}

impl Renewer {
    pub fn new(catalog: Rc<Catalog>) -> Self {
        let (standing, draft) = Default::default();
        Self { catalog, standing, draft, load_from: Some(Vec::new()), clocks_marked: [None; 2] }
    }

    pub async fn run(mut self) {
        loop {
            let renewal = self.renew().await;
            self.note(&renewal);
            if matches!(renewal, Err(CatalogError::Meta(_))) && self.standing.snapshot.revision() == Revision(0) {
                self.borrow_addresses().await;
            }
            let wall = self.catalog.common_wall_clock();
            for (kind, clock) in ClockKind::ALL.into_iter().zip(&mut self.standing.clocks) {
                if clock.is_some() || renewal.is_ok() {
                    *clock = Some(Clock::step(*clock, kind, &self.standing.snapshot, wall));
                }
            }
            self.catalog.shared.publish(self.standing.clone());
            if renewal.is_ok() {
                ClockKind::ALL.into_iter().for_each(|kind| self.mark_clock(kind));
                _ = timeout(RENEW_EVERY, self.catalog.shared.renewal_asked.recv()).await;
            } else if self.standing.renewed.is_none() {
                _ = timeout(RETRY_PAUSE, self.catalog.shared.renewal_asked.recv()).await;
            } else {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn renew(&mut self) -> Result<(), CatalogError> {
        let asked = self.catch_up(ReadLevel::Linearizable).await?;
        let opened = self.open_keys().await;
        if opened.is_err() {
            // The copy is still needed, for the addresses of the peers that have the key. But it cannot be served from.
            self.standing.renewed = None;
        }
        self.adopt_draft();
        opened?;
        let local = self.catalog.peers.local();
        if self.draft.node(local).is_some_and(|node| node.state == MemberState::Removed) {
            return Err(CatalogError::Removed);
        }
        if self.draft.absences.contains_key(&local) {
            self.catalog.commit(Command::MarkPresent(local)).await?.1?;
            return Err(CatalogError::NoLease);
        }
        self.standing.renewed = Some(asked);
        Ok(())
    }

    /// A node that starts while no majority is up takes any replica's copy, with no lease, to learn where its peers are.
    async fn borrow_addresses(&mut self) {
        if self.catch_up(ReadLevel::Nearest).await.is_ok() {
            self.adopt_draft();
        }
    }

    /// Returns when the read was sent that found the draft up to date.
    async fn catch_up(&mut self, level: ReadLevel) -> Result<Instant, CatalogError> {
        loop {
            let query = match &self.load_from {
                Some(from) => Query::Load { from: from.clone() },
                None => Query::Follow { after: self.draft.revision },
            };
            let asked = now();
            if self.apply(self.catalog.read(query, level).await?) {
                return Ok(asked);
            }
        }
    }

    /// Returns whether the draft is now up to date.
    fn apply(&mut self, page: Page) -> bool {
        match page {
            Page::Loaded { revision, records, next } => {
                // Pages may come from different replicas, so the log is followed from the oldest of them.
                let first = self.load_from.as_ref().is_some_and(Vec::is_empty);
                self.draft.revision = if first { revision } else { revision.min(self.draft.revision) };
                records.into_iter().for_each(|record| self.draft.put(record));
                self.load_from = next;
                false
            }
            Page::Followed { through, latest, updates } => {
                for update in updates {
                    match update {
                        Update::Put(record) => self.draft.put(record),
                        Update::Remove(key) => self.draft.remove(&key),
                    }
                }
                self.draft.revision = through;
                through == latest
            }
            Page::OutOfReach => {
                (self.draft, self.load_from) = (Snapshot::default(), Some(Vec::new()));
                false
            }
        }
    }

    async fn open_keys(&mut self) -> Result<(), CatalogError> {
        let sealed = self.draft.sealed_keys.clone().ok_or(CatalogError::NoLease)?;
        if self.draft.keyring.as_ref().is_none_or(|keyring| keyring.cluster_key().id != sealed.cluster_key) {
            self.draft.keyring = Some(Arc::new(self.catalog.open_keyring(&sealed, &self.draft).await?));
        }
        Ok(())
    }

    fn adopt_draft(&mut self) {
        let absent = self.draft.absences.values().map(|absence| (absence.node, absence.since));
        let removed = self.draft.nodes().filter(|node| node.state == MemberState::Removed);
        let barred = absent.chain(removed.map(|node| (node.id, Revision(0)))).map(|(node, since)| {
            let known = self.standing.barred.get(&node).filter(|(known_since, _)| *known_since == since);
            (node, known.copied().unwrap_or((since, now())))
        });
        self.standing.barred = barred.collect();
        self.standing.snapshot = Arc::new(self.draft.clone());
    }

    fn note(&mut self, renewal: &Result<(), CatalogError>) {
        let earlier = self.standing.trouble.take();
        let Err(error) = renewal else { return };
        let in_a_row = earlier.as_ref().map_or(1, |(_, count)| count.saturating_add(1));
        if *error != CatalogError::NoLease && earlier.is_none_or(|(earlier, _)| earlier != *error) {
            tracing::warn!(%error, "cannot renew this node's copy of the catalog");
        }
        self.standing.trouble = Some((error.clone(), in_a_row));
    }

    fn mark_clock(&mut self, kind: ClockKind) {
        let marked = &mut self.clocks_marked[kind as usize];
        let is_due = marked.is_none_or(|marked| marked.elapsed() >= kind.mark_interval());
        let clock = self.standing.clocks[kind as usize].filter(|_| is_due);
        if let Some(mark) = clock.and_then(|clock| clock.mark(kind, self.catalog.peers.local())) {
            *marked = Some(now());
            let catalog = self.catalog.clone();
            // A mark that is lost only makes the clock later after a restart.
            spawn(async move { _ = catalog.commit(Command::MarkClock(mark)).await }).detach();
        }
    }
}

impl Catalog {
    async fn read(&self, query: Query, level: ReadLevel) -> Result<Page, CatalogError> {
        let read = timeout(READ_TIMEOUT, self.meta.read(SYSTEM_ROW, query.encode().into(), level)).await;
        Ok(Page::decode(&read.map_err(|_| MetaError::Unavailable)??)?)
    }

    pub(crate) async fn is_founded(&self) -> Result<bool, CatalogError> {
        let query = Query::Follow { after: Revision(0) }.encode();
        let page = Page::decode(&self.meta.read(SYSTEM_ROW, query.into(), ReadLevel::Linearizable).await?)?;
        Ok(!matches!(page, Page::Followed { latest: Revision(0), .. }))
    }
}
