//! Changes to the cluster's nodes and disks.
//!
//! These are the rules that the records alone decide. Whether a change would lose data is judged by whoever asks.

use super::edit::{Edit, Failure};
use crate::{
    Disk, JoinPurpose, JoinToken, MemberChange,
    MemberState::{self, Active, Draining, Removed},
    NewNode, Node, Outcome, Refusal,
    records::{Key, Kind},
};
use ballast_peer::Fingerprint;
use ballast_types::{DiskId, NodeId};

/// After a recovery the list of nodes must outrank any that the lost majority went on to make.
const EDITION_LEAP: u64 = 1 << 24;
const MAX_JOIN_TOKENS: usize = 1000;

pub(super) fn change(edit: &mut Edit, change: MemberChange) -> Result<Outcome, Failure> {
    match change {
        MemberChange::AddNode(new) => add_node(edit, new, None),
        MemberChange::Join { token, node } => join(edit, token, node),
        MemberChange::SetAddress(id, address) => {
            let node = member_node(edit, id)?;
            put_node(edit, Node { address, ..node })
        }
        MemberChange::SetNodeState(id, state) => set_node_state(edit, member_node(edit, id)?, state),
        MemberChange::RetireNode(id) => {
            let node = member_node(edit, id)?;
            if node.state != Draining || !disks_of(edit, id)?.is_empty() {
                return refuse(format!("node {id} is not drained"));
            }
            set_node_state(edit, node, Removed)
        }
        MemberChange::AddDisk { node, capacity_bytes, replaces } => add_disk(edit, node, capacity_bytes, replaces),
        MemberChange::SetDiskState(id, state) => {
            let disk = member_disk(edit, id)?;
            if state == Active && member_node(edit, disk.node)?.state != Active {
                return refuse(format!("disk {id} is in node {}, which is draining", disk.node));
            }
            Ok(set_disk_state(edit, disk, state))
        }
        MemberChange::RetireDisk { id, draining_since } => {
            let disk = member_disk(edit, id)?;
            if (disk.state, disk.state_since) != (Draining, draining_since) {
                return refuse(format!("the drain of disk {id} was called off"));
            }
            Ok(set_disk_state(edit, disk, Removed))
        }
        MemberChange::ShutOut(id) => {
            let node = member_node(edit, id)?;
            let edition = node.edition + if node.shut_out { 0 } else { EDITION_LEAP };
            set_node_state(edit, Node { shut_out: true, edition, ..node }, Draining)
        }
        MemberChange::AddJoinToken(token) => add_token(edit, token),
        MemberChange::RevokeJoinTokens => revoke_tokens(edit, |_| true).map(|()| Outcome::Done),
    }
}

fn refuse<T>(reason: String) -> Result<T, Failure> {
    Err(Refusal::Forbidden(reason).into())
}

fn member_node(edit: &Edit, id: NodeId) -> Result<Node, Failure> {
    let node: Node = edit.require(&Key::Node(id), format_args!("node {id}"))?;
    if node.state == Removed { refuse(format!("node {id} has been removed")) } else { Ok(node) }
}

fn member_disk(edit: &Edit, id: DiskId) -> Result<Disk, Failure> {
    let disk: Disk = edit.require(&Key::Disk(id), format_args!("disk {id}"))?;
    if disk.state == Removed { refuse(format!("disk {id} has been removed")) } else { Ok(disk) }
}

fn disks_of(edit: &Edit, node: NodeId) -> Result<Vec<Disk>, Failure> {
    Ok(edit.find(Kind::Disk, |disk: &Disk| disk.node == node && disk.state != Removed)?)
}

fn put_node(edit: &mut Edit, node: Node) -> Result<Outcome, Failure> {
    let latest = edit.find(Kind::Node, |_: &Node| true)?.iter().map(|node| node.edition).max();
    Ok(Outcome::Node(edit.put(Node { edition: latest.unwrap_or(0).max(node.edition) + 1, ..node })))
}

fn add_node(edit: &mut Edit, new: NewNode, site: Option<String>) -> Result<Outcome, Failure> {
    edit.counters.last_node += 1;
    let (id, site) = (NodeId(edit.counters.last_node), site.unwrap_or_else(|| new.site.as_str().into()));
    put_node(edit, Node { id, site, address: new.address, key: new.key, state: Active, shut_out: false, edition: 0 })
}

