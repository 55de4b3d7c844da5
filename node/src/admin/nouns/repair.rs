//! `ballast admin repair`.

use crate::admin::{
    ApiError, Host, Operation, Routes, Session,
    output::{Table, size},
};
use ballast_grid::{Casualty, UpkeepStatus};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const USUAL_LIMIT: u16 = 1000;

/// Show what awaits repair, and the objects that cannot be mended
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin repair status
  ballast admin repair list --json

Repair runs by itself. `ballast admin settings set repair_mib_per_second N` changes its speed.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Show how much is left to repair, move and rebalance
    Status,
    /// List the objects that are damaged beyond repair, or have too many shards on disks that are down
    List(List),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Status => session.run(&GetUpkeep {}, describe),
            Verb::List(list) => session.run(&list, |casualties| table(casualties)),
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<GetUpkeep>().add::<List>();
}

fn describe(status: &UpkeepStatus) -> String {
    let mut lines = vec![
        format!("Out of place  {} segments", status.out_of_place),
        format!("Queued        {} segments: {} being mended, {} stuck", status.queued, status.mending, status.stuck),
        format!("To rebalance  {}", size(status.bytes_to_rebalance)),
    ];
    lines.extend(status.obstacle.iter().map(|obstacle| format!("Held up by    {obstacle}")));
    lines.join("\n")
}

pub fn table(casualties: &[Casualty]) -> String {
    let row = |casualty: &Casualty| [casualty.bucket.clone(), casualty.key.clone(), casualty.cause.clone()];
    match casualties {
        [] => "No object is known to be beyond repair.".into(),
        _ => Table::new(["BUCKET", "KEY", "CAUSE"], casualties.iter().map(row)).to_string(),
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetUpkeep {}

impl Operation for GetUpkeep {
    const PATH: &'static str = "repair/status";
    const READ_ONLY: bool = true;
    type Reply = UpkeepStatus;

    async fn run(self, host: &Host) -> Result<UpkeepStatus, ApiError> {
        Ok(host.grid.upkeep_status().await?)
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct List {
    /// The most objects to list
    #[arg(long, default_value_t = USUAL_LIMIT)]
    limit: u16,
}

impl Default for List {
    fn default() -> Self {
        Self { limit: USUAL_LIMIT }
    }
}

impl Operation for List {
    const PATH: &'static str = "repair/list";
    const READ_ONLY: bool = true;
    type Reply = Vec<Casualty>;

    async fn run(self, host: &Host) -> Result<Vec<Casualty>, ApiError> {
        Ok(host.grid.casualties(self.limit.into()).await?)
    }
}
