//! A lane: one log, the groups that share it, and the tasks that move them. Each core has one.
//!
//! A write passes through four tasks, each of which takes all that is waiting: the driver proposes it, the writer
//! flushes it, the driver finds it committed, and the applier runs it on a helper thread and answers.

mod chores;
mod clock;
mod pipeline;
mod replicas;
mod signal;
mod snapshots;

use crate::{
    group::{Context, Group},
    log::Journal,
    node::Shared,
    range::RangeId,
    router::Router,
    startup::RecoveredLane,
    status::{RangeInfo, ReplicaReport, ReplicaStatus},
    wire::{Letter, Outcome, Request},
};
use ballast_io::{Worker, lock::Mutex, oneshot, spawn};
use signal::Signal;
use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet, VecDeque},
    io,
    rc::Rc,
    sync::Arc,
};

pub(crate) struct Lane {
    index: usize,
    node: Arc<Shared>,
    router: Rc<Router>,
    state: RefCell<State>,
    to_drive: Signal,
    to_write: Signal,
    to_apply: Signal,
    to_read: Signal,
    frame_written: ballast_io::Event,
    applier: Worker,
    /// It takes every job that it is free for, which keeps its caches warm. The others take the rest.
    first_reader: Worker,
    other_readers: Worker,
    /// Held from the start of a batch of applies until its results are taken in.
    applying: Mutex<()>,
    /// Held while a replica is made, replaced or removed.
    changing: Mutex<()>,
    /// Held while a snapshot is sent.
    sending: Mutex<()>,
    incoming: RefCell<Option<snapshots::Incoming>>,
}

struct State {
    /// The replicas that run. One that has stopped keeps its log in the journal.
    groups: BTreeMap<RangeId, Group>,
    /// The groups that may have output, that tick, and that wait for a frame.
    dirty: BTreeSet<RangeId>,
    awake: BTreeSet<RangeId>,
    awaiting_log: BTreeSet<RangeId>,
    cx: Context,
}

impl Lane {
    pub fn start(
        index: usize,
        router: Rc<Router>,
        RecoveredLane { ring, replicas }: RecoveredLane,
    ) -> io::Result<Rc<Self>> {
        let (stored, logs): (Vec<_>, BTreeMap<_, _>) =
            replicas.into_iter().map(|(stored, log)| (stored.clone(), (stored.range(), log))).unzip();
        let cx = Context {
            node: router.node.clone(),
            journal: Journal::new(ring.size_bytes(), logs),
            view: router.peers.view(),
            topology: router.topology(),
            mail: BTreeMap::new(),
            applies: VecDeque::new(),
            reads: VecDeque::new(),
            chores: Vec::new(),
            requests: 0,
        };
        let (groups, dirty, awake, awaiting_log) = Default::default();
        let lane = Rc::new(Self {
            index,
            node: router.node.clone(),
            router,
            state: RefCell::new(State { groups, dirty, awake, awaiting_log, cx }),
            to_drive: Signal::default(),
            to_write: Signal::default(),
            to_apply: Signal::default(),
            to_read: Signal::default(),
            frame_written: ballast_io::Event::new(),
            applier: Worker::new("meta-apply", 1)?,
            first_reader: Worker::new("meta-read", 1)?,
            other_readers: Worker::new("meta-read", pipeline::READER_THREADS - 1)?,
            applying: Mutex::new(()),
            changing: Mutex::new(()),
            sending: Mutex::new(()),
            incoming: RefCell::default(),
        });
        for stored in stored {
            // When a whole cluster starts, one replica of each range need not wait for a timeout.
            let is_eager =
                stored.holding.descriptor.voters().next().is_some_and(|first| first.id == stored.holding.replica);
            lane.run_group(stored, is_eager);
        }
        spawn(lane.clone().drive()).detach();
        spawn(lane.clone().write_log(ring)).detach();
        spawn(lane.clone().apply()).detach();
        spawn(lane.clone().read()).detach();
        spawn(lane.clone().keep_time()).detach();
        spawn(lane.clone().watch_liveness()).detach();
        spawn(lane.clone().find_removed()).detach();
        Ok(lane)
    }

    /// Runs `work` on another lane, or on this one, to its end whatever becomes of the caller.
    pub async fn run_on<T, F>(
        node: &Shared,
        lane: usize,
        work: impl FnOnce(Rc<Self>) -> F + Send + 'static,
    ) -> Result<T, String>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, String>> + 'static,
    {
        let (answer, answered) = oneshot::channel();
        let job = move |lane| spawn(async move { _ = answer.send(work(lane).await) }).detach();
        _ = node.lane(lane).map(|lane| lane.post(job));
        answered.await.unwrap_or_else(|_| Err("the replica's core is not running".into()))
    }

    /// Acts on a running group, and has the driver see to its output.
    fn with_group<T>(&self, range: RangeId, act: impl FnOnce(&mut Group, &mut Context) -> T) -> Option<T> {
        let state = &mut *self.state.borrow_mut();
        let output = act(state.groups.get_mut(&range)?, &mut state.cx);
        state.dirty.insert(range);
        self.to_drive.raise();
        Some(output)
    }

    pub fn submit(&self, range: RangeId, request: Request) -> oneshot::Receiver<Outcome> {
        let (answer, answered) = oneshot::channel();
        if self.state.borrow().groups.contains_key(&range) {
            self.with_group(range, |group, cx| group.submit(cx, request, answer));
        } else {
            _ = answer.send(Outcome::NotHere);
        }
        answered
    }

    pub fn deliver(self: &Rc<Self>, letters: Vec<Letter>) {
        for letter in letters {
            let (range, to, is_removal) = (letter.range, letter.to, matches!(letter.body, crate::wire::Body::Removed));
            if self.with_group(range, |group, cx| group.receive(cx, letter)).is_none() && is_removal {
                spawn(self.clone().destroy(range, to)).detach();
            }
        }
    }

    pub fn report(&self) -> Vec<ReplicaReport> {
        let (state, registry) = (self.state.borrow(), self.router.registry());
        // A new topology reaches the groups at the next tick.
        let is_informed = Arc::ptr_eq(&self.router.topology(), &state.cx.topology);
        let describe = |local: &crate::registry::Local| {
            let group = state.groups.get(&local.descriptor.id);
            let log = state.cx.journal.log(local.descriptor.id).map(|log| log.borrow());
            let status = ReplicaStatus {
                range: RangeInfo::new(&local.descriptor),
                core: self.index % self.node.cores,
                leader: local.leader,
                is_settled: is_informed && group.is_some_and(Group::is_settled),
                is_quiet: group.is_some_and(Group::is_quiet),
                size_bytes: group.map_or(0, |group| group.progress.size_bytes),
                applied_index: log.as_ref().map_or(0, |log| log.applied),
                failure: local.failure.clone().or(self.node.failure().cloned()),
            };
            ReplicaReport {
                status,
                descriptor: local.descriptor.clone(),
                replica: local.replica,
                last: log.map_or(crate::log::Position::FIRST, |log| log.last()),
                time: group.map(|group| group.progress.time),
            }
        };
        registry.all().filter(|local| local.lane == self.index).map(describe).collect()
    }
}
