//! What heartbeats have shown of each member.

use ballast_io::Instant;
use ballast_types::NodeId;
use bytes::Bytes;
use std::{collections::BTreeMap, time::Duration};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    /// Its first heartbeat is still on its way.
    Unknown,
    Up,
    Down,
}

#[derive(Clone, Debug)]
pub struct NodeHealth {
    pub liveness: Liveness,
    /// When `liveness` last changed.
    pub since: Instant,
    /// Drawn at random by each start of its process. Zero until it has answered.
    pub incarnation: u64,
    /// Smoothed over recent heartbeats.
    pub round_trip: Duration,
    /// Its wall clock, less ours.
    pub clock_offset_millis: i64,
    /// The newest version of the peer protocol that it speaks. Zero until it has answered.
    pub protocol: u16,
    /// What it last published, which may be empty. It stays while the node is down.
    pub report: Bytes,
    /// Why its last heartbeat failed.
    pub trouble: Option<String>,
}

impl NodeHealth {
    pub(crate) fn new(liveness: Liveness) -> Self {
        Self {
            liveness,
            since: ballast_io::now(),
            incarnation: 0,
            round_trip: Duration::ZERO,
            clock_offset_millis: 0,
            protocol: 0,
            report: Bytes::new(),
            trouble: None,
        }
    }
}

/// Holds every member, this node included.
#[derive(Clone, Debug, Default)]
pub struct View {
    pub nodes: BTreeMap<NodeId, NodeHealth>,
}

impl View {
    pub fn node(&self, node: NodeId) -> Option<&NodeHealth> {
        self.nodes.get(&node)
    }

    /// Whether a call is worth trying: the node is a member, and is not known to be down.
    pub fn is_up(&self, node: NodeId) -> bool {
        self.node(node).is_some_and(|health| health.liveness != Liveness::Down)
    }
}
