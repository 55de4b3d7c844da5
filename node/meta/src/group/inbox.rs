//! Letters from other replicas. Raft trusts its peers and panics when they are wrong, so it is shielded here.

use super::{Chore, Context, Group};
use crate::{
    log::LogEntry,
    range::ReplicaId,
    wire::{Body, Letter, RaftMessage},
};
use raft::eraftpb::MessageType;

impl Group {
    pub fn receive(&mut self, cx: &mut Context, Letter { from, to, body, .. }: Letter) {
        if to != self.replica {
            return;
        }
        match body {
            Body::Removed => self.order(cx, Chore::Destroy(self.replica)),
            _ if self.descriptor.has_removed(from) => self.send(cx, from, Body::Removed),
            Body::Raft(message) => self.step(cx, from, message),
            Body::Quiet { last } => self.follow_into_quiet(from, last),
            Body::Missing(store) if self.descriptor.replica(from).is_some_and(|replica| replica.store == store) => {
                // Not only a leader sends it: the replica's vote may be needed to elect one.
                self.send_snapshot(cx, from);
            }
            Body::Missing(_) | Body::Lost => self.on_lost(from),
            Body::Declined => self.on_declined(from),
        }
    }

    /// A quiet leader would not find out by itself.
    pub fn announce_loss(&self, cx: &mut Context) {
        if let Some(leader) = self.leader().filter(|leader| *leader != self.replica) {
            self.send(cx, leader, Body::Lost);
        }
    }

    fn step(&mut self, cx: &mut Context, from: ReplicaId, mut message: RaftMessage) {
        self.admit_entries(cx, &mut message);
        let Some(message) = message.into_raft(from, self.replica) else { return };
        let is_current = message.term >= self.raft.raft.term;
        let is_answer = matches!(message.msg_type, MessageType::MsgAppendResponse | MessageType::MsgHeartbeatResponse);
        if !is_answer || message.term > self.raft.raft.term {
            self.wake();
        }
        match message.msg_type {
            // A leader sends no commit index beyond what this replica has acknowledged.
            MessageType::MsgHeartbeat if is_current && message.commit > self.last_index() => {
                self.order(cx, Chore::GiveUp("its log lacks entries that it had acknowledged".into()));
            }
            MessageType::MsgAppendResponse
                if message.term == self.raft.raft.term && message.index > self.last_index() => {}
            MessageType::MsgTimeoutNow if cx.is_leaving() || !self.is_log_durable() => {
                self.send(cx, from, Body::Declined)
            }
            MessageType::MsgRequestVoteResponse | MessageType::MsgRequestPreVoteResponse if !self.is_log_durable() => {}
            // The only refusal is of an answer from a replica that this one does not know yet.
            _ => _ = self.raft.step(message),
        }
    }

    /// Keeps the entries that the log has room for. The leader sends the others again.
    fn admit_entries(&self, cx: &Context, message: &mut RaftMessage) {
        let (log, mut promised) = (self.log.borrow(), self.raft.raft.raft_log.unstable.entries_size as u64);
        let mut index = message.index;
        let is_admitted = |entry: &&LogEntry| {
            index = index.saturating_add(1);
            // An entry that replaces others, or that begins a term, is what lets a full log drain.
            if index <= self.last_index() || entry.command.is_empty() {
                return true;
            }
            promised += entry.size_bytes();
            cx.journal.admits(&log, promised, true)
        };
        let admitted = message.entries.iter().take_while(is_admitted).count();
        message.entries.truncate(admitted);
    }
}
