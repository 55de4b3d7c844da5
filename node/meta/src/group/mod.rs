//! One replica's Raft group. It does no I/O: it leaves what must be done in its lane's [`Context`].

mod inbox;
mod lead;
mod load;
mod raft_log;
mod ready;
mod requests;
mod timers;

pub(crate) use requests::Read;
pub(crate) use timers::TICK;

use crate::{
    LogicError, Topology,
    log::{Journal, LogEntry, SharedLog, Ticket},
    machine::records::{Progress, Stored},
    node::Shared,
    range::{Descriptor, RangeId, ReplicaId},
    wire::{Body, Letter},
};
use ballast_peer::View;
use ballast_types::NodeId;
use raft::{RawNode, StateRole};
use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

const MAX_APPEND_BYTES: u64 = 256 << 10;
const MAX_APPENDS_IN_FLIGHT: usize = 64;
const MAX_APPLY_BYTES: u64 = 128 << 10;

/// What the groups of a lane share.
pub(crate) struct Context {
    pub node: Arc<Shared>,
    pub journal: Journal,
    pub view: Arc<View>,
    pub topology: Arc<Topology>,
    pub mail: BTreeMap<NodeId, Vec<Letter>>,
    /// Committed entries, in order. Bounded by what the journal admits.
    pub applies: VecDeque<(RangeId, Vec<(u64, LogEntry)>)>,
    /// Reads that may run now.
    pub reads: VecDeque<(RangeId, Read)>,
    pub chores: Vec<(RangeId, Chore)>,
    /// Counts the requests that the lane's leaders have taken.
    pub requests: u64,
}

/// Work that takes a task of its own.
pub(crate) enum Chore {
    Enlist(Vec<NodeId>),
    Measure { expected_bytes: u64 },
    Publish(Arc<Descriptor>),
    SendSnapshot(ReplicaId),
    Destroy(ReplicaId),
    GiveUp(String),
}

pub(crate) struct Group {
    raft: RawNode<raft_log::RaftLog>,
    log: SharedLog,
    pub replica: ReplicaId,
    /// As applied.
    pub descriptor: Arc<Descriptor>,
    pub progress: Progress,
    unpersisted: VecDeque<ready::Unpersisted>,
    /// The frame that holds the latest term and vote.
    vote_ticket: Ticket,
    requests: requests::Requests,
    timers: timers::Timers,
    /// Begins anew with each term as leader.
    lead: lead::Lead,
    /// The replicas that a snapshot is on its way to.
    pub sending: BTreeSet<ReplicaId>,
}

impl Group {
    /// All of `log` must be durable.
    pub fn start(stored: Stored, log: SharedLog, is_eager: bool) -> Result<Self, LogicError> {
        let Stored { holding, progress } = stored;
        let config = raft::Config {
            id: holding.replica.0,
            applied: progress.applied.index,
            election_tick: timers::ELECTION_TICKS,
            heartbeat_tick: timers::HEARTBEAT_TICKS,
            check_quorum: true,
            pre_vote: true,
            max_size_per_msg: MAX_APPEND_BYTES,
            max_inflight_msgs: MAX_APPENDS_IN_FLIGHT,
            max_committed_size_per_ready: MAX_APPLY_BYTES,
            ..raft::Config::default()
        };
        if !holding.descriptor.is_valid() {
            return Err(LogicError::new("its descriptor is damaged"));
        }
        let storage = raft_log::RaftLog { log: log.clone(), first_conf: holding.descriptor.conf_state() };
        let raft = RawNode::new(&config, storage, &slog::Logger::root(slog::Discard, slog::o!()));
        let mut group = Self {
            raft: raft.map_err(LogicError::new)?,
            log,
            replica: holding.replica,
            descriptor: Arc::new(holding.descriptor),
            progress,
            unpersisted: VecDeque::new(),
            vote_ticket: Ticket::default(),
            requests: requests::Requests::default(),
            timers: timers::Timers::new(is_eager),
            lead: lead::Lead::default(),
            sending: BTreeSet::new(),
        };
        group.campaign_if_eager();
        Ok(group)
    }

    pub fn range(&self) -> RangeId {
        self.descriptor.id
    }

    pub fn is_leader(&self) -> bool {
        self.raft.raft.state == StateRole::Leader
    }

    pub fn leader(&self) -> Option<ReplicaId> {
        Some(ReplicaId(self.raft.raft.leader_id)).filter(|leader| leader.0 != raft::INVALID_ID)
    }

    pub fn is_settled(&self) -> bool {
        if self.is_leader() { self.lead.is_in_place } else { self.leader().is_some() }
    }

    fn applied(&self) -> u64 {
        self.progress.applied.index
    }

    fn committed(&self) -> u64 {
        self.raft.raft.raft_log.committed
    }

    fn last_index(&self) -> u64 {
        self.raft.raft.raft_log.last_index()
    }

    /// Raft insists on this of a replica that becomes leader.
    fn is_log_durable(&self) -> bool {
        self.raft.raft.raft_log.persisted == self.last_index()
    }

    /// What this replica, as leader, knows of another.
    fn progress_of(&self, replica: ReplicaId) -> Option<&raft::Progress> {
        self.raft.raft.prs().get(replica.0)
    }

    fn send(&self, cx: &mut Context, to: ReplicaId, body: Body) {
        cx.mail.entry(to.node()).or_default().push(Letter { range: self.range(), from: self.replica, to, body });
    }

    fn order(&self, cx: &mut Context, chore: Chore) {
        cx.chores.push((self.range(), chore));
    }
}
