//! Who belongs to the cluster.

use crate::Fingerprint;
use ballast_types::NodeId;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::SocketAddr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub address: SocketAddr,
    /// Every node can sign for the authority, so a certificate alone would let a removed node back in.
    pub key: Fingerprint,
}

/// Only these nodes may connect. Heartbeats spread the list with the highest revision, so that a node that was away
/// learns of new members from any old one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    pub revision: u64,
    pub nodes: BTreeMap<NodeId, Member>,
}
