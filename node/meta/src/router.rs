//! Taking a request to a replica that can serve it.
//!
//! A request names only a row. Routes are hints, from this node's own replicas, from the directory, and from any node
//! that turned a request away. A node answers for whichever of its replicas holds the row.

use crate::{
    MetaError, ReadLevel, Topology,
    machine::directory::Page,
    node::Shared,
    range::Descriptor,
    registry::Registry,
    wire::{Call, Outcome, Query, Reply, Request, Route},
};
use ballast_io::{Instant, now, random_below, sleep, timeout};
use ballast_peer::{Cached, CallError, LONGEST_SILENCE, Message, Peers, Service};
use ballast_types::{Format, NodeId};
use bytes::Bytes;
use std::{cell::RefCell, collections::BTreeMap, ops::Bound, rc::Rc, sync::Arc, time::Duration};

/// Long enough for a dead leader to be noticed and replaced.
pub(crate) const PATIENCE: Duration = Duration::from_secs(6);
/// How long a request keeps trying while too few of its range's voters are up.
const PATIENCE_WITHOUT_MAJORITY: Duration = Duration::from_millis(700);
const DIRECTORY_PATIENCE: Duration = Duration::from_millis(500);
/// For one replica to answer. A read can be tried again elsewhere, so it waits less.
const WRITE_TIMEOUT: Duration = Duration::from_secs(4);
const READ_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
const MAX_ROUTES: usize = 16_384;

pub(crate) struct Router {
    pub node: Arc<Shared>,
    pub peers: Rc<Peers>,
    registry: Cached<Registry>,
    topology: Cached<Topology>,
    /// By first row. No two share a row.
    routes: RefCell<BTreeMap<Vec<u8>, Route>>,
}

impl Router {
    pub fn start(node: Arc<Shared>, peers: Rc<Peers>) -> Rc<Self> {
        let (registry, topology, routes) = Default::default();
        let router = Rc::new(Self { node, peers, registry, topology, routes });
        crate::serve::register(&router);
        router
    }

    pub fn registry(&self) -> Arc<Registry> {
        self.registry.get(&self.node.registry)
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.topology.get(&self.node.topology)
    }

    /// Tries again only while the request has surely had no effect, or may be repeated.
    pub async fn send(&self, request: Request, patience: Duration) -> Result<Bytes, MetaError> {
        if request.is_too_large() {
            return Err(MetaError::TooLarge);
        }
        let is_at_hand = self.registry().holding(request.row()).is_some_and(|local| {
            local.failure.is_none() && (local.leader == Some(self.node.id) || !request.needs_leader())
        });
        let began = now();
        if is_at_hand {
            match self.serve(request.clone()).await {
                Outcome::Done(reply) => return Ok(reply),
                Outcome::Failed(error) => return Err(error),
                Outcome::NotHere | Outcome::Later(_) => {}
            }
        }
        // Boxed, as it is far larger than the path above.
        Box::pin(self.search(request, began, patience)).await
    }

