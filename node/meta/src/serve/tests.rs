//! A member that sends nonsense: well-formed, so that it gets past the decoder.

use crate::{
    Logic, LogicError, Logics, Member, MemberState, MetaNode, NodeConfig, Options, RowSpan, SimulatedStorage, Topology,
    Txn, View, WriteLevel,
    log::{LogEntry, Position},
    machine::{apply::Command, records::Progress},
    range::{Descriptor, RangeId, Replica, ReplicaId, Role, StoreId},
    wire::{Body, Call, Letter, Mail, RaftMessage, Request},
};
use ballast_io::{random_below, sim, sleep};
use ballast_peer::{Message, Service, testing::SimulatedNetwork};
use ballast_types::{Format, NodeId, Timestamp};
use bytes::Bytes;
use std::time::Duration;

struct Echo;

impl Logic for Echo {
    fn apply(&self, _: &mut Txn, _: &[u8], command: &[u8]) -> Result<Vec<u8>, LogicError> {
        Ok(command.to_vec())
    }

    fn query(&self, _: &View, _: &[u8], query: &[u8]) -> Result<Vec<u8>, LogicError> {
        Ok(query.to_vec())
    }
}

/// Mostly near what the real replicas have, and sometimes at an edge.
fn number() -> u64 {
    [0, 1, (1 << 62) - 1, u64::MAX].get(random_below(40) as usize).copied().unwrap_or_else(|| random_below(12))
}

fn bytes() -> Bytes {
    (0..random_below(5)).map(|_| random_below(3) as u8).collect()
}

fn replica() -> ReplicaId {
    let node = 1 + random_below(3) as u32;
    ReplicaId::new(if random_below(4) == 0 { number() as u32 } else { node }, NodeId(node))
}

fn descriptor(store: StoreId) -> Descriptor {
    let roles = [Role::Voter, Role::Voter, Role::Incoming, Role::Outgoing, Role::Follower, Role::Learner];
    let any = |_| Replica { id: replica(), store, role: roles[random_below(6) as usize] };
    let mut replicas: Vec<_> = (0..random_below(4)).map(any).collect();
    replicas.sort_by_key(|replica| replica.id);
    let spans = [RowSpan::system(), RowSpan::data(), RowSpan { start: bytes().into(), end: Some(bytes().into()) }];
    let span = spans[random_below(3) as usize].clone();
    Descriptor { id: RangeId(random_below(3)), span, version: number(), replicas, next_serial: number() as u32 }
}

fn entry(term: u64, store: StoreId) -> LogEntry {
    let command = match random_below(40) {
        0 => bytes(),
        1..10 => Command::Replicas(descriptor(store)).encode().into(),
        10..20 => {
            Command::Split { at_row: bytes().into(), new_range: RangeId(number()), size_bytes: (number(), number()) }
                .encode()
                .into()
        }
        20..25 => Command::Publish(vec![descriptor(store)]).encode().into(),
        _ => Command::Write { time: Timestamp::from_millis(number()), row: bytes(), command: bytes() }.encode().into(),
    };
    LogEntry { term, changes_replicas: random_below(3) == 0, command }
}

fn body(store: StoreId) -> Body {
    let term = number();
    let message = RaftMessage {
        kind: random_below(10) as u8,
        term,
        log_term: if random_below(2) == 0 { term } else { number() },
        index: number(),
        commit: if random_below(8) == 0 { number() } else { random_below(6) },
        commit_term: number(),
        rejection: (random_below(3) == 0).then(number),
        context: bytes(),
        entries: (0..random_below(3)).map(|_| entry(term, store)).collect(),
    };
    match random_below(200) {
        0..5 => Body::Quiet { last: Position { term, index: number() } },
        5..10 => Body::Missing(store),
        10 => Body::Lost,
        11..15 => Body::Declined,
        _ => Body::Raft(message),
    }
}

fn call(store: StoreId, session: u64) -> Call {
    let progress = Progress {
        applied: Position { term: number(), index: number() },
        time: Timestamp::default(),
        size_bytes: number(),
    };
    match random_below(4) {
        0 => Call::Offer { descriptor: descriptor(store), to: replica(), progress },
        1 => Call::Chunk {
            session,
            number: random_below(2),
            pairs: crate::Chunk((0..random_below(2)).map(|_| (bytes(), bytes())).collect()),
            is_last: random_below(2) == 0,
        },
        2 => Call::Request(Request::Publish(vec![descriptor(store)])),
        _ => Call::Request(Request::Write { row: bytes(), command: bytes(), level: WriteLevel::Majority }),
    }
}

#[test]
fn no_message_panics_a_node() {
    for seed in sim::seeds(10) {
        sim::run(seed, async {
            let network = SimulatedNetwork::new(3);
            let members = network.nodes().map(|id| Member { id, site: "a".into(), state: MemberState::Active });
            let (topology, mut metas) = (Topology { members: members.collect(), voters: 3, homes: vec![] }, Vec::new());
            for node in network.nodes() {
                let options = Options { log_bytes: 256 << 10, ..Options::tiny() };
                let storage = SimulatedStorage::new(network.machine(node)).open(1, &options);
                let config = NodeConfig { node, storage, logics: Logics::same(Echo), found: node.0 == 1, options };
                let peers = network.start(node).await;
                let start = async move { MetaNode::open(config).await.unwrap().start(0, peers).await };
                metas.push(network.machine(node).spawn(start).await);
                metas[node.0 as usize - 1].set_topology(topology.clone());
            }
            sleep(Duration::from_secs(3)).await;
            let mut session = 0;
            for _ in 0..600 {
                let range = RangeId(random_below(2));
                let (sender, target) =
                    (&metas[random_below(3) as usize].router, &metas[random_below(3) as usize].router);
                let id = |router: &crate::router::Router| {
                    router.registry().get(range).map_or_else(replica, |local| local.replica)
                };
                let letter = Letter { range, from: id(sender), to: id(target), body: body(target.node.store_id) };
                sender.peers.notify(target.node.id, Service::Raft, Message::new(Mail(vec![letter]).encode()));
                let call = call(target.node.store_id, session);
                if let Ok(crate::wire::Reply::Session(new)) =
                    sender.call(target.node.id, &call, Duration::from_millis(10)).await
                {
                    session = new;
                }
            }
            for meta in metas {
                assert_eq!(meta.status().await.failure, None);
            }
        });
    }
}
