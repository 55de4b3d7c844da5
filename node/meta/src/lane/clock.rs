//! What a lane does as time passes, and as nodes come and go.

use super::{Lane, State};
use crate::{ReadLevel, group::TICK};
use ballast_io::{sleep, spawn};
use ballast_peer::View;
use ballast_types::NodeId;
use std::{
    rc::Rc,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

/// A range that is being sent keeps this many times more of its log, or its new replica might never catch up.
const ALLOWANCE_WHILE_SENDING: u64 = 8;
const REMOVAL_CHECK_INTERVAL: Duration = Duration::from_secs(3);

impl Lane {
    pub(super) async fn keep_time(self: Rc<Self>) {
        let (mut was_leaving, mut last_frame) = (false, Default::default());
        loop {
            sleep(TICK).await;
            self.expire_incoming();
            let state = &mut *self.state.borrow_mut();
            if self.node.failure().is_some() {
                let ranges: Vec<_> = std::mem::take(&mut state.groups).into_keys().collect();
                return self
                    .node
                    .registry
                    .update(|all| ranges.iter().for_each(|range| all.change(*range, |local| local.leader = None)));
            }
            let (topology, is_leaving) = (self.router.topology(), self.node.is_leaving.load(Ordering::Relaxed));
            if !Arc::ptr_eq(&topology, &state.cx.topology) || is_leaving != was_leaving {
                (state.cx.topology, was_leaving) = (topology, is_leaving);
                state.groups.values_mut().for_each(|group| group.reconsider());
                state.awake.extend(state.groups.keys());
            }
            state.cx.view = self.router.peers.view();
            state.tick();
            state.trim_logs(self.node.options.catch_up_bytes);
            // A frame after the last one shows that damage to that one is not a torn write.
            if std::mem::replace(&mut last_frame, state.cx.journal.durable) == state.cx.journal.durable {
                state.cx.journal.record_commits();
            }
            if !state.dirty.is_empty() || state.cx.journal.has_pending() {
                self.to_drive.raise();
            }
        }
    }

    pub(super) async fn watch_liveness(self: Rc<Self>) {
        let mut before = self.state.borrow().cx.view.clone();
        loop {
            let changed = self.router.peers.liveness_changed();
            let after = self.router.peers.view();
            let life =
                |view: &View, node| view.node(node).filter(|_| view.is_up(node)).map(|health| health.incarnation);
            let has_changed = |node: &NodeId| life(&before, *node) != life(&after, *node);
            {
                let State { groups, dirty, .. } = &mut *self.state.borrow_mut();
                for (range, group) in groups {
                    let descriptor = group.descriptor.clone();
                    for node in descriptor.replicas.iter().map(|replica| replica.id.node()).filter(has_changed) {
                        // An incarnation of zero is only one that was not known yet.
                        group.on_liveness(
                            node,
                            life(&after, node).is_none() || life(&before, node).is_some_and(|old| old != 0),
                        );
                        dirty.insert(*range);
                    }
                }
            }
            self.to_drive.raise();
            before = after;
            changed.await;
        }
    }

    /// A replica that was removed while its node was away may have no peer left to tell it so. The directory does.
    pub(super) async fn find_removed(self: Rc<Self>) {
        loop {
            sleep(REMOVAL_CHECK_INTERVAL).await;
            let suspects: Vec<_> = {
                let (state, registry) = (self.state.borrow(), self.router.registry());
                let is_suspect = |range: &_| state.groups.get(range).is_none_or(|group| group.is_forsaken());
                state.cx.journal.ranges().filter(is_suspect).filter_map(|range| registry.get(range).cloned()).collect()
            };
            for local in suspects {
                let own = &local.descriptor;
                let Ok(found) = self.router.directory(&own.span.start, 1, ReadLevel::Linearizable, TICK * 10).await
                else {
                    break;
                };
                if found
                    .iter()
                    .any(|newer| newer.id == own.id && newer.version > own.version && newer.has_removed(local.replica))
                {
                    spawn(self.clone().destroy(own.id, local.replica)).detach();
                }
            }
        }
    }
}

impl State {
    fn tick(&mut self) {
        let Self { groups, dirty, awake, cx, .. } = self;
        awake.retain(|range| {
            let Some(group) = groups.get_mut(range).filter(|group| !group.is_quiet()) else { return false };
            group.tick(cx);
            dirty.insert(*range);
            true
        });
    }

    /// Halves what each log keeps for replicas that are behind, if together they keep too much.
    fn trim_logs(&mut self, budget_bytes: u64) {
        let journal = &mut self.cx.journal;
        if journal.spare_bytes() <= budget_bytes {
            return;
        }
        let spares_senders = journal.spare_bytes() <= budget_bytes * ALLOWANCE_WHILE_SENDING;
        for range in journal.ranges().collect::<Vec<_>>() {
            let is_sending = self.groups.get(&range).is_some_and(|group| !group.sending.is_empty());
            if let Some(log) = journal.log(range).cloned().filter(|_| !(is_sending && spares_senders)) {
                journal.change(&log, |log| log.trim((log.base().index + log.floor()).div_ceil(2)));
            }
        }
    }
}
