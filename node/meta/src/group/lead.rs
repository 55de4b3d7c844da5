//! What a leader does for its range: publishing it, splitting it, moving its replicas, and passing the lead on.

use super::{Chore, Context, Group, load::Load};
use crate::{
    machine::{apply::Command, measure::Measurement},
    plan::{self, Condition, Step},
    range::{Descriptor, RangeId, Replica, ReplicaId, Role, StoreId},
};
use ballast_types::{Format, NodeId};
use raft::{
    ProgressState, SnapshotStatus,
    eraftpb::{ConfChangeSingle, ConfChangeV2},
};
use std::{collections::BTreeSet, time::Duration};

/// A replica this near the commit index may be made a voter, or the leader.
const CURRENT_WITHIN_ENTRIES: u64 = 1024;
/// A lead is not passed on for balance alone until it is this old, nor to a node that has only just come up.
const KEEP_LEAD_TICKS: u32 = 10;
const PROVEN_UP_AFTER: Duration = Duration::from_secs(3);
const PAUSE_AFTER_FAILED_TRANSFER_TICKS: u32 = 50;
/// How long writes in flight get to finish before the lead moves.
const DRAIN_TICKS: u32 = 3;

#[derive(Default)]
pub(super) struct Lead {
    ticks: u32,
    /// The replicas are where they belong.
    pub is_in_place: bool,
    /// Nothing has changed since the plan last had no step.
    is_planned: bool,
    lost: BTreeSet<ReplicaId>,
    published_version: u64,
    is_publishing: bool,
    /// A chore is under way whose result will be proposed.
    is_preparing: bool,
    /// The last change that was proposed. There is one at a time.
    change_index: u64,
    /// To whom, and since which tick.
    yielding: Option<(ReplicaId, u32)>,
    /// Who last failed to take the lead, and at which tick.
    declined: Option<(ReplicaId, u32)>,
    /// The size at which the range was last found impossible to split.
    unsplittable_bytes: u64,
    pub load: Load,
}

impl Lead {
    pub fn is_yielding(&self) -> bool {
        self.yielding.is_some()
    }

    pub fn has_lost(&self, replica: ReplicaId) -> bool {
        self.lost.contains(&replica)
    }
}

impl Group {
    /// Something that the plan rests on has changed.
    pub fn reconsider(&mut self) {
        (self.lead.is_planned, self.lead.is_in_place) = (false, false);
        if self.is_leader() {
            self.wake();
        }
    }

    pub(super) fn has_nothing_to_lead(&self) -> bool {
        let lead = &self.lead;
        lead.is_planned
            && lead.published_version == self.descriptor.version
            && !lead.is_preparing
            && !lead.is_yielding()
    }

    pub(super) fn tick_as_leader(&mut self, cx: &mut Context) {
        self.lead.ticks = self.lead.ticks.saturating_add(1);
        let slowest = self.descriptor.replicas.iter().filter_map(|replica| self.progress_of(replica.id));
        let held_by_all = slowest.map(|other| other.matched).min().unwrap_or(0);
        cx.journal.change(&self.log, |log| log.trim(held_by_all));
        let hot_row = self.tick_load(cx);
        if self.lead.is_yielding() {
            return self.continue_yielding();
        }
        if cx.is_leaving() {
            return self.leave(cx);
        }
        if !self.raft.raft.apply_to_current_term() {
            return;
        }
        if self.lead.published_version != self.descriptor.version
            && !std::mem::replace(&mut self.lead.is_publishing, true)
        {
            self.order(cx, Chore::Publish(self.descriptor.clone()));
        }
        if !self.may_change() || self.lead.is_preparing {
            return;
        }
        if !self.lead.is_planned {
            self.take_step(cx);
        }
        if self.may_change()
            && !self.lead.is_preparing
            && !self.descriptor.is_joint()
            && !self.descriptor.span.is_system()
        {
            self.consider_splitting(cx, hot_row);
        }
    }

    fn may_change(&self) -> bool {
        self.is_leader() && self.applied() >= self.lead.change_index && !self.raft.raft.has_pending_conf()
    }

