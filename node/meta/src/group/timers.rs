//! Elections, heartbeats, and going quiet.
//!
//! A group with nothing to do stops ticking, and sends nothing. It wakes for a request, for a letter, or when a node
//! that holds one of its replicas goes down, comes up or restarts. Safety never rests on this, nor on any clock.

use super::{Context, Group};
use crate::{
    log::Position,
    range::{Replica, ReplicaId},
    wire::Body,
};
use ballast_io::random_below;
use raft::StateRole;
use std::{sync::atomic::Ordering, time::Duration};

pub(crate) const TICK: Duration = Duration::from_millis(100);
pub(super) const HEARTBEAT_TICKS: usize = 2;
/// A follower that hears nothing stands for election after one to two times this.
pub(super) const ELECTION_TICKS: usize = 10;
const QUIET_AFTER_TICKS: u32 = 10;
const EAGER_TICKS: u32 = 10;

pub(super) struct Timers {
    pub is_quiet: bool,
    pub idle_ticks: u32,
    /// Ticks since a leader was last heard.
    leaderless_ticks: u32,
    /// While this lasts, the replica stands for election at each tick. Pre-votes make that harmless.
    eager_ticks: u32,
    /// Drawn here rather than by Raft, so that a simulation's seed decides it.
    election_ticks: usize,
}

impl Timers {
    pub fn new(is_eager: bool) -> Self {
        let eager_ticks = if is_eager { EAGER_TICKS } else { 0 };
        Self { is_quiet: false, idle_ticks: 0, leaderless_ticks: 0, eager_ticks, election_ticks: draw_election_ticks() }
    }

    pub fn on_new_leader(&mut self, is_known: bool) {
        (self.is_quiet, self.idle_ticks) = (false, 0);
        if is_known {
            (self.eager_ticks, self.election_ticks) = (0, draw_election_ticks());
        }
    }
}

fn draw_election_ticks() -> usize {
    ELECTION_TICKS + random_below(ELECTION_TICKS as u64) as usize
}

impl Context {
    pub(super) fn is_leaving(&self) -> bool {
        self.node.is_leaving.load(Ordering::Relaxed)
    }
}

impl Group {
    pub fn is_quiet(&self) -> bool {
        self.timers.is_quiet
    }

    /// Whether it has heard from no leader for so long that it may have been removed without being told.
    pub fn is_forsaken(&self) -> bool {
        self.timers.leaderless_ticks > 3 * ELECTION_TICKS as u32
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.timers.idle_ticks = self.timers.idle_ticks.saturating_add(1);
        self.requests.forget_abandoned();
        let has_leader = self.leader().is_some() && self.raft.raft.election_elapsed < ELECTION_TICKS;
        self.timers.leaderless_ticks = if has_leader { 0 } else { self.timers.leaderless_ticks.saturating_add(1) };
        if self.is_leader() {
            self.raft.tick();
        } else if self.is_log_durable() && !cx.is_leaving() {
            self.raft.raft.set_randomized_election_timeout(self.timers.election_ticks);
            if self.raft.tick() {
                self.timers.election_ticks = draw_election_ticks();
            }
            self.campaign_if_eager();
            self.timers.eager_ticks = self.timers.eager_ticks.saturating_sub(1);
        } else {
            // It does not stand, but must stop waiting for a dead leader, or it would refuse others its vote.
            self.raft.raft.election_elapsed += 1;
        }
        if self.is_leader() {
            self.tick_as_leader(cx);
            self.try_going_quiet(cx);
        }
    }

    pub(super) fn campaign_if_eager(&mut self) {
        let is_eager = self.timers.eager_ticks > 0 || self.descriptor.is_sole_voter(self.replica);
        let may_stand = self.raft.raft.promotable() && self.raft.raft.state != StateRole::Candidate;
        if is_eager && may_stand && self.leader().is_none() && self.is_log_durable() {
            _ = self.raft.campaign();
        }
    }

    pub(super) fn wake(&mut self) {
        if std::mem::take(&mut self.timers.is_quiet) {
            self.timers.idle_ticks = 0;
            if self.is_leader() {
                // Its followers get a whole period to show that they are there.
                self.raft.raft.election_elapsed = 0;
                self.raft.ping();
            }
        }
    }

    /// The node of one of the replicas has changed. `is_gone` means that what ran there has died.
    pub fn on_liveness(&mut self, node: ballast_types::NodeId, is_gone: bool) {
        self.reconsider();
        self.wake();
        if is_gone && !self.is_leader() && self.leader().is_some_and(|leader| leader.node() == node) {
            self.raft.raft.election_elapsed = self.raft.raft.election_elapsed.max(ELECTION_TICKS);
        }
    }

    fn try_going_quiet(&mut self, cx: &mut Context) {
        let last = self.log.borrow().last();
        let is_up = |replica: &Replica| cx.view.is_up(replica.id.node());
        let knows_all = |replica: &Replica| {
            let has_all = |other: &raft::Progress| other.matched == last.index && other.committed_index == last.index;
            replica.id == self.replica || self.progress_of(replica.id).is_some_and(has_all)
        };
        let is_idle = self.timers.idle_ticks >= QUIET_AFTER_TICKS
            && (self.applied(), self.last_index(), self.requests.len()) == (last.index, last.index, 0)
            && self.has_nothing_to_lead()
            && self.descriptor.is_majority(is_up)
            && self
                .descriptor
                .replicas
                .iter()
                .filter(|replica| is_up(replica) && !self.lead.has_lost(replica.id))
                .all(knows_all);
        // A heartbeat that left after the notice would wake the followers again.
        if is_idle && !self.raft.has_ready() {
            self.timers.is_quiet = true;
            let others = self.descriptor.replicas.iter().filter(|replica| replica.id != self.replica);
            others.for_each(|replica| self.send(cx, replica.id, Body::Quiet { last }));
        }
    }

    pub(super) fn follow_into_quiet(&mut self, from: ReplicaId, last: Position) {
        if self.leader() == Some(from) && self.log.borrow().last() == last && self.committed() == last.index {
            (self.timers.is_quiet, self.timers.leaderless_ticks, self.raft.raft.election_elapsed) = (true, 0, 0);
        }
    }
}
