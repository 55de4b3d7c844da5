//! Starting, replacing and removing a lane's replicas.
//!
//! Invariant: a replica is durable in the store before the log has a record of it, and leaves the log only after it
//! has durably left the store. A snapshot is installed as if the replica had restarted on it.

use super::Lane;
use crate::{
    LogicError, RowSpan,
    group::{Group, TICK},
    log::RangeLog,
    machine::{
        apply::{self, Applied},
        lifecycle,
        records::{Garbage, Stored},
    },
    range::{RangeId, ReplicaId},
    registry::Local,
    store::Store,
    wire::Reply,
};
use ballast_io::{sleep, spawn};
use std::{rc::Rc, sync::Arc};

impl Lane {
    /// Runs a replica whose log is in the journal, and durable.
    pub(super) fn run_group(self: &Rc<Self>, stored: Stored, is_eager: bool) {
        let range = stored.range();
        let log = self.state.borrow().cx.journal.log(range).cloned();
        let Some(log) = log.filter(|_| !stored.holding.is_given_up && self.node.failure().is_none()) else { return };
        if stored.holding.descriptor.has_removed(stored.holding.replica) {
            return spawn(self.clone().destroy(range, stored.holding.replica)).detach();
        }
        match Group::start(stored, log, is_eager) {
            Ok(group) => {
                self.state.borrow_mut().groups.insert(range, group);
                self.with_group(range, |_, _| ());
            }
            Err(error) => self.give_up(range, error.to_string()),
        }
    }

    /// Runs a replica that is durable in the store. It keeps its vote, and the entries that follow on.
    async fn adopt(self: &Rc<Self>, stored: Stored, is_eager: bool) {
        let (range, replica, applied) = (stored.range(), stored.holding.replica, stored.progress.applied);
        let ticket = {
            let journal = &mut self.state.borrow_mut().cx.journal;
            let old = journal.log(range).map(|log| log.borrow().clone()).filter(|log| log.replica == replica);
            let mut log = old.unwrap_or_else(|| RangeLog::new(replica, applied));
            log.rebase(applied);
            journal.insert(range, log)
        };
        self.node.registry.update(|all| all.insert(Local::new(&stored.holding, self.index)));
        self.to_write.raise();
        while self.state.borrow().cx.journal.durable < ticket {
            self.frame_written.listen().await;
        }
        self.run_group(stored, is_eager);
    }

    /// What waits on the group is dropped, and so has an unknown outcome.
    fn halt(&self, range: RangeId) {
        let state = &mut *self.state.borrow_mut();
        state.groups.remove(&range);
        state.cx.applies.retain(|(other, _)| *other != range);
        self.node.registry.update(|all| all.change(range, |local| local.leader = None));
    }

    /// Stops the group, and waits until none of its entries is being applied.
    async fn stop(&self, range: RangeId) {
        self.halt(range);
        drop(self.applying.lock().await);
    }

    /// The replica's leader will replace it. Its rows and log are kept until then, and a restart tries it again.
    pub(super) fn give_up(self: &Rc<Self>, range: RangeId, cause: String) {
        tracing::error!(%range, %cause, "a metadata replica has stopped");
        self.with_group(range, |group, cx| group.announce_loss(cx));
        // If the store as a whole has failed, this finds it out and stops the node.
        let lane = self.clone();
        spawn(async move { lane.flush_store().await }).detach();
        self.halt(range);
        self.node.registry.update(|all| all.change(range, |local| local.failure = Some(cause)));
    }

    /// Follows the store into the new descriptors, and starts the halves that were split off.
    pub(super) fn take_in_changes(self: &Rc<Self>, range: RangeId, applied: &mut Applied) {
        let Some(descriptor) = applied.descriptors.last() else { return };
        self.node.discard(applied.garbage.drain(..));
        let is_leader = self.state.borrow().groups.get(&range).is_some_and(Group::is_leader);
        let children = std::mem::take(&mut applied.children);
        // In one step, so that no snapshot is taken for rows that seem to have no replica here.
        self.node.registry.update(|all| {
            all.change(range, |local| local.descriptor = Arc::new(descriptor.clone()));
            for child in children {
                let lane = all.emptiest_lane(self.node.cores, Some(self.index));
                all.insert(Local::new(&child.holding, lane));
                spawn(self.clone().start_child(lane, child, is_leader)).detach();
            }
        });
    }

