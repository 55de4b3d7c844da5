//! `ballast admin disk`.

use super::status::GetStatus;
use crate::{
    admin::{
        ApiError, Host, Operation, Routes, Session,
        drain::{Leaving, state_cell},
        output::{Table, size},
    },
    config::DiskPath,
};
use ballast_cluster::{DataLoss, DiskStatus};
use ballast_types::DiskId;
use serde::{Deserialize, Serialize};
use std::path::{self, PathBuf};

/// List, add, drain, replace and remove disks
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin disk list
  ballast admin disk add /dev/disk/by-id/nvme-EXAMPLE_1234
  ballast admin disk replace 7 /dev/nvme3n1 --wait
  ballast admin disk drain 7 --wait

`add` and `replace` act on the node that is called. The others work through any node.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// List the disks
    List,
    /// Take a blank device into the node, or take back one of its disks that was missing
    Add {
        #[arg(value_name = "PATH[:SIZE]")]
        disk: DiskPath,
    },
    /// Take a blank device into the node, and drain an old disk, which may be dead
    Replace {
        id: DiskId,
        #[arg(value_name = "PATH[:SIZE]")]
        disk: DiskPath,
        /// Show progress until the old disk is removed
        #[arg(long)]
        wait: bool,
    },
    /// Move everything off a disk, and then remove it
    Drain {
        id: DiskId,
        /// Show progress until the disk is removed
        #[arg(long)]
        wait: bool,
    },
    /// Call off a disk's drain
    Resume(Resume),
    /// Remove a disk that is lost for good, at once. Its data is rebuilt from the other disks
    Remove(Remove),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        let add = |disk: DiskPath, replaces| {
            session.call(&Add { path: path::absolute(disk.path)?, size_bytes: disk.size_bytes, replaces })
        };
        match self.verb {
            Verb::List => session.show(&session.call(&GetStatus {})?.disks, |disks| table(disks)),
            Verb::Add { disk } => session.show(&add(disk, None)?, |added| format!("It is now disk {}.", added.id)),
            Verb::Replace { id, disk, wait } => {
                add(disk, Some(id))?;
                Leaving::Disk(id).follow(session, wait)
            }
            Verb::Drain { id, wait } => {
                session.call(&Drain { id })?;
                Leaving::Disk(id).follow(session, wait)
            }
            Verb::Resume(resume) => session.run(&resume, |()| format!("Disk {} takes data again.", resume.id)),
            Verb::Remove(remove) => {
                let loss = if remove.accept_data_loss { " Objects that need it are lost." } else { "" };
                session.confirm(&format!("What is on disk {} can never be read again.{loss}", remove.id))?;
                session.run(&remove, |()| format!("Removed disk {}.", remove.id))
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Add>().add::<Drain>().add::<Resume>().add::<Remove>();
}

pub fn table(disks: &[DiskStatus]) -> Table<7> {
    let row = |disk: &DiskStatus| {
        let if_seen = |cell: String| if disk.path.is_some() { cell } else { "-".into() };
        [
            disk.id.to_string(),
            disk.node.to_string(),
            state_cell(disk.state, disk.draining),
            size(disk.capacity_bytes),
            if_seen(size(disk.used_bytes)),
            if_seen(disk.shards.to_string()),
            if_seen(disk.path.clone().unwrap_or_default()),
        ]
    };
    Table::new(["DISK", "NODE", "STATE", "SIZE", "USED", "SHARDS", "PATH"], disks.iter().map(row))
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Add {
    path: PathBuf,
    size_bytes: Option<u64>,
    replaces: Option<DiskId>,
}

#[derive(Serialize, Deserialize)]
struct Added {
    id: DiskId,
}

impl Operation for Add {
    const PATH: &'static str = "disk/add";
    type Reply = Added;

    async fn run(self, host: &Host) -> Result<Added, ApiError> {
        if self.path.is_relative() {
            return Err(ApiError::Invalid(format!("{} is not an absolute path", self.path.display())));
        }
        let disk = DiskPath { path: self.path, size_bytes: self.size_bytes };
        let device = host.disks.add(disk).await.map_err(ApiError::Refused)?;
        Ok(Added { id: host.add_disk(device, self.replaces).await? })
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Drain {
    id: DiskId,
}

impl Operation for Drain {
    const PATH: &'static str = "disk/drain";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        Ok(host.drain_disk(self.id).await?)
    }
}

#[derive(clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Resume {
    id: DiskId,
}

impl Operation for Resume {
    const PATH: &'static str = "disk/resume";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        Ok(host.resume_disk(self.id).await?)
    }
}

#[derive(clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Remove {
    id: DiskId,
    /// Go on even if some objects cannot be read without it
    #[arg(long)]
    #[serde(default)]
    accept_data_loss: bool,
}

impl Operation for Remove {
    const PATH: &'static str = "disk/remove";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        Ok(host.remove_disk(self.id, if self.accept_data_loss { DataLoss::Accept } else { DataLoss::Refuse }).await?)
    }
}
