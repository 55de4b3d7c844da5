//! Failure detection. Each node pings every other, and the answers carry reports, clocks and newer lists of members.

use crate::{Liveness, Members, Mesh, Message, NodeHealth, PROTOCOL_VERSIONS, Peers, Service};
use ballast_io::{Task, now, random_below, sleep, spawn, timeout, wall_clock};
use ballast_types::{Format, NodeId, Timestamp};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, rc::Rc, time::Duration};

const MIN_INTERVAL: Duration = Duration::from_millis(500);
/// Past 25 members the interval grows, so that a node never sends more than 50 pings a second.
const INTERVAL_PER_MEMBER: Duration = Duration::from_millis(20);
const TIMEOUT: Duration = Duration::from_secs(2);
/// Longer than a link's pause before it reconnects.
const PAUSE_BEFORE_RETRY: Duration = Duration::from_millis(60);

#[derive(Serialize, Deserialize)]
struct Ping {
    members_revision: u64,
}

#[derive(Serialize, Deserialize)]
struct Pong {
    protocol: u16,
    incarnation: u64,
    time: Timestamp,
    report: Bytes,
    newer_members: Option<Members>,
}

impl Format for Ping {
    const NAME: &'static str = "a heartbeat";
}

impl Format for Pong {
    const NAME: &'static str = "the answer to a heartbeat";
}

pub fn answer(mesh: &Mesh, ping: &Message) -> Message {
    let members = mesh.members();
    let is_behind = Ping::decode(&ping.head).is_ok_and(|ping| ping.members_revision < members.revision);
    let own = mesh.view.get().node(mesh.node).cloned().unwrap_or_else(|| NodeHealth::new(Liveness::Up));
    let pong = Pong {
        incarnation: own.incarnation,
        protocol: *PROTOCOL_VERSIONS.end(),
        time: wall_clock(),
        report: own.report,
        newer_members: is_behind.then(|| Members::clone(&members)),
    };
    Message::new(pong.encode())
}

/// Keeps one task watching each other member.
pub async fn watch_members(peers: Rc<Peers>) {
    let mut watchers = BTreeMap::<NodeId, Task<()>>::new();
    loop {
        let changed = peers.mesh().members_changed();
        let members = peers.mesh().members();
        watchers.retain(|node, _| members.nodes.contains_key(node));
        for &node in members.nodes.keys().filter(|node| **node != peers.local()) {
            watchers.entry(node).or_insert_with(|| spawn(watch(peers.clone(), node)));
        }
        changed.await;
    }
}

async fn watch(peers: Rc<Peers>, node: NodeId) {
    let mesh = peers.mesh();
    loop {
        let (returned, started) = (mesh.node_returned.listen(), now());
        let mut outcome = ping(&peers, node).await;
        // A quick failure may be only a connection that has just broken.
        if outcome.is_err() && started.elapsed() < TIMEOUT && peers.view().is_up(node) {
            sleep(PAUSE_BEFORE_RETRY).await;
            outcome = ping(&peers, node).await;
        }
        let is_up = outcome.is_ok();
        record(mesh, node, outcome);
        let interval = MIN_INTERVAL.max(INTERVAL_PER_MEMBER * mesh.members().nodes.len() as u32);
        let pause = interval - interval / 8 + Duration::from_millis(random_below(interval.as_millis() as u64 / 4));
        if is_up {
            sleep(pause).await;
        } else {
            sleep(PAUSE_BEFORE_RETRY).await;
            _ = timeout(pause, returned).await;
        }
    }
}

async fn ping(peers: &Rc<Peers>, node: NodeId) -> Result<NodeHealth, String> {
    let started = now();
    let ping = Message::new(Ping { members_revision: peers.mesh().members().revision }.encode());
    let reply = peers.call(node, Service::Heartbeat, ping, TIMEOUT).await.map_err(|error| error.to_string())?;
    let pong = Pong::decode(&reply.head).map_err(|error| error.to_string())?;
    if let Some(members) = pong.newer_members {
        peers.mesh().set_members(members);
    }
    let round_trip = started.elapsed();
    let ours = wall_clock() - round_trip / 2;
    Ok(NodeHealth {
        round_trip,
        clock_offset_millis: pong.time.as_millis().wrapping_sub(ours.as_millis()).cast_signed(),
        protocol: pong.protocol,
        incarnation: pong.incarnation,
        report: pong.report,
        ..NodeHealth::new(Liveness::Up)
    })
}

fn record(mesh: &Mesh, node: NodeId, outcome: Result<NodeHealth, String>) {
    let changed = mesh.view.update(|view| {
        let Some(health) = view.nodes.get_mut(&node) else { return false };
        let (before, incarnation) = (health.liveness, health.incarnation);
        match outcome {
            Ok(fresh) if before == Liveness::Up && fresh.incarnation == incarnation => {
                let round_trip = (health.round_trip * 3 + fresh.round_trip) / 4;
                *health = NodeHealth { since: health.since, round_trip, ..fresh };
            }
            Ok(fresh) => {
                tracing::info!(%node, "node is up");
                *health = fresh;
            }
            Err(cause) if before == Liveness::Down => health.trouble = Some(cause),
            Err(cause) => {
                tracing::warn!(%node, cause, "node is down");
                (health.liveness, health.since, health.trouble) = (Liveness::Down, now(), Some(cause));
            }
        }
        (health.liveness, health.incarnation) != (before, incarnation)
    });
    if changed {
        mesh.liveness_changed.notify(usize::MAX);
    }
}
