//! What nodes send each other. No byte from a peer reaches protobuf.

use crate::{
    Chunk, MetaError, ReadLevel, RowSpan, SYSTEM_ROW, WriteLevel,
    log::{LogEntry, Position},
    machine::records::Progress,
    range::{Descriptor, MAX_COUNTER, RangeId, ReplicaId, StoreId},
    status::NodeReport,
};
use ballast_types::{Format, NodeId};
use bytes::Bytes;
use raft::eraftpb::{Message, MessageType};
use serde::{Deserialize, Serialize};

/// One way, on `Service::Raft`.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Mail(pub Vec<Letter>);

impl Format for Mail {
    const NAME: &'static str = "a batch of Raft messages";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Letter {
    pub range: RangeId,
    pub from: ReplicaId,
    pub to: ReplicaId,
    pub body: Body,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    Raft(RaftMessage),
    /// From a leader: nothing is left to do, so expect no heartbeats.
    Quiet {
        last: Position,
    },
    /// The node has no such replica. If its store is another than the replica's, it never will.
    Missing(StoreId),
    /// The replica has stopped for good.
    Lost,
    /// A committed change has removed the receiver.
    Removed,
    /// The sender is shutting down, and will not take the lead.
    Declined,
}

/// The fields of a Raft message that this crate uses. Entries follow `index`, so they carry no index of their own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RaftMessage {
    /// A place in `KINDS`.
    pub kind: u8,
    pub term: u64,
    pub log_term: u64,
    pub index: u64,
    pub commit: u64,
    pub commit_term: u64,
    /// With a hint of where to try again.
    pub rejection: Option<u64>,
    pub context: Bytes,
    pub entries: Vec<LogEntry>,
}

/// The only kinds that cross the network: proposals and reads go to the leader as requests, and snapshots as streams.
const KINDS: [MessageType; 9] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgTimeoutNow,
];
const MAX_CONTEXT_BYTES: usize = 32;

impl RaftMessage {
    pub fn from_raft(message: Message) -> Option<Self> {
        Some(Self {
            kind: KINDS.iter().position(|kind| *kind == message.msg_type)? as u8,
            term: message.term,
            log_term: message.log_term,
            index: message.index,
            commit: message.commit,
            commit_term: message.commit_term,
            rejection: message.reject.then_some(message.reject_hint),
            context: message.context,
            entries: message.entries.into_iter().map(LogEntry::from_raft).collect(),
        })
    }

    /// `None` for a message that no replica in any state would send.
    pub fn into_raft(self, from: ReplicaId, to: ReplicaId) -> Option<Message> {
        let msg_type = *KINDS.get(usize::from(self.kind))?;
        let Self { term, log_term, index, commit, commit_term, rejection, context, entries, .. } = self;
        let reject_hint = rejection.unwrap_or(0);
        let terms = [1, log_term].into_iter().chain(entries.iter().map(|entry| entry.term)).chain([term]);
        let is_sound = [term, log_term, index, commit, commit_term, reject_hint].iter().all(|n| *n < MAX_COUNTER)
            && term > 0
            && from.serial() > 0
            && from != to
            && context.len() <= MAX_CONTEXT_BYTES
            && if msg_type == MessageType::MsgAppend { terms.is_sorted() } else { entries.is_empty() };
        is_sound.then(|| Message {
            msg_type,
            from: from.0,
            to: to.0,
            term,
            log_term,
            index,
            commit,
            commit_term,
            reject: rejection.is_some(),
            reject_hint,
            context,
            entries: entries.iter().zip(index + 1..).map(|(entry, index)| entry.to_raft(index)).collect(),
            ..Message::default()
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Query {
    Logic {
        row: Bytes,
        query: Bytes,
    },
    Directory {
        row: Bytes,
        limit: usize,
    },
    /// Which node and range have answered.
    Holder {
        row: Bytes,
    },
}

impl Query {
    pub fn row(&self) -> &[u8] {
        match self {
            Self::Logic { row, .. } | Self::Holder { row } => row,
            Self::Directory { .. } => SYSTEM_ROW,
        }
    }
}

/// For whichever range holds its row.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Write { row: Bytes, command: Bytes, level: WriteLevel },
    Read(Query, ReadLevel),
    Publish(Vec<Descriptor>),
}

impl Request {
    pub fn row(&self) -> &[u8] {
        match self {
            Self::Write { row, .. } => row,
            Self::Read(query, _) => query.row(),
            Self::Publish(_) => SYSTEM_ROW,
        }
    }

    pub fn is_too_large(&self) -> bool {
        let (row, payload_bytes) = match self {
            Self::Write { row, command: payload, .. } | Self::Read(Query::Logic { row, query: payload }, _) => {
                (row, payload.len())
            }
            Self::Read(Query::Directory { row, .. } | Query::Holder { row }, _) => (row, 0),
            Self::Publish(_) => return false,
        };
        row.len() > crate::MAX_ROW_BYTES || payload_bytes > crate::MAX_COMMAND_BYTES
    }

    pub fn needs_leader(&self) -> bool {
        !matches!(self, Self::Read(_, ReadLevel::Nearest))
    }

    pub fn may_be_repeated(&self) -> bool {
        !matches!(self, Self::Write { .. })
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Done(Bytes),
    /// Surely not applied: this is not the leader, or not the range.
    NotHere,
    /// Surely not applied, and worth another try at the same place.
    Later(MetaError),
    Failed(MetaError),
}

/// Where a row was last known to be served.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Route {
    pub descriptor: std::sync::Arc<Descriptor>,
    pub leader: Option<NodeId>,
}

/// On `Service::Ranges`, or on `Service::Snapshots` if it carries a chunk.
#[derive(Serialize, Deserialize)]
pub(crate) enum Call {
    Request(Request),
    StoreId,
    Report,
    /// Makes the node's replica the range's only one, with these rows.
    Force {
        range: RangeId,
        span: RowSpan,
    },
    Offer {
        descriptor: Descriptor,
        to: ReplicaId,
        progress: Progress,
    },
    Chunk {
        session: u64,
        number: u64,
        pairs: Chunk,
        is_last: bool,
    },
    BeginExport(RangeId),
    Export {
        ticket: u64,
    },
}

impl Format for Call {
    const NAME: &'static str = "a call to a metadata range";
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Outcome(Outcome, Option<Route>),
    StoreId(StoreId),
    Report(NodeReport),
    /// To an offer.
    Session(u64),
    Done,
    /// Nothing was done.
    Refused(String),
    ExportBegun {
        span: RowSpan,
        ticket: u64,
    },
    Exported {
        chunk: Chunk,
        next: Option<u64>,
    },
}

impl Format for Reply {
    const NAME: &'static str = "the reply of a metadata range";
}
