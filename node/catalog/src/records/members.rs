//! The cluster's nodes and disks, and the tokens that let nodes in.

use crate::{Revision, UnknownValue, records::settings::spellings};
use ballast_peer::Fingerprint;
use ballast_types::{DiskId, NodeId, Timestamp};
use serde::{Deserialize, Serialize};
use std::{net::SocketAddr, str::FromStr};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub id: NodeId,
    pub site: String,
    /// Where its peers reach it.
    pub address: SocketAddr,
    pub key: Fingerprint,
    pub state: MemberState,
    /// A recovery went on without it, so it may never connect again. Its disks may come back in another node.
    pub shut_out: bool,
    /// Counts changes to nodes. The highest of any node dates the whole list.
    pub edition: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewNode {
    pub site: SiteName,
    pub address: SocketAddr,
    pub key: Fingerprint,
}

impl NewNode {
    /// A node with no key, for simulations.
    pub fn simulated(site: &str) -> Self {
        Self { site: SiteName(site.into()), address: ([127, 0, 0, 1], 9002).into(), key: Fingerprint::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disk {
    pub id: DiskId,
    pub node: NodeId,
    pub capacity_bytes: u64,
    pub state: MemberState,
    pub state_since: Revision,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MemberState {
    Active,
    /// Still read, but given nothing new.
    Draining,
    /// For good.
    Removed,
}

spellings!(MemberState { Active = "active", Draining = "draining", Removed = "removed" });

/// Left by a restore from a backup. The disks may hold later writes, and the rules in force may be outdated, so nothing
/// is erased or expired until the operator has accepted the restore.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RestoreHold {
    /// When the backup began.
    pub backup_time: Timestamp,
}

/// Only the digest of its secret is kept.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JoinToken {
    pub digest: Fingerprint,
    pub expires: Timestamp,
    pub purpose: JoinPurpose,
    /// Whether it was for one node, which has joined.
    pub spent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinPurpose {
    AnyNodes,
    OneNode,
    /// The node that joins takes over this one's site and disks, and this one is removed.
    Rebuild(NodeId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SiteName(String);

impl SiteName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for SiteName {
    fn default() -> Self {
        Self("site-1".into())
    }
}

impl FromStr for SiteName {
    type Err = UnknownValue;

    fn from_str(text: &str) -> Result<Self, UnknownValue> {
        if (1..=64).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
            return Ok(Self(text.into()));
        }
        Err(UnknownValue {
            found: text.into(),
            wanted: "a site's name: use 1 to 64 of A-Z, a-z, 0-9, '-', '_' and '.'",
        })
    }
}
