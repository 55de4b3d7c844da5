//! The tasks that every request passes through.

use super::{Lane, State};
use crate::{
    group::{Read, TICK},
    log::{LogEntry, Ring, Room, Ticket},
    machine::{apply, query},
    range::RangeId,
    wire::{Body, Letter, Mail},
};
use ballast_io::{lock::Semaphore, sleep, spawn, timeout, yield_if_needed};
use ballast_peer::{Message, Service};
use ballast_types::{Format, NodeId};
use std::{cell::Cell, mem::take, rc::Rc, sync::Arc, time::Duration};

pub(super) const READER_THREADS: usize = 4;
const MAX_READS_IN_A_JOB: usize = 64;
/// A job of reads that takes longer is waiting for the disk, and the next goes to another thread.
const SLOW_READS: Duration = Duration::from_millis(3);
const APPLY_JOB_BYTES: u64 = 128 << 10;
const MAX_MAIL_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Checkpoint {
    NotDue,
    FlushingStore,
    Ready,
}

impl Lane {
    pub(super) async fn drive(self: Rc<Self>) {
        loop {
            self.to_drive.wait().await;
            let (mail, chores) = {
                let State { groups, dirty, awake, awaiting_log, cx } = &mut *self.state.borrow_mut();
                cx.view = self.router.peers.view();
                for range in take(dirty) {
                    let Some(group) = groups.get_mut(&range) else { continue };
                    dirty.extend(group.advance(cx).then_some(range));
                    awake.extend((!group.is_quiet()).then_some(range));
                    awaiting_log.extend(group.awaits_log().then_some(range));
                }
                let work = [
                    (&self.to_drive, !dirty.is_empty()),
                    (&self.to_write, cx.journal.has_pending()),
                    (&self.to_apply, !cx.applies.is_empty()),
                    (&self.to_read, !cx.reads.is_empty()),
                ];
                work.iter().filter(|(_, is_waiting)| *is_waiting).for_each(|(signal, _)| signal.raise());
                (take(&mut cx.mail), take(&mut cx.chores))
            };
            mail.into_iter().for_each(|(node, letters)| self.post_mail(node, letters));
            chores.into_iter().for_each(|(range, chore)| spawn(self.clone().do_chore(range, chore)).detach());
            yield_if_needed().await;
        }
    }

    fn post_mail(&self, node: NodeId, letters: Vec<Letter>) {
        let (mut mail, mut bytes) = (Mail::default(), 0);
        let mut letters = letters.into_iter().peekable();
        while let Some(letter) = letters.next() {
            if let Body::Raft(message) = &letter.body {
                bytes += message.entries.iter().map(LogEntry::size_bytes).sum::<u64>();
            }
            bytes += LogEntry::OVERHEAD_BYTES;
            mail.0.push(letter);
            if bytes >= MAX_MAIL_BYTES || letters.peek().is_none() {
                self.router.peers.notify(node, Service::Raft, Message::new(take(&mut mail).encode()));
                bytes = 0;
            }
        }
    }

    /// Writes one frame at a time. What arrives meanwhile shares the next.
    pub(super) async fn write_log(self: Rc<Self>, mut ring: Ring) {
        let checkpoint = Rc::new(Cell::new(Checkpoint::NotDue));
        let mut is_stuck = false;
        while self.node.failure().is_none() {
            if checkpoint.get() == Checkpoint::NotDue && (ring.wants_checkpoint() || is_stuck) {
                self.begin_checkpoint(&checkpoint);
            }
            let journal = || std::cell::RefMut::map(self.state.borrow_mut(), |state| &mut state.cx.journal);
            let (frame, room) = if checkpoint.get() == Checkpoint::Ready {
                checkpoint.set(Checkpoint::NotDue);
                (journal().finish_checkpoint().encode(), Room::Checkpoint)
            } else if journal().has_pending() && !is_stuck {
                (journal().pending().encode(), Room::Ordinary)
            } else {
                self.to_write.wait().await;
                continue;
            };
            if !ring.has_room(frame.len(), room) {
                is_stuck = room == Room::Ordinary;
                if room == Room::Checkpoint {
                    // Only after a restart, until what the log replayed has been applied.
                    sleep(TICK).await;
                }
                continue;
            }
            is_stuck = false;
            let ticket = journal().take_pending();
            match ring.append(&frame, room).await {
                Ok(()) => self.on_durable(ticket),
                Err(error) => self.node.fail(error),
            }
        }
    }

