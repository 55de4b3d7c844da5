//! Following a drain from the command line.

use super::{
    Session,
    nouns::status::GetStatus,
    output::{Progress, size},
};
use anyhow::{Result, bail};
use ballast_cluster::{Condition, DiskStatus, Status};
use ballast_types::{DiskId, NodeId};
use std::{fmt, thread, time::Duration};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub enum Leaving {
    Disk(DiskId),
    Node(NodeId),
}

impl fmt::Display for Leaving {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disk(id) => write!(f, "disk {id}"),
            Self::Node(id) => write!(f, "node {id}"),
        }
    }
}

impl Leaving {
    /// Says that the drain has begun, or with `wait` shows its progress until it ends in the removal.
    pub fn follow(self, session: &Session, wait: bool) -> Result<()> {
        if wait {
            self.wait(session)?;
        }
        session.show(&serde_json::json!({ "removed": wait }), |_| match wait {
            true => format!("Drained and removed {self}."),
            false => {
                format!("Draining {self}; it is removed once it is empty. `ballast admin status` shows how far it is.")
            }
        })
    }

    fn wait(self, session: &Session) -> Result<()> {
        let (mut progress, mut most_bytes) = (Progress::default(), 0);
        loop {
            let status = session.call(&GetStatus {})?;
            if status.node_removed && !matches!(self, Self::Node(id) if id == status.node) {
                bail!("this node has left the cluster: follow the drain of {self} from another");
            }
            let standing = self.standing(&status).filter(|_| !status.node_removed);
            let Some((is_draining, replicas)) = standing else { return Ok(()) };
            if !is_draining {
                bail!("the drain of {self} was called off");
            }
            let disks: Vec<_> = status.disks.iter().filter(|disk| self.holds(disk)).collect();
            let left_bytes: u64 = disks.iter().map(|disk| disk.used_bytes).sum();
            most_bytes = most_bytes.max(left_bytes);
            let data = if disks.iter().all(|disk| disk.state == Condition::Up) {
                let percent = (100 * u128::from(most_bytes - left_bytes)).checked_div(most_bytes.into()).unwrap_or(100);
                let shards: u64 = disks.iter().map(|disk| disk.shards).sum();
                format!("{percent}% moved, {} in {shards} shards left", size(left_bytes))
            } else {
                format!("rebuilding from the other disks, {} to repair", status.repair_backlog)
            };
            let metadata = replicas.map(|count| format!(", {count} metadata replicas left")).unwrap_or_default();
            progress.show(&format!("{self}: {data}{metadata}"));
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// Whether it is draining, and a node's replicas. `None` once it has been removed.
    fn standing(self, status: &Status) -> Option<(bool, Option<u64>)> {
        match self {
            Self::Disk(id) => status.disks.iter().find(|disk| disk.id == id).map(|disk| (disk.draining, None)),
            Self::Node(id) => {
                status.nodes.iter().find(|node| node.id == id).map(|node| (node.draining, Some(node.replicas)))
            }
        }
    }

    fn holds(self, disk: &DiskStatus) -> bool {
        match self {
            Self::Disk(id) => disk.id == id,
            Self::Node(id) => disk.node == id,
        }
    }
}

/// A node's or a disk's state, as one cell of a table.
pub fn state_cell(state: Condition, is_draining: bool) -> String {
    format!("{state:?}{}", if is_draining { ", draining" } else { "" }).to_lowercase()
}