    async fn search(&self, request: Request, began: Instant, patience: Duration) -> Result<Bytes, MetaError> {
        let mut pause = FIRST_PAUSE;
        loop {
            let error = match self.try_replicas(&request, began + patience).await {
                Outcome::Done(reply) => return Ok(reply),
                Outcome::Failed(error) => return Err(error),
                Outcome::Later(error) => error,
                Outcome::NotHere => {
                    let was_unknown = self.route(request.row()).is_none();
                    if was_unknown || pause > FIRST_PAUSE {
                        self.ask_directory(request.row()).await;
                    }
                    if was_unknown && self.route(request.row()).is_some() && began.elapsed() < patience {
                        continue;
                    }
                    MetaError::Unavailable
                }
            };
            let is_hopeless = began.elapsed() >= PATIENCE_WITHOUT_MAJORITY && self.is_hopeless(&request);
            if is_hopeless || began.elapsed() + pause >= patience {
                return Err(error);
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// Asks the likely leader, the other replicas, and last some other node, which may know a newer route.
    async fn try_replicas(&self, request: &Request, deadline: Instant) -> Outcome {
        let (mut tried, mut hinted, mut has_asked_stranger) = (Vec::new(), None, false);
        while now() < deadline {
            let replica = self.next_replica(request, hinted, &tried);
            let stranger = || (!std::mem::replace(&mut has_asked_stranger, true)).then(|| self.stranger(&tried))?;
            let Some(node) = replica.or_else(stranger) else { break };
            tried.push(node);
            let (outcome, route) = self.ask(node, request).await;
            hinted = route.as_ref().and_then(|route| route.leader);
            route.into_iter().for_each(|route| self.learn(route));
            if !matches!(outcome, Outcome::NotHere) {
                if request.needs_leader() {
                    self.learn_leader(request.row(), node);
                }
                return outcome;
            }
        }
        Outcome::NotHere
    }

    fn next_replica(&self, request: &Request, hinted: Option<NodeId>, tried: &[NodeId]) -> Option<NodeId> {
        let (view, route) = (self.peers.view(), self.route(request.row())?);
        let is_untried = |node: &NodeId| view.is_up(*node) && !tried.contains(node);
        let leader = hinted.into_iter().chain(route.leader).filter(|_| request.needs_leader()).find(is_untried);
        let others = route.descriptor.replicas.iter().map(|replica| replica.id.node()).filter(is_untried);
        let distance = |node: &NodeId| (*node != self.node.id, view.node(*node).map(|health| health.round_trip));
        leader.or_else(|| others.min_by_key(distance))
    }

    fn stranger(&self, tried: &[NodeId]) -> Option<NodeId> {
        let view = self.peers.view();
        let others =
            || view.nodes.keys().filter(|node| **node != self.node.id && view.is_up(**node) && !tried.contains(node));
        others().nth(random_below(others().count() as u64) as usize).copied()
    }

    /// Whether the nodes that are known to be down are enough to stop the request.
    fn is_hopeless(&self, request: &Request) -> bool {
        let (view, Some(route)) = (self.peers.view(), self.route(request.row())) else { return false };
        let is_up = |replica: &crate::range::Replica| view.is_up(replica.id.node());
        match request {
            Request::Read(_, ReadLevel::Nearest) => !route.descriptor.replicas.iter().any(is_up),
            Request::Write { level: crate::WriteLevel::All, .. } => !route.descriptor.voters().all(is_up),
            _ => !route.descriptor.is_majority(is_up),
        }
    }

    async fn ask(&self, node: NodeId, request: &Request) -> (Outcome, Option<Route>) {
        if node == self.node.id {
            return (self.serve(request.clone()).await, None);
        }
        // A write that is given up must not still be on its way. A replica that has it answers within `WRITE_TIMEOUT`.
        let limit = if request.may_be_repeated() { READ_TIMEOUT } else { LONGEST_SILENCE.max(WRITE_TIMEOUT) };
        match self.call(node, &Call::Request(request.clone()), limit).await {
            Ok(Reply::Outcome(outcome, route)) => (outcome, route),
            Ok(Reply::Refused(_)) | Err(CallError::NotSent { .. }) => (Outcome::NotHere, None),
            Ok(_) | Err(CallError::Unanswered { .. }) => (unanswered(request.may_be_repeated()), None),
        }
    }

    pub async fn call(&self, node: NodeId, call: &Call, limit: Duration) -> Result<Reply, CallError> {
        let service =
            if matches!(call, Call::Chunk { .. } | Call::Export { .. }) { Service::Snapshots } else { Service::Ranges };
        let reply = self.peers.call(node, service, Message::new(call.encode()), limit).await?;
        Reply::decode(&reply.head).map_err(|error| CallError::Unanswered { node, cause: error.to_string() })
    }

    /// Gives the request to this node's replica of its row.
    pub async fn serve(&self, request: Request) -> Outcome {
        let place = self.registry().holding(request.row()).map(|local| (local.descriptor.id, local.lane));
        let Some((range, lane)) = place.and_then(|(range, lane)| Some((range, self.node.lane(lane)?))) else {
            return Outcome::NotHere;
        };
        let (limit, may_be_repeated) = (time_limit(&request), request.may_be_repeated());
        match timeout(limit, lane.call(move |lane| lane.submit(range, request))).await {
            Ok(Ok(Ok(outcome))) => outcome,
            _ => unanswered(may_be_repeated),
        }
    }

    /// The newer of this node's own replica and what it has heard.
    pub fn route(&self, row: &[u8]) -> Option<Route> {
        let own = self.registry().holding(row).map(|local| local.route());
        let routes = self.routes.borrow();
        let heard = routes.range::<[u8], _>((Bound::Unbounded, Bound::Included(row))).next_back();
        match (own, heard.map(|(_, route)| route).filter(|route| route.descriptor.span.contains(row))) {
            (Some(own), Some(heard)) if own.descriptor.version >= heard.descriptor.version => {
                Some(Route { leader: own.leader.or(heard.leader), ..own })
            }
            (own, heard) => heard.cloned().or(own),
        }
    }

    fn learn(&self, mut route: Route) {
        let (mut routes, new) = (self.routes.borrow_mut(), route.descriptor.clone());
        if !new.is_valid() {
            return;
        }
        let end = new.span.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let before_end = routes.range::<[u8], _>((Bound::Unbounded, end)).rev().map(|(_, route)| route);
        let overlapped: Vec<_> =
            before_end.take_while(|old| old.descriptor.span.overlaps(&new.span)).cloned().collect();
        if overlapped.iter().any(|old| old.descriptor.version > new.version) {
            return;
        }
        for old in overlapped {
            routes.remove(&old.descriptor.span.start);
            route.leader = route.leader.or(old.leader);
        }
        if routes.len() >= MAX_ROUTES {
            // The system range's route is first, and is the way to the others.
            let victim = routes.keys().nth(1 + random_below(MAX_ROUTES as u64 - 1) as usize).cloned();
            victim.map(|start| routes.remove(&start));
        }
        routes.insert(new.span.start.clone(), route);
    }

    fn learn_leader(&self, row: &[u8], leader: NodeId) {
        let mut routes = self.routes.borrow_mut();
        let heard = routes.range_mut::<[u8], _>((Bound::Unbounded, Bound::Included(row))).next_back();
        if let Some((_, route)) = heard.filter(|(_, route)| route.descriptor.span.contains(row)) {
            route.leader = Some(leader);
        }
    }

    async fn ask_directory(&self, row: &[u8]) {
        if !crate::RowSpan::system().contains(row) {
            // Any replica will nearly always do. Now and then the leader is asked, in case the nearest is cut off.
            let level = if random_below(4) == 0 { ReadLevel::Linearizable } else { ReadLevel::Nearest };
            let found = timeout(DIRECTORY_PATIENCE, self.directory(row, 1, level, DIRECTORY_PATIENCE)).await;
            for descriptor in found.into_iter().flatten().flatten() {
                self.learn(Route { descriptor: Arc::new(descriptor), leader: None });
            }
        }
    }

    /// Up to `limit` descriptors, from the one that should hold `row`.
    pub async fn directory(
        &self,
        row: &[u8],
        limit: usize,
        level: ReadLevel,
        patience: Duration,
    ) -> Result<Vec<Descriptor>, MetaError> {
        let query = Query::Directory { row: Bytes::copy_from_slice(row), limit };
        let page = Box::pin(self.send(Request::Read(query, level), patience)).await?;
        let Page(descriptors) = Page::decode(&page).map_err(|error| MetaError::Query(error.into()))?;
        Ok(descriptors.into_iter().filter(Descriptor::is_valid).collect())
    }
}

fn time_limit(request: &Request) -> Duration {
    if request.may_be_repeated() { READ_TIMEOUT } else { WRITE_TIMEOUT }
}

fn unanswered(may_be_repeated: bool) -> Outcome {
    if may_be_repeated { Outcome::NotHere } else { Outcome::Failed(MetaError::OutcomeUnknown) }
}