/// A node whose answer was lost asks again with the same key, and gets the same id.
fn join(edit: &mut Edit, digest: Fingerprint, new: NewNode) -> Result<Outcome, Failure> {
    let token = edit.get::<JoinToken>(&Key::JoinToken(digest))?.filter(|token| token.expires > edit.time());
    let Some(token) = token else { return Err(Refusal::BadJoinToken.into()) };
    if let Some(node) = edit.find(Kind::Node, |node: &Node| node.key == new.key)?.pop() {
        return Ok(Outcome::Node(member_node(edit, node.id)?.into()));
    }
    if token.spent {
        return Err(Refusal::BadJoinToken.into());
    }
    let id = NodeId(edit.counters.last_node + 1);
    let site = match token.purpose {
        JoinPurpose::Rebuild(old) => Some(hand_over(edit, old, id)?),
        JoinPurpose::AnyNodes | JoinPurpose::OneNode => None,
    };
    if token.purpose != JoinPurpose::AnyNodes {
        edit.put(JoinToken { spent: true, ..token });
    }
    add_node(edit, new, site)
}

/// Removes `old`, gives its disks to `new`, and returns its site.
fn hand_over(edit: &mut Edit, old: NodeId, new: NodeId) -> Result<String, Failure> {
    let node = member_node(edit, old)?;
    for disk in disks_of(edit, old)? {
        edit.put(Disk { node: new, ..disk });
    }
    put_node(edit, Node { state: Removed, ..node.clone() })?;
    Ok(node.site)
}

fn set_node_state(edit: &mut Edit, node: Node, state: MemberState) -> Result<Outcome, Failure> {
    if state == Active && node.shut_out {
        return refuse(format!(
            "a recovery shut node {0} out: bring it back with `ballast admin node rebuild {0}`",
            node.id
        ));
    }
    if state != Active {
        if edit.find(Kind::Node, |other: &Node| other.id != node.id && other.state == Active)?.is_empty() {
            return refuse(format!("node {} is the last one that is not draining", node.id));
        }
        for disk in disks_of(edit, node.id)? {
            set_disk_state(edit, disk, state);
        }
    }
    if state == Removed || node.shut_out {
        // The node may still hold the token that it joined with.
        revoke_tokens(edit, |token| token.purpose == JoinPurpose::AnyNodes)?;
    }
    put_node(edit, Node { state, ..node })
}

fn add_disk(edit: &mut Edit, node: NodeId, capacity_bytes: u64, replaces: Option<DiskId>) -> Result<Outcome, Failure> {
    if member_node(edit, node)?.state != Active {
        return refuse(format!("node {node} is draining, and takes no new disk"));
    }
    if let Some(old) = replaces {
        set_disk_state(edit, member_disk(edit, old)?, Draining);
    }
    edit.counters.last_disk += 1;
    let id = DiskId(edit.counters.last_disk);
    Ok(Outcome::Disk(edit.put(Disk { id, node, capacity_bytes, state: Active, state_since: edit.revision() })))
}

fn set_disk_state(edit: &mut Edit, disk: Disk, state: MemberState) -> Outcome {
    if disk.state == state {
        return Outcome::Disk(disk.into());
    }
    Outcome::Disk(edit.put(Disk { state, state_since: edit.revision(), ..disk }))
}

fn add_token(edit: &mut Edit, token: JoinToken) -> Result<Outcome, Failure> {
    let now = edit.time();
    if edit.find(Kind::JoinToken, |token: &JoinToken| token.expires > now)?.len() >= MAX_JOIN_TOKENS {
        return refuse(format!("{MAX_JOIN_TOKENS} join tokens are valid already: revoke them, or let them expire"));
    }
    revoke_tokens(edit, |token| token.expires <= now)?;
    edit.put(token);
    Ok(Outcome::Done)
}

fn revoke_tokens(edit: &mut Edit, chosen: impl Fn(&JoinToken) -> bool) -> Result<(), Failure> {
    for token in edit.find(Kind::JoinToken, chosen)? {
        edit.delete(Key::JoinToken(token.digest));
    }
    Ok(())
}