    fn begin_checkpoint(self: &Rc<Self>, checkpoint: &Rc<Cell<Checkpoint>>) {
        checkpoint.set(Checkpoint::FlushingStore);
        self.state.borrow_mut().cx.journal.begin_checkpoint();
        let (lane, checkpoint) = (self.clone(), checkpoint.clone());
        let flush = async move {
            if lane.flush_store().await {
                checkpoint.set(Checkpoint::Ready);
            }
            lane.to_write.raise();
        };
        spawn(flush).detach();
    }

    /// Returns whether all that had been applied is durable. If not, the node has failed.
    pub(super) async fn flush_store(&self) -> bool {
        let flushed = self.node.on_store(&self.node.flusher, |store| store.flush()).await;
        flushed.map_err(|error| self.node.fail(error)).is_ok()
    }

    fn on_durable(&self, ticket: Ticket) {
        let state = &mut *self.state.borrow_mut();
        state.cx.journal.durable = ticket;
        state.dirty.append(&mut state.awaiting_log);
        self.to_drive.raise();
        self.frame_written.notify(usize::MAX);
    }

    pub(super) async fn apply(self: Rc<Self>) {
        loop {
            self.to_apply.wait().await;
            let _applying = self.applying.lock().await;
            let (work, logics) = (self.take_applies(), self.node.logics.clone());
            if work.is_empty() {
                continue;
            }
            let results = self.node.on_store(&self.applier, move |store| {
                let apply =
                    |(range, entries): (RangeId, Vec<_>)| (range, apply::apply(store, &logics, range, &entries));
                work.into_iter().map(apply).collect::<Vec<_>>()
            });
            for (range, result) in results.await {
                match result {
                    Ok(mut applied) => {
                        self.take_in_changes(range, &mut applied);
                        self.with_group(range, |group, cx| group.on_applied(cx, applied));
                    }
                    Err(error) => self.give_up(range, error.to_string()),
                }
            }
            self.to_apply.raise();
        }
    }

    /// One run of entries for each range.
    fn take_applies(&self) -> std::collections::BTreeMap<RangeId, Vec<(u64, LogEntry)>> {
        let (applies, mut bytes) = (&mut self.state.borrow_mut().cx.applies, 0);
        let mut work = std::collections::BTreeMap::<_, Vec<_>>::new();
        while bytes < APPLY_JOB_BYTES
            && let Some((range, entries)) = applies.pop_front()
        {
            bytes += entries.iter().map(|(_, entry)| entry.size_bytes()).sum::<u64>();
            work.entry(range).or_default().extend(entries);
        }
        work
    }

    pub(super) async fn read(self: Rc<Self>) {
        let [threads, first] = [READER_THREADS, 1].map(|count| Arc::new(Semaphore::new(count)));
        loop {
            self.to_read.wait().await;
            let thread = threads.acquire_arc().await;
            let (queries, answers): (Vec<_>, Vec<_>) = {
                let reads = &mut self.state.borrow_mut().cx.reads;
                let batch = reads.drain(..reads.len().min(MAX_READS_IN_A_JOB));
                batch.map(|(range, Read { query, answer })| ((range, query), answer)).unzip()
            };
            if queries.is_empty() {
                continue;
            }
            let logics = self.node.logics.clone();
            let first_if_free = first.try_acquire_arc();
            let reader = if first_if_free.is_some() { &self.first_reader } else { &self.other_readers };
            let outcomes = self.node.on_store(reader, move |store| query::answer(store, &logics, &queries));
            let mut job = Box::pin(async move {
                answers.into_iter().zip(outcomes.await).for_each(|(answer, outcome)| _ = answer.send(outcome));
                drop((thread, first_if_free));
            });
            if timeout(SLOW_READS, &mut job).await.is_err() {
                spawn(job).detach();
            }
            self.to_read.raise();
        }
    }
}
