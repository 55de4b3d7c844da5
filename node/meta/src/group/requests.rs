//! Reads and writes, from their arrival to their answer. One whose `Answer` is dropped has an unknown outcome.

use super::{Context, Group};
use crate::{
    MetaError, ReadLevel, WriteLevel,
    log::{LogEntry, Position},
    machine::apply::Command,
    range::{Replica, Role},
    topology::are_several,
    wire::{Outcome, Query, Request},
};
use ballast_io::oneshot;
use ballast_types::Format;
use bytes::Bytes;
use raft::eraftpb::{Entry, Message, MessageType};
use std::{collections::VecDeque, mem::take};

const MAX_WAITING: usize = 16_384;

type Answer = oneshot::Sender<Outcome>;

pub(crate) struct Read {
    pub query: Query,
    pub answer: Answer,
}

struct Write {
    level: WriteLevel,
    answer: Answer,
}

#[derive(Default)]
pub(super) struct Requests {
    /// These go to Raft together, once a turn.
    queued_writes: Vec<(Bytes, Write)>,
    queued_reads: Vec<Read>,
    proposed: VecDeque<(Position, Write)>,
    /// Applied here, and waiting for the replicas that their level asks for.
    spreading: Vec<(u64, Bytes, Write)>,
    /// Waiting for a majority to confirm that this is still the leader, by round.
    unconfirmed: VecDeque<(u64, Read)>,
    last_round: u64,
    /// Waiting for an index to be applied.
    confirmed: Vec<(u64, Read)>,
}

impl Requests {
    pub fn len(&self) -> usize {
        let reads = self.queued_reads.len() + self.unconfirmed.len() + self.confirmed.len();
        reads + self.queued_writes.len() + self.proposed.len() + self.spreading.len()
    }

    pub fn has_writes_in_flight(&self) -> bool {
        !self.proposed.is_empty() || !self.spreading.is_empty()
    }

    pub fn confirm(&mut self, state: &raft::ReadState) {
        let round = state.request_ctx.as_slice().try_into().map_or(0, u64::from_be_bytes);
        while let Some((_, read)) = self.unconfirmed.pop_front_if(|(asked, _)| *asked <= round) {
            self.confirmed.push((state.index, read));
        }
    }

    /// Proposed writes stay: the log will show what became of them.
    pub fn on_new_leader(&mut self) {
        self.unconfirmed.drain(..).for_each(|(_, read)| _ = read.answer.send(Outcome::NotHere));
        self.spreading.clear();
    }

    pub fn forget_abandoned(&mut self) {
        self.queued_reads.retain(|read| !read.answer.is_canceled());
        self.proposed.retain(|(_, write)| !write.answer.is_canceled());
        self.spreading.retain(|(.., write)| !write.answer.is_canceled());
        self.unconfirmed.retain(|(_, read)| !read.answer.is_canceled());
        self.confirmed.retain(|(_, read)| !read.answer.is_canceled());
    }
}

impl Group {
    pub fn submit(&mut self, cx: &mut Context, request: Request, answer: Answer) {
        // A sole voter can always serve the latest, and after a restart that is more than it knows to be committed.
        let needs_leader = request.needs_leader() || self.descriptor.is_sole_voter(self.replica);
        if needs_leader {
            self.wake();
        }
        if !self.descriptor.span.contains(request.row()) || (needs_leader && !self.is_leader()) {
            _ = answer.send(Outcome::NotHere);
            return;
        }
        if self.requests.len().max(cx.reads.len()) >= MAX_WAITING {
            _ = answer.send(Outcome::Later(MetaError::Overloaded));
            return;
        }
        if needs_leader {
            self.timers.idle_ticks = 0;
            self.note_load(cx, request.row());
        }
        let (command, level) = match request {
            Request::Read(query, ReadLevel::Nearest) if !needs_leader => {
                return self.requests.confirmed.push((self.committed(), Read { query, answer }));
            }
            Request::Read(query, _) => return self.requests.queued_reads.push(Read { query, answer }),
            Request::Write { command, .. } if command.len() > cx.journal.max_command_bytes() => {
                _ = answer.send(Outcome::Failed(MetaError::TooLarge));
                return;
            }
            Request::Write { row, command, level } => {
                (Command::Write { time: ballast_io::wall_clock(), row, command }, level)
            }
            Request::Publish(descriptors) => (Command::Publish(descriptors), WriteLevel::Majority),
        };
        if self.meets(cx, level, |replica| cx.view.is_up(replica.id.node())) {
            self.requests.queued_writes.push((command.encode().into(), Write { level, answer }));
        } else {
            _ = answer.send(Outcome::Later(MetaError::Unavailable));
        }
    }

    /// Whether the chosen replicas are what `level` asks for, beyond a majority.
    fn meets(&self, cx: &Context, level: WriteLevel, chosen: impl Fn(&Replica) -> bool) -> bool {
        let replicas = self.descriptor.replicas.iter();
        match level {
            WriteLevel::Majority => true,
            WriteLevel::All => replicas.filter(|replica| replica.role != Role::Learner).all(chosen),
            WriteLevel::TwoSites => {
                let sites = replicas
                    .filter(|replica| chosen(replica))
                    .filter_map(|replica| cx.topology.site(replica.id.node()));
                are_several(sites) || !self.may_span_sites(cx)
            }
        }
    }

