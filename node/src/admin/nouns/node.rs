//! `ballast admin node`.

use super::{join_token::CreateToken, status::GetStatus};
use crate::admin::{
    Routes, Session,
    leaving::{self, state_cell},
    output::Table,
};
use ballast_cluster::NodeStatus;
use ballast_types::NodeId;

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
    #[command(flatten)]
    Leave(leaving::Verb<NodeId>),
    /// Print a token with which a node that has lost its data directory comes back, with its old disks
    Rebuild { id: NodeId },
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::List => session.show(&session.call(&GetStatus {})?.nodes, |nodes| table(nodes)),
            Verb::Leave(verb) => verb.run(session),
            Verb::Rebuild { id } => {
                session.run(&CreateToken { rebuild: Some(id), ..CreateToken::default() }, |made| made.token.clone())
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    leaving::routes::<NodeId>(routes);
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
