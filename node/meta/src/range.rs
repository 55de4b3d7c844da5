//! A range's identity, rows and replicas.

use crate::RowSpan;
use ballast_types::{Format, NodeId};
use raft::eraftpb::{ConfChangeSingle, ConfChangeTransition, ConfChangeType, ConfChangeV2, ConfState};
use serde::{Deserialize, Serialize};
use std::fmt;

pub(crate) const MAX_REPLICAS: usize = 64;
/// Counters from a peer must be below this, so that nothing that is added to them can overflow.
pub(crate) const MAX_COUNTER: u64 = 1 << 62;

/// Drawn at random by the split that makes the range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RangeId(#[serde(with = "postcard::fixint::le")] pub u64);

impl RangeId {
    pub(crate) const SYSTEM: Self = Self(0);
    pub(crate) const FIRST_DATA: Self = Self(1);
}

impl fmt::Display for RangeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A replica's id in Raft: a serial number that its range never reuses, then its node. A node that loses a replica
/// gets one with a new id, so nothing that the old one promised is ever asked of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ReplicaId(pub u64);

impl ReplicaId {
    pub fn new(serial: u32, node: NodeId) -> Self {
        Self(u64::from(serial) << 32 | u64::from(node.0))
    }

    pub fn serial(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub fn node(self) -> NodeId {
        NodeId(self.0 as u32)
    }
}

/// Drawn at random when a node starts on blank storage. It tells a replica that is lost from one not yet made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoreId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Voter,
    /// Votes in the new half of a joint configuration.
    Incoming,
    /// Votes in the old half of a joint configuration.
    Outgoing,
    /// Keeps a full copy, and does not vote.
    Follower,
    /// On its way in or out. No write waits for it.
    Learner,
}

impl Role {
    pub(crate) fn votes(self) -> bool {
        matches!(self, Self::Voter | Self::Incoming | Self::Outgoing)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Replica {
    pub id: ReplicaId,
    pub store: StoreId,
    pub role: Role,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Descriptor {
    pub id: RangeId,
    pub span: RowSpan,
    /// Rises with each split and each change of replicas. Of two descriptors that share a row, the higher is newer.
    pub version: u64,
    pub replicas: Vec<Replica>,
    pub next_serial: u32,
}

impl Format for Descriptor {
    const NAME: &'static str = "a range's descriptor";
}

impl Descriptor {
    pub fn replica(&self, id: ReplicaId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.id == id)
    }

    pub fn has_removed(&self, id: ReplicaId) -> bool {
        id.serial() < self.next_serial && self.replica(id).is_none()
    }

    pub fn is_joint(&self) -> bool {
        self.replicas.iter().any(|replica| matches!(replica.role, Role::Incoming | Role::Outgoing))
    }

    pub fn voters(&self) -> impl Iterator<Item = &Replica> {
        self.replicas.iter().filter(|replica| replica.role.votes())
    }

    pub fn is_sole_voter(&self, id: ReplicaId) -> bool {
        self.voters().map(|voter| voter.id).eq([id])
    }

    /// Whether the chosen replicas can commit by themselves.
    pub fn is_majority(&self, chosen: impl Fn(&Replica) -> bool) -> bool {
        [Role::Incoming, Role::Outgoing].into_iter().all(|half| {
            let voters = || self.replicas.iter().filter(|replica| [Role::Voter, half].contains(&replica.role));
            voters().filter(|voter| chosen(voter)).count() * 2 > voters().count()
        })
    }

    /// Raft panics on a configuration that fails this.
    pub fn is_valid(&self) -> bool {
        let serials = || self.replicas.iter().map(|replica| replica.id.serial());
        self.span.is_valid()
            && self.span.is_system() == (self.id == RangeId::SYSTEM)
            && self.version < MAX_COUNTER
            && self.replicas.len() <= MAX_REPLICAS
            && serials().is_sorted_by(|earlier, later| earlier < later)
            && serials().all(|serial| (1..self.next_serial).contains(&serial))
            && self.is_majority(|_| true)
    }

    /// Whether one Raft configuration change leads from this descriptor to `next`.
    pub fn may_become(&self, next: &Self) -> bool {
        use Role::*;
        let role_in = |descriptor: &Self, id| descriptor.replica(id).map(|replica| replica.role);
        let is_allowed = |replica: &Replica| match (role_in(self, replica.id), role_in(next, replica.id)) {
            (Some(Voter), Some(Voter)) | (Some(Incoming), Some(Voter)) | (Some(Outgoing), Some(Learner)) => true,
            (Some(Voter), Some(Outgoing)) | (Some(Learner | Follower), Some(Incoming)) => !self.is_joint(),
            (Some(Learner | Follower), Some(Learner | Follower)) => true,
            (None, Some(Learner)) => !self.is_joint() && !next.is_joint() && replica.id.serial() >= self.next_serial,
            (Some(Learner | Follower), None) => !self.is_joint() && !next.is_joint(),
            _ => false,
        };
        next.is_valid()
            && next.next_serial >= self.next_serial
            && self.replicas.iter().chain(&next.replicas).all(is_allowed)
    }

    pub fn conf_state(&self) -> ConfState {
        let with = |roles: &[Role]| {
            self.replicas.iter().filter(|replica| roles.contains(&replica.role)).map(|replica| replica.id.0).collect()
        };
        ConfState {
            voters: with(&[Role::Voter, Role::Incoming]),
            voters_outgoing: if self.is_joint() { with(&[Role::Voter, Role::Outgoing]) } else { Vec::new() },
            learners: with(&[Role::Follower, Role::Learner]),
            learners_next: with(&[Role::Outgoing]),
            ..ConfState::default()
        }
    }

    /// What Raft must be told when this descriptor becomes `next`.
    pub fn conf_changes(&self, next: &Self) -> Vec<ConfChangeV2> {
        let single = |change_type, id: ReplicaId| ConfChangeSingle { change_type, node_id: id.0, ..Default::default() };
        let change =
            |transition, changes: Vec<_>| ConfChangeV2 { transition, changes: changes.into(), ..Default::default() };
        if self.is_joint() {
            return vec![ConfChangeV2::default()];
        }
        if next.is_joint() {
            let swaps = next.replicas.iter().filter_map(|replica| match replica.role {
                Role::Incoming => Some(single(ConfChangeType::AddNode, replica.id)),
                Role::Outgoing => Some(single(ConfChangeType::AddLearnerNode, replica.id)),
                _ => None,
            });
            return vec![change(ConfChangeTransition::Explicit, swaps.collect())];
        }
        let only_in = |one: &Self, other: &Self, change_type| {
            let absent = one.replicas.iter().filter(|replica| other.replica(replica.id).is_none());
            absent.map(|replica| change(ConfChangeTransition::Auto, vec![single(change_type, replica.id)])).collect()
        };
        let (added, removed): (Vec<_>, Vec<_>) =
            (only_in(next, self, ConfChangeType::AddLearnerNode), only_in(self, next, ConfChangeType::RemoveNode));
        [added, removed].concat()
    }
}