    /// A node that has just started has no topology yet, and must not take that for a cluster of one site.
    fn may_span_sites(&self, cx: &Context) -> bool {
        if cx.topology.members.is_empty() {
            self.descriptor.replicas.len() > 1
        } else {
            cx.topology.has_several_sites()
        }
    }

    pub(super) fn submit_queued(&mut self, cx: &mut Context) {
        if !self.requests.queued_writes.is_empty() {
            self.propose_writes(cx);
        }
        if self.requests.queued_reads.is_empty() {
            return;
        }
        if !self.is_leader() {
            return self.requests.queued_reads.drain(..).for_each(|read| _ = read.answer.send(Outcome::NotHere));
        }
        // Until an entry of its own term commits, a leader does not know what is committed.
        if self.raft.raft.commit_to_current_term() && self.log.borrow().hard.term == self.raft.raft.term {
            self.requests.last_round += 1;
            let round = self.requests.last_round;
            self.requests.unconfirmed.extend(self.requests.queued_reads.drain(..).map(|read| (round, read)));
            self.raft.read_index(round.to_be_bytes().to_vec());
        }
    }

    fn propose_writes(&mut self, cx: &mut Context) {
        let (mut entries, mut writes, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (command, write) in take(&mut self.requests.queued_writes) {
            let with_this = bytes + command.len() as u64 + LogEntry::OVERHEAD_BYTES;
            if !self.is_leader() || self.lead.is_yielding() {
                _ = write.answer.send(Outcome::NotHere);
            } else if !cx.journal.admits(&self.log.borrow(), with_this, false) {
                _ = write.answer.send(Outcome::Later(MetaError::Overloaded));
            } else {
                bytes = with_this;
                entries.push(Entry { data: command, ..Entry::default() });
                writes.push(write);
            }
        }
        let (term, first) = (self.raft.raft.term, self.last_index() + 1);
        let proposal = Message {
            msg_type: MessageType::MsgPropose,
            from: self.replica.0,
            entries: entries.into(),
            ..Message::default()
        };
        if writes.is_empty() || self.raft.step(proposal).is_err() {
            return writes.into_iter().for_each(|write| _ = write.answer.send(Outcome::NotHere));
        }
        // Writes of an earlier term whose entries were replaced here may yet commit from another replica's log.
        while self.requests.proposed.pop_back_if(|(position, _)| position.index >= first).is_some() {}
        self.requests.proposed.extend((first..).map(|index| Position { term, index }).zip(writes));
    }

    pub(super) fn answer_writes(&mut self, cx: &Context, replies: Vec<(Position, Bytes)>) {
        let (applied, mut replies) = (self.applied(), replies.into_iter().peekable());
        while let Some((position, write)) =
            self.requests.proposed.pop_front_if(|(position, _)| position.index <= applied)
        {
            while replies.next_if(|(done, _)| done.index < position.index).is_some() {}
            match replies.next_if(|(done, _)| *done == position) {
                // Another entry took its place, or a split took its row.
                None => _ = write.answer.send(Outcome::NotHere),
                Some((_, reply)) if self.majority_meets(cx, write.level) => _ = write.answer.send(Outcome::Done(reply)),
                Some((_, reply)) if self.is_leader() => self.requests.spreading.push((position.index, reply, write)),
                Some(_) => {}
            }
        }
    }

    fn majority_meets(&self, cx: &Context, level: WriteLevel) -> bool {
        let site = |replica: &Replica| cx.topology.site(replica.id.node());
        let has_majority_in_site_of =
            |voter: &Replica| self.descriptor.is_majority(|other| site(other).is_none() || site(other) == site(voter));
        match level {
            WriteLevel::Majority => true,
            WriteLevel::TwoSites if !self.may_span_sites(cx) => true,
            WriteLevel::TwoSites => {
                !self.descriptor.is_joint() && !self.descriptor.voters().any(has_majority_in_site_of)
            }
            WriteLevel::All => false,
        }
    }

    pub(super) fn release_answers(&mut self, cx: &mut Context) {
        let (range, applied) = (self.range(), self.applied());
        let ready = self.requests.confirmed.extract_if(.., |(index, _)| *index <= applied);
        cx.reads.extend(ready.map(|(_, read)| (range, read)));
        for (index, reply, write) in take(&mut self.requests.spreading) {
            // At `All`, each replica must know that the entry is committed, so that a read of any replica sees it.
            let has_it = |other: &raft::Progress| match write.level {
                WriteLevel::All => other.committed_index >= index,
                _ => other.matched >= index,
            };
            let holds =
                |replica: &Replica| replica.id == self.replica || self.progress_of(replica.id).is_some_and(has_it);
            if self.meets(cx, write.level, holds) {
                _ = write.answer.send(Outcome::Done(reply));
            } else {
                self.requests.spreading.push((index, reply, write));
            }
        }
    }
}
