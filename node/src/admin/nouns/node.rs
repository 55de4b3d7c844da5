//! `ballast admin node`.

use super::{join_token::CreateToken, status::GetStatus};
use crate::admin::{
    ApiError, Host, Operation, Routes, Session,
    drain::{Leaving, state_cell},
    output::Table,
};
use ballast_cluster::{DataLoss, NodeStatus};
use ballast_types::NodeId;
use serde::{Deserialize, Serialize};

/// List, drain, remove and rebuild nodes
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin node list
  ballast admin node drain 4 --wait
  ballast admin node remove 5
  ballast admin node rebuild 2

To add a node, see `ballast admin join-token`. To replace one, add the new node and then drain the old.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// List the nodes
    List,
    /// Move everything off a node, and then remove it
    Drain {
        id: NodeId,
        /// Show progress until the node is removed
        #[arg(long)]
        wait: bool,
    },
    /// Call off a node's drain
    Resume(Resume),
    /// Remove a node that is down for good, at once. Its data is rebuilt from the other nodes
    Remove(Remove),
    /// Print a token with which a node that has lost its data directory comes back, with its old disks
    Rebuild { id: NodeId },
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::List => session.show(&session.call(&GetStatus {})?.nodes, |nodes| table(nodes)),
            Verb::Drain { id, wait } => {
                session.call(&Drain { id })?;
                Leaving::Node(id).follow(session, wait)
            }
            Verb::Resume(resume) => session.run(&resume, |()| format!("Node {} takes data again.", resume.id)),
            Verb::Remove(remove) => {
                let loss = if remove.accept_data_loss { " Objects that need them are lost." } else { "" };
                session.confirm(&format!("Node {} and its disks can never come back.{loss}", remove.id))?;
                session.run(&remove, |()| format!("Removed node {}.", remove.id))
            }
            Verb::Rebuild { id } => {
                session.run(&CreateToken { rebuild: Some(id), ..CreateToken::default() }, |made| made.token.clone())
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Drain>().add::<Resume>().add::<Remove>();
}

pub fn table(nodes: &[NodeStatus]) -> Table<7> {
    let row = |node: &NodeStatus| {
        [
            node.id.to_string(),
            node.site.clone(),
            node.address.to_string(),
            state_cell(node.state, node.draining),
            node.replicas.to_string(),
            node.ranges_led.to_string(),
            node.release.clone().unwrap_or_else(|| "-".into()),
        ]
    };
    Table::new(["NODE", "SITE", "ADDRESS", "STATE", "RANGES", "LEADS", "RELEASE"], nodes.iter().map(row))
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Drain {
    id: NodeId,
}

impl Operation for Drain {
    const PATH: &'static str = "node/drain";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        Ok(host.drain_node(self.id).await?)
    }
}

#[derive(clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Resume {
    id: NodeId,
}

impl Operation for Resume {
    const PATH: &'static str = "node/resume";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        Ok(host.resume_node(self.id).await?)
    }
}

#[derive(clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Remove {
    id: NodeId,
    /// Go on even if some objects cannot be read without it
    #[arg(long)]
    #[serde(default)]
    accept_data_loss: bool,
}

impl Operation for Remove {
    const PATH: &'static str = "node/remove";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        Ok(host.remove_node(self.id, if self.accept_data_loss { DataLoss::Accept } else { DataLoss::Refuse }).await?)
    }
}