    fn condition(&self, cx: &Context, replica: ReplicaId) -> Condition {
        let keeps_up = |other: &raft::Progress| {
            other.state == ProgressState::Replicate && other.matched + CURRENT_WITHIN_ENTRIES >= self.committed()
        };
        if self.lead.has_lost(replica) {
            Condition::Lost
        } else if cx.view.is_up(replica.node()) && self.progress_of(replica).is_some_and(keeps_up) {
            Condition::Current
        } else {
            Condition::Behind
        }
    }

    fn take_step(&mut self, cx: &mut Context) {
        let step = plan::next_step(&self.descriptor, &cx.topology, self.replica, |replica| self.condition(cx, replica));
        self.lead.is_in_place = matches!(step, Step::Settled | Step::Prefer(_));
        match step {
            Step::Settled => self.lead.is_planned = true,
            Step::Wait => {}
            Step::Split(row) => self.propose_split(row, (self.progress.size_bytes, self.progress.size_bytes)),
            Step::Enlist(nodes) => {
                self.lead.is_preparing = true;
                self.order(cx, Chore::Enlist(nodes));
            }
            Step::Become(replicas) => self.propose_replicas(replicas, self.descriptor.next_serial),
            Step::Yield(heir) => self.begin_yielding(heir),
            Step::Prefer(heir) => {
                let is_proven =
                    cx.view.node(heir.node()).is_some_and(|health| health.since.elapsed() >= PROVEN_UP_AFTER);
                if is_proven && self.lead.ticks >= KEEP_LEAD_TICKS && !self.has_declined(heir) {
                    self.begin_yielding(heir);
                }
            }
        }
    }

    fn consider_splitting(&mut self, cx: &mut Context, hot_row: Option<Vec<u8>>) {
        let size_bytes = self.progress.size_bytes;
        if size_bytes >= cx.node.options.split_bytes.max(self.lead.unsplittable_bytes.saturating_mul(2)) {
            self.lead.is_preparing = true;
            self.order(cx, Chore::Measure { expected_bytes: size_bytes });
        } else if let Some(row) = hot_row {
            self.propose_split(row, (size_bytes, size_bytes));
        }
    }

    /// `None` if it failed, or is of no use.
    pub fn on_measured(&mut self, cx: &Context, measurement: Option<Measurement>) {
        if !std::mem::take(&mut self.lead.is_preparing) || !self.may_change() {
            return;
        }
        let Some(Measurement { size_bytes, middle }) = measurement else { return };
        // Just short of the limit it splits too, or each few writes would bring another measurement.
        match middle {
            _ if size_bytes < cx.node.options.split_bytes / 4 * 3 => self.lead.unsplittable_bytes = 0,
            Some((row, left_bytes)) => return self.propose_split(row, (left_bytes, size_bytes - left_bytes)),
            None => self.lead.unsplittable_bytes = size_bytes,
        }
        self.propose(&Command::Measured { size_bytes });
    }

    pub fn on_enlisted(&mut self, stores: Vec<(NodeId, StoreId)>) {
        if !std::mem::take(&mut self.lead.is_preparing) || !self.may_change() || stores.is_empty() {
            return;
        }
        let first = self.descriptor.next_serial;
        let Some(next_serial) = first.checked_add(stores.len() as u32) else { return };
        let learner =
            |((node, store), serial)| Replica { id: ReplicaId::new(serial, node), store, role: Role::Learner };
        let learners = stores.into_iter().zip(first..next_serial).map(learner);
        self.propose_replicas(self.descriptor.replicas.iter().copied().chain(learners).collect(), next_serial);
    }

    pub fn on_published(&mut self, version: Option<u64>) {
        self.lead.is_publishing = false;
        self.lead.published_version = version.unwrap_or(0);
    }

    fn propose_split(&mut self, at_row: Vec<u8>, size_bytes: (u64, u64)) {
        self.propose(&Command::Split { at_row, new_range: RangeId(ballast_io::random()), size_bytes });
    }