    async fn start_child(self: Rc<Self>, lane: usize, child: Stored, is_eager: bool) {
        if !self.flush_store().await {
            return;
        }
        while self.node.lane(lane).is_none() {
            sleep(TICK).await;
        }
        let start = move |lane: Rc<Self>| async move {
            let _changing = lane.changing.lock().await;
            lane.adopt(child, is_eager).await;
            Ok(())
        };
        _ = Self::run_on(&self.node, lane, start).await;
    }

    /// Whether the replica is a new half that `start_child` has not got to. Nothing else may touch it until then.
    fn is_unborn(&self, range: RangeId) -> bool {
        self.router.registry().get(range).is_some() && self.state.borrow().cx.journal.log(range).is_none()
    }

    /// Runs a change that ends in a flush. If it fails, what is durable is not known, and the node cannot go on.
    async fn change_store<T: Send + 'static>(
        &self,
        job: impl FnOnce(&dyn Store) -> Result<T, LogicError> + Send + 'static,
    ) -> Result<T, String> {
        let outcome = self.node.on_store(&self.node.flusher, job).await;
        outcome.map_err(|error| error.to_string()).inspect_err(|cause| self.node.fail(cause))
    }

    pub(super) async fn destroy(self: Rc<Self>, range: RangeId, replica: ReplicaId) {
        let _changing = self.changing.lock().await;
        if self.router.registry().get(range).is_none_or(|local| local.replica != replica) || self.is_unborn(range) {
            return;
        }
        self.stop(range).await;
        if let Ok(garbage) = self.change_store(move |store| lifecycle::destroy(store, range)).await {
            self.state.borrow_mut().cx.journal.remove(range);
            self.node.registry.update(|all| all.remove(range));
            self.node.discard([garbage]);
        }
    }

    pub(super) async fn install(self: Rc<Self>, staged: Garbage, new: Stored) -> Result<(), String> {
        // Most of the flush is done while the old replica still runs.
        self.flush_store().await;
        let (_changing, range) = (self.changing.lock().await, new.range());
        let has_stopped = |local: &Local| local.failure.is_some() && local.replica >= new.holding.replica;
        if self.is_unborn(range) || self.router.registry().get(range).is_some_and(has_stopped) {
            self.node.discard([staged]);
            return Err("the replica is not running".into());
        }
        self.stop(range).await;
        let (stored, garbage) = self.change_store(move |store| lifecycle::install(store, staged, new)).await?;
        self.node.discard(garbage);
        self.adopt(stored.ok_or("the replica has been removed")?, false).await;
        Ok(())
    }

    /// Makes this replica its range's only one, with all of its log applied, and no rows beyond `span`.
    pub async fn force(self: Rc<Self>, range: RangeId, span: RowSpan) -> Result<Reply, String> {
        let _changing = self.changing.lock().await;
        let log = self.state.borrow().cx.journal.log(range).cloned().ok_or("it has no replica of the range")?;
        self.stop(range).await;
        let stored = self.change_store(move |store| Stored::load(&*store.snapshot(), range)).await?;
        let owned = |(index, entry): (u64, &crate::log::LogEntry)| (index, entry.clone());
        let tail: Vec<_> = log.borrow().entries(stored.progress.applied.index + 1..u64::MAX).map(owned).collect();
        let logics = self.node.logics.clone();
        match self.node.on_store(&self.applier, move |store| apply::apply(store, &logics, range, &tail)).await {
            Ok(mut applied) => self.take_in_changes(range, &mut applied),
            Err(error) => tracing::error!(%range, %error, "recovering a range without the end of its log"),
        }
        let (node, store_id) = (self.node.id, self.node.store_id);
        let seize = move |store: &dyn Store| lifecycle::make_sole_replica(store, range, span.end, node, store_id);
        let (stored, garbage) = self.change_store(seize).await?;
        self.node.discard(garbage);
        self.adopt(stored, true).await;
        tracing::warn!(%range, "this node has taken over a metadata range that had lost its majority");
        Ok(Reply::Done)
    }
}
