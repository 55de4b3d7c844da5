//! The admin API, and `ballast admin`, which calls it.
//!
//! Each file under `nouns/` holds one noun whole: its verbs, its [`Operation`]s and how their replies are shown.

mod api;
mod audit;
mod caller;
mod client;
mod leaving;
pub mod nouns;
pub mod openapi;
mod operation;
pub mod output;
pub mod relay;
mod routes;
mod turns;

pub use api::AdminApi;
pub use caller::{Caller, Callers, Visit};
pub use client::{Session, is_in_the_clear};
pub use operation::{ApiError, Host, Operation, SessionOperation};
pub use routes::{PATH_PREFIX, Routes};
pub use turns::{Turn, Turns};

use crate::config::DEFAULT_DATA_DIR;
use ballast_types::NodeId;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin status
  ballast admin --data-dir /var/lib/ballast disk list
  ballast admin --on-node 3 disk add /dev/nvme3n1
  BALLAST_ADMIN_TOKEN=... ballast admin --endpoint https://node-1:9001 --ca-cert tls-ca.pem status --json")]
pub struct Command {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    noun: nouns::Noun,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Options of every command")]
struct Options {
    /// Find the local node's address and token here
    #[arg(long, global = true, value_name = "DIR", env = "BALLAST_DATA_DIR", default_value = DEFAULT_DATA_DIR)]
    data_dir: PathBuf,
    /// Call this node instead, with the token in BALLAST_ADMIN_TOKEN or --token-file
    #[arg(long, global = true, value_name = "URL")]
    endpoint: Option<String>,
    /// For --endpoint: a copy of the file admin-token in the node's data directory
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For --endpoint: the authority to trust, such as tls-ca.pem from the node's data directory
    #[arg(long, global = true, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Have the node that is called pass the command on to this one
    #[arg(long, global = true, value_name = "ID")]
    on_node: Option<NodeId>,
    /// Print the reply as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Do not ask before a destructive action
    #[arg(long, short, global = true)]
    yes: bool,
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        self.noun.run(&Session::open(&self.options)?)
    }
}
