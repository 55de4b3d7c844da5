//! `ballast admin disk`.

use super::status::GetStatus;
use crate::{
    admin::{
        ApiError, Host, Operation, Routes, Session,
        leaving::{self, state_cell},
        output::{Table, size},
    },
    config::DiskPath,
    serve::Spare,
};
use ballast_cluster::{DiskStatus, Status};
use ballast_types::DiskId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::{self, PathBuf};

/// List, add, drain, replace and remove disks
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin disk list
  ballast admin disk add /dev/disk/by-id/nvme-EXAMPLE_1234
  ballast admin disk replace 7 /dev/nvme3n1 --wait
  ballast admin disk drain 7 --wait

`spares`, `add` and `replace` act on the node that is called, or on the one in --on-node.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// List the disks
    List,
    /// List the node's drives that have no partitions and are not in use
    Spares,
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
    #[command(flatten)]
    Leave(leaving::Verb<DiskId>),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        let add = |disk: DiskPath, replaces| {
            session.call(&Add { path: path::absolute(disk.path)?, size_bytes: disk.size_bytes, replaces })
        };
        match self.verb {
            Verb::List => session.show(&session.call(&GetStatus {})?.disks, |disks| table(disks)),
            Verb::Spares => session.run(&ListSpares {}, |spares| {
                let row = |spare: &Spare| [spare.path.clone(), size(spare.size_bytes), spare.model.clone()];
                Table::new(["PATH", "SIZE", "MODEL"], spares.iter().map(row))
            }),
            Verb::Add { disk } => session.show(&add(disk, None)?, |added| format!("It is now disk {}.", added.id)),
            Verb::Replace { id, disk, wait } => {
                add(disk, Some(id))?;
                leaving::follow(id, session, wait)
            }
            Verb::Leave(verb) => verb.run(session),
        }
    }
}

pub fn routes(routes: &mut Routes) {
    leaving::routes::<DiskId>(routes.add::<Add>().add::<ListSpares>());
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

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Add {
    path: PathBuf,
    /// To make a file of this size, if there is nothing at the path.
    size_bytes: Option<u64>,
    /// A disk to drain and then remove.
    replaces: Option<DiskId>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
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

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ListSpares {}

impl Operation for ListSpares {
    const PATH: &'static str = "disk/spares";
    const READ_ONLY: bool = true;
    type Reply = Vec<Spare>;

    async fn run(self, host: &Host) -> Result<Vec<Spare>, ApiError> {
        let Status { node, disks, .. } = host.status().await;
        let taken = disks.into_iter().filter(|disk| disk.node == node).filter_map(|disk| disk.path.map(PathBuf::from));
        let spares = host.disks.spares(taken.collect()).await;
        spares.map_err(|error| ApiError::Unavailable(format!("cannot list this machine's drives: {error}")))
    }
}