    fn propose(&mut self, command: &Command) {
        if self.raft.propose(Vec::new(), command.encode()).is_ok() {
            self.lead.change_index = self.last_index();
        }
    }

    fn propose_replicas(&mut self, replicas: Vec<Replica>, next_serial: u32) {
        let next =
            Descriptor { version: self.descriptor.version + 1, replicas, next_serial, ..(*self.descriptor).clone() };
        // Raft looks only at whether the change leaves a joint configuration, which an empty one does. What each
        // replica applies is worked out from the descriptors.
        let changes = if self.descriptor.is_joint() { Vec::new() } else { vec![ConfChangeSingle::default()] };
        let change = ConfChangeV2 { changes: changes.into(), ..ConfChangeV2::default() };
        if self.raft.propose_conf_change(Command::Replicas(next).encode(), change).is_ok() {
            self.lead.change_index = self.last_index();
        }
    }

    fn leave(&mut self, cx: &Context) {
        let is_fit = |voter: &&Replica| voter.id != self.replica && self.condition(cx, voter.id) == Condition::Current;
        let fitness =
            |voter: &&Replica| (!self.has_declined(voter.id), self.progress_of(voter.id).map(|other| other.matched));
        if let Some(heir) = self.descriptor.voters().filter(is_fit).max_by_key(fitness) {
            self.begin_yielding(heir.id);
        }
    }

    fn has_declined(&self, heir: ReplicaId) -> bool {
        self.lead.declined.is_some_and(|(replica, tick)| {
            replica == heir && self.lead.ticks - tick < PAUSE_AFTER_FAILED_TRANSFER_TICKS
        })
    }

    fn begin_yielding(&mut self, heir: ReplicaId) {
        self.lead.yielding = Some((heir, self.lead.ticks));
        self.transfer_once_drained();
    }

    /// Only a leader can tell that a write has reached all that its level asks for, so those in flight finish first.
    pub(super) fn transfer_once_drained(&mut self) {
        if let Some((heir, since)) = self.lead.yielding
            && self.is_leader()
            && self.raft.raft.lead_transferee.is_none()
            && (!self.requests.has_writes_in_flight() || self.lead.ticks - since >= DRAIN_TICKS)
        {
            self.raft.transfer_leader(heir.0);
        }
    }

    fn continue_yielding(&mut self) {
        match self.lead.yielding {
            Some((heir, since)) if self.lead.ticks - since >= 2 * DRAIN_TICKS => self.on_declined(heir),
            _ => self.transfer_once_drained(),
        }
    }

    pub(super) fn on_declined(&mut self, from: ReplicaId) {
        if self.lead.yielding.take_if(|(heir, _)| *heir == from).is_some() {
            self.raft.raft.abort_leader_transfer();
            self.lead.declined = Some((from, self.lead.ticks));
        }
    }

    pub(super) fn on_lost(&mut self, replica: ReplicaId) {
        if self.is_leader() && self.descriptor.replica(replica).is_some() && self.lead.lost.insert(replica) {
            tracing::warn!(range = %self.range(), node = %replica.node(), "a metadata replica is lost, and will be replaced");
            self.raft.report_unreachable(replica.0);
            self.reconsider();
        }
    }

    pub(super) fn send_snapshot(&mut self, cx: &mut Context, to: ReplicaId) {
        if self.sending.insert(to) {
            self.order(cx, Chore::SendSnapshot(to));
        }
    }

    /// With the index that the replica now has, if it took the snapshot.
    pub fn on_snapshot_sent(&mut self, to: ReplicaId, index: Option<u64>) {
        self.sending.remove(&to);
        let (is_leader, last_index) = (self.is_leader(), self.last_index());
        let Some(other) = self.raft.raft.mut_prs().get_mut(to.0).filter(|_| is_leader) else { return };
        if let Some(index) = index.filter(|index| other.matched < *index && *index <= last_index) {
            other.become_snapshot(index);
        }
        self.raft.report_snapshot(to.0, if index.is_some() { SnapshotStatus::Finish } else { SnapshotStatus::Failure });
    }
}
