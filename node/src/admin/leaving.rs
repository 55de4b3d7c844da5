//! The verbs by which a disk or a node leaves the cluster: drain, resume and remove.

use super::{
    ApiError, Host, Operation, Routes, Session,
    nouns::status::GetStatus,
    output::{Progress, size},
};
use anyhow::{Result, bail};
use ballast_cluster::{Condition, DataLoss, DiskStatus, Status};
use ballast_types::{DiskId, NodeId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{fmt, num::ParseIntError, str::FromStr, thread, time::Duration};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
pub enum Member {
    Disk(DiskId),
    Node(NodeId),
}

/// The id of a disk or of a node.
pub trait MemberId:
    Copy + FromStr<Err = ParseIntError> + Serialize + DeserializeOwned + JsonSchema + Send + Sync + 'static
{
    /// Of drain, resume and remove.
    const PATHS: [&'static str; 3];

    fn member(self) -> Member;
}

impl MemberId for DiskId {
    const PATHS: [&'static str; 3] = ["disk/drain", "disk/resume", "disk/remove"];

    fn member(self) -> Member {
        Member::Disk(self)
    }
}

impl MemberId for NodeId {
    const PATHS: [&'static str; 3] = ["node/drain", "node/resume", "node/remove"];

    fn member(self) -> Member {
        Member::Node(self)
    }
}

#[derive(clap::Subcommand)]
pub enum Verb<Id: MemberId> {
    /// Move everything off it, and then remove it
    Drain {
        id: Id,
        /// Show progress until it is removed
        #[arg(long)]
        wait: bool,
    },
    /// Call off its drain
    Resume { id: Id },
    /// Remove one that is lost for good, at once. Its data is rebuilt from the others
    Remove(Remove<Id>),
}

impl<Id: MemberId> Verb<Id> {
    pub fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::Drain { id, wait } => session.call(&Drain { id }).and_then(|()| follow(id, session, wait)),
            Self::Resume { id } => {
                session.run(&Resume { id }, |()| format!("Called off the drain of {}.", id.member()))
            }
            Self::Remove(remove) => {
                let member = remove.id.member();
                let loss = if remove.accept_data_loss { " Objects that need it are lost." } else { "" };
                session.confirm(&format!("What is on {member} can never be read again.{loss}"))?;
                session.run(&remove, |()| format!("Removed {member}."))
            }
        }
    }
}

pub fn routes<Id: MemberId>(routes: &mut Routes) {
    routes.add::<Drain<Id>>().add::<Resume<Id>>().add::<Remove<Id>>();
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Drain<Id> {
    id: Id,
}

impl<Id: MemberId> Operation for Drain<Id> {
    const PATH: &'static str = Id::PATHS[0];
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        match self.id.member() {
            Member::Disk(id) => Ok(host.drain_disk(id).await?),
            Member::Node(id) => Ok(host.drain_node(id).await?),
        }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Resume<Id> {
    id: Id,
}

impl<Id: MemberId> Operation for Resume<Id> {
    const PATH: &'static str = Id::PATHS[1];
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        match self.id.member() {
            Member::Disk(id) => Ok(host.resume_disk(id).await?),
            Member::Node(id) => Ok(host.resume_node(id).await?),
        }
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, bound = "")]
#[schemars(bound = "")]
pub struct Remove<Id: MemberId> {
    id: Id,
    /// Go on even if some objects cannot be read without it
    #[arg(long)]
    #[serde(default)]
    accept_data_loss: bool,
}

impl<Id: MemberId> Operation for Remove<Id> {
    const PATH: &'static str = Id::PATHS[2];
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        let loss = if self.accept_data_loss { DataLoss::Accept } else { DataLoss::Refuse };
        match self.id.member() {
            Member::Disk(id) => Ok(host.remove_disk(id, loss).await?),
            Member::Node(id) => Ok(host.remove_node(id, loss).await?),
        }
    }
}

/// Says that the drain has begun, or with `wait` shows its progress until it ends in the removal.
pub fn follow(id: impl MemberId, session: &Session, wait: bool) -> Result<()> {
    let member = id.member();
    if wait {
        member.wait(session)?;
    }
    session.show(&serde_json::json!({ "removed": wait }), |_| match wait {
        true => format!("Drained and removed {member}."),
        false => {
            format!("Draining {member}; it is removed once it is empty. `ballast admin status` shows how far it is.")
        }
    })
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disk(id) => write!(f, "disk {id}"),
            Self::Node(id) => write!(f, "node {id}"),
        }
    }
}

impl Member {
    fn wait(self, session: &Session) -> Result<()> {
        let (mut progress, mut most_work) = (Progress::default(), 0);
        loop {
            let status = session.call(&GetStatus {})?;
            if status.node_removed && self != Self::Node(status.node) {
                bail!("this node has left the cluster: follow the drain of {self} from another");
            }
            let standing = self.standing(&status).filter(|_| !status.node_removed);
            let Some((is_draining, replicas)) = standing else {
                progress.bar(most_work, most_work, &format!("{self}: empty"));
                return Ok(());
            };
            if !is_draining {
                bail!("the drain of {self} was called off");
            }
            let disks: Vec<_> = status.disks.iter().filter(|disk| self.holds(disk)).collect();
            let (work, data) = if disks.iter().all(|disk| disk.state == Condition::Up) {
                let (shards, bytes) = (disks.iter().map(|it| it.shards).sum(), disks.iter().map(|it| it.used_bytes));
                (shards, format!("{} in {shards} shards left", size(bytes.sum())))
            } else {
                (status.repair_backlog, format!("rebuilding from the other disks, {} to repair", status.repair_backlog))
            };
            most_work = most_work.max(work).max(1);
            let metadata = replicas.map(|count| format!(", {count} metadata replicas left")).unwrap_or_default();
            // The removal is the last step, so the bar is not full before it.
            progress.bar(most_work - work.max(1), most_work, &format!("{self}: {data}{metadata}"));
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
