//! Making a change, and waiting until no node can act on the old value.
//!
//! A lease runs from the moment that a node sent a linearizable read. So any lease that misses a change began before
//! the change committed, and has ended one period later. The wait is usually far shorter: each node is asked to catch
//! up. One that does not answer is marked absent, and takes no lease until it has removed the mark, so that later
//! changes need not wait for it.

use crate::{
    AccessKey, Catalog, CatalogError, Change, Credentials, Keyring, MemberChange, Outcome, Refusal, Revision, Settings,
    Tenant, TenantChange,
    calls::Call,
    clocks::ClockKind,
    logic::{Command, Reply},
    records::ClockMark,
};
use ballast_io::{Instant, now, sleep, timeout};
use ballast_meta::{SYSTEM_ROW, WriteLevel};
use ballast_types::{Format, NodeId, TenantId};
use futures::future::join_all;
use std::time::Duration;

pub const LEASE: Duration = Duration::from_secs(5);
/// How long after its last renewal a node that is cut off still serves from its copy.
pub const CUT_OFF_SERVICE: Duration = Duration::from_secs(15 * 60);
/// A lease as another machine must count it, whose clock may run up to a fifth faster than the holder's.
const LEASE_ELSEWHERE: Duration = Duration::from_secs(6);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

impl Catalog {
    /// When this returns, no node that holds a lease acts on the old value. That holds for a refusal too, which may
    /// stem from an earlier try whose answer was lost.
    pub async fn change(&self, change: Change) -> Result<Outcome, CatalogError> {
        // Days without a read may count from a change to a bucket, so its time must not be too early.
        let time = if matches!(change, Change::Bucket(..)) { self.birth_time() } else { self.common_wall_clock() };
        let mark = ClockMark::new(ClockKind::Age, self.peers.local(), time);
        self.commit_everywhere(Command::Change(change, mark)).await
    }

    /// Gives a new cluster its settings, keys and first node. A founder that restarts may call it again, to no effect.
    pub async fn found(&self, settings: Settings, first_node: MemberChange) -> Result<(), CatalogError> {
        if self.is_founded().await? {
            return Ok(());
        }
        let keyring = Keyring::random();
        self.shared.vault.keep(keyring.cluster_key().clone()).await?;
        self.commit_everywhere(Command::Found(settings, keyring.seal(), first_node)).await.map(drop)
    }

    pub async fn create_tenant(&self, name: &str, root: &Credentials) -> Result<TenantId, CatalogError> {
        let id = Tenant::random_id();
        let root_key = AccessKey::new(root, id, self.current().await?.keyring()?);
        self.change(Change::Tenant(id, TenantChange::Create { name: name.into(), root_key })).await?;
        Ok(id)
    }

    pub(crate) async fn commit(&self, command: Command) -> Result<(Revision, Result<Outcome, Refusal>), CatalogError> {
        let level = self.write_level(&command);
        let reply = Reply::decode(&self.meta.write(SYSTEM_ROW, command.encode().into(), level).await?)?;
        Ok((reply.revision, reply.outcome))
    }

    /// Two sites hold a change, so that the loss of one cannot bring back a revoked key. But while only one site is
    /// up, its nodes must still take leases, and its operator must be able to mend the cluster.
    fn write_level(&self, command: &Command) -> WriteLevel {
        let (snapshot, view) = (self.last_known(), self.peers.view());
        let mut sites_up = snapshot.nodes().filter(|node| view.is_up(node.id)).map(|node| &node.site);
        let first = sites_up.next();
        match command {
            Command::MarkAbsent(_) | Command::MarkPresent(_) | Command::MarkClock(_) => WriteLevel::Majority,
            Command::Change(Change::Member(MemberChange::ShutOut(_)), _) => WriteLevel::Majority,
            Command::Change(Change::Member(_), _) if sites_up.all(|site| Some(site) == first) => WriteLevel::Majority,
            _ => WriteLevel::TwoSites,
        }
    }

    pub(crate) async fn commit_everywhere(&self, command: Command) -> Result<Outcome, CatalogError> {
        let is_join = matches!(command, Command::Change(Change::Member(MemberChange::Join { .. }), _));
        let (revision, outcome) = self.commit(command).await?;
        // A node that waits to be admitted has no copy yet, and cannot answer.
        let applicant = if let (true, Ok(Outcome::Node(node))) = (is_join, &outcome) { Some(node.id) } else { None };
        let committed = now();
        _ = timeout(LEASE_ELSEWHERE, async {
            // Only a copy that holds the change names every node that might miss it.
            self.catch_up(revision).await;
            let others: Vec<_> = self.last_known().nodes().map(|node| node.id).collect();
            let others = others.into_iter().filter(|node| *node != self.peers.local() && Some(*node) != applicant);
            join_all(others.map(|node| self.outlast_old_copy(node, revision, committed))).await;
        })
        .await;
        Ok(outcome?)
    }

    pub(crate) async fn catch_up(&self, revision: Revision) {
        if self.last_known().revision() < revision {
            self.shared.ask_for_renewal();
            self.wait_for(|standing| (standing.snapshot.revision() >= revision).then_some(())).await;
        }
    }

    async fn outlast_old_copy(&self, node: NodeId, revision: Revision, committed: Instant) {
        let barred_since = self.look(|standing| standing.barred.get(&node).map(|(_, seen)| *seen));
        let lease_ends = barred_since.map_or(committed, |seen| seen.min(committed)) + LEASE_ELSEWHERE;
        if now() >= lease_ends {
            return;
        }
        _ = timeout(lease_ends.since(now()), async {
            let mut marked = barred_since.is_some();
            while self.call(node, Call::CatchUp(revision), Vec::new()).await.is_none() {
                marked = marked || self.commit(Command::MarkAbsent(node)).await.is_ok();
                sleep(RETRY_PAUSE).await;
            }
        })
        .await;
    }
}
