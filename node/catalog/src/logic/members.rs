//! Changes to the cluster's nodes and disks.

use super::edit::{Edit, Failure};
use crate::{Disk, MemberChange, MemberState, Node, Outcome, records::Key};
use ballast_types::{DiskId, NodeId};

pub(super) fn change(edit: &mut Edit, change: MemberChange) -> Result<Outcome, Failure> {
    Ok(match change {
        MemberChange::AddNode { site, address } => {
            edit.counters.last_node += 1;
            let id = NodeId(edit.counters.last_node);
            Outcome::Node(edit.put(Node { id, site, address, state: MemberState::Active }))
        }
        MemberChange::AddDisk { node, capacity_bytes } => {
            edit.require::<Node>(&Key::Node(node), format_args!("node {node}"))?;
            edit.counters.last_disk += 1;
            let id = DiskId(edit.counters.last_disk);
            Outcome::Disk(edit.put(Disk { id, node, capacity_bytes, state: MemberState::Active }))
        }
        MemberChange::SetNodeState(id, state) => {
            let node = edit.require(&Key::Node(id), format_args!("node {id}"))?;
            Outcome::Node(edit.put(Node { state, ..node }))
        }
        MemberChange::SetDiskState(id, state) => {
            let disk = edit.require(&Key::Disk(id), format_args!("disk {id}"))?;
            Outcome::Disk(edit.put(Disk { state, ..disk }))
        }
    })
}
