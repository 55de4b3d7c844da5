//! Taking Raft's output to the log, the network and the state machine, in an order that survives a crash.

use super::{Chore, Context, Group};
use crate::{
    log::{HardState, LogEntry, Ticket},
    machine::apply::Applied,
    range::{Descriptor, ReplicaId},
    wire::{Body, RaftMessage},
};
use raft::eraftpb::{Message, MessageType};
use std::sync::Arc;

/// While the log is stalled, further answers are dropped. Raft repeats what matters.
const MAX_WAITING_MESSAGES: usize = 256;

/// Output that waits for a frame.
pub(super) struct Unpersisted {
    ticket: Ticket,
    ready_number: u64,
    messages: Vec<Message>,
}

impl Group {
    /// Does what has become possible. Returns whether there is more to do at once.
    pub fn advance(&mut self, cx: &mut Context) -> bool {
        while let Some(persisted) = self.unpersisted.pop_front_if(|waiting| waiting.ticket <= cx.journal.durable) {
            self.raft.on_persist_ready(persisted.ready_number);
            self.send_raft(cx, persisted.messages);
        }
        self.submit_queued(cx);
        if self.raft.has_ready() {
            self.handle_ready(cx);
        }
        self.release_answers(cx);
        self.transfer_once_drained();
        self.raft.has_ready()
    }

    pub fn awaits_log(&self) -> bool {
        !self.unpersisted.is_empty()
    }

    fn handle_ready(&mut self, cx: &mut Context) {
        let mut ready = self.raft.ready();
        let has_new_leader = ready.ss().is_some() || self.log.borrow().hard.term != self.raft.raft.term;
        let ticket = self.record(cx, &mut ready);
        if has_new_leader {
            self.on_new_leader(cx);
        }
        // A leader's messages need not wait for its own flush. But a sole voter leads before its term is durable, and
        // after a crash would use that term again for other entries.
        let mut waiting = ready.take_persisted_messages();
        if self.vote_ticket <= cx.journal.durable {
            self.send_raft(cx, ready.take_messages());
        } else {
            waiting.extend(ready.take_messages());
        }
        ready.take_read_states().iter().for_each(|state| self.requests.confirm(state));
        let committed =
            ready.take_committed_entries().into_iter().map(|entry| (entry.index, LogEntry::from_raft(entry)));
        let committed: Vec<_> = committed.collect();
        if !committed.is_empty() {
            cx.applies.push_back((self.range(), committed));
        }
        let ready_number = ready.number();
        self.raft.advance_append_async(ready);
        match (self.unpersisted.back_mut(), ticket) {
            (Some(last), ticket) if ticket.is_none_or(|ticket| ticket == last.ticket) => {
                last.ready_number = ready_number;
                last.messages.extend(waiting);
                last.messages.truncate(MAX_WAITING_MESSAGES);
            }
            (_, Some(ticket)) => self.unpersisted.push_back(Unpersisted { ticket, ready_number, messages: waiting }),
            (_, None) => {
                self.raft.on_persist_ready(ready_number);
                self.send_raft(cx, waiting);
            }
        }
    }

    /// Puts new entries and hard state in the log. Returns the frame to wait for, if there is one.
    fn record(&mut self, cx: &mut Context, ready: &mut raft::Ready) -> Option<Ticket> {
        let (old, raft) = (self.log.borrow().hard, &self.raft.raft);
        let hard = HardState { term: raft.term, vote: raft.vote, commit: raft.raft_log.committed };
        let first = ready.entries().first().map_or(self.last_index() + 1, |entry| entry.index);
        let entries: Vec<_> = ready.take_entries().into_iter().map(LogEntry::from_raft).collect();
        let is_contiguous = cx.journal.change(&self.log, |log| {
            log.hard = hard;
            log.append(first, entries.iter().cloned())
        });
        assert!(is_contiguous, "Raft appends only next to the entries that it was given");
        if !ready.must_sync() {
            if hard != old {
                cx.journal.note_commit(self.range());
            }
            return None;
        }
        let ticket = cx.journal.append(self.range(), hard, first, entries);
        if (hard.term, hard.vote) != (old.term, old.vote) {
            self.vote_ticket = ticket;
        }
        Some(ticket)
    }

    fn on_new_leader(&mut self, cx: &mut Context) {
        let leader = self.leader().map(ReplicaId::node);
        cx.node.registry.update(|all| all.change(self.range(), |local| local.leader = leader));
        self.requests.on_new_leader();
        self.lead = Default::default();
        self.timers.on_new_leader(leader.is_some());
    }

    fn send_raft(&mut self, cx: &mut Context, messages: Vec<Message>) {
        for message in messages {
            let to = ReplicaId(message.to);
            if message.msg_type == MessageType::MsgSnapshot {
                self.send_snapshot(cx, to);
            } else if let Some(message) = RaftMessage::from_raft(message) {
                self.send(cx, to, Body::Raft(message));
            }
        }
    }

    pub fn on_applied(&mut self, cx: &mut Context, applied: Applied) {
        applied.descriptors.into_iter().for_each(|next| self.adopt(cx, next));
        self.progress = applied.progress;
        let (index, is_alone) = (self.applied(), self.descriptor.replicas.len() == 1);
        self.raft.advance_apply_to(index);
        cx.journal.change(&self.log, |log| {
            log.applied = index;
            log.trim(if is_alone { index } else { 0 });
        });
        self.answer_writes(cx, applied.replies);
        self.campaign_if_eager();
    }

    fn adopt(&mut self, cx: &mut Context, next: Descriptor) {
        for change in self.descriptor.conf_changes(&next) {
            if let Err(error) = self.raft.apply_conf_change(&change) {
                self.order(cx, Chore::GiveUp(format!("Raft refused a change of replicas: {error}")));
            }
        }
        if self.is_leader() {
            let removed = self.descriptor.replicas.iter().filter(|replica| next.has_removed(replica.id));
            removed.for_each(|replica| self.send(cx, replica.id, Body::Removed));
            if !next.voters().any(|voter| voter.id == self.replica) {
                self.raft.raft.become_follower(self.raft.raft.term, raft::INVALID_ID);
            }
        }
        if next.has_removed(self.replica) {
            self.order(cx, Chore::Destroy(self.replica));
        }
        self.descriptor = Arc::new(next);
        self.reconsider();
    }
}
