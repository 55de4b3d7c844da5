//! `ballast admin recover`.

use crate::admin::{ApiError, Host, Operation, Routes, Session, output::Table};
use ballast_cluster::{Recovery, RescuedRange};
use ballast_types::NodeId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Go on without nodes that are lost for good, and took a majority with them
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin recover --lost-site north --dry-run
  ballast admin recover --lost-node 1 --lost-node 2

It says what may be lost before it asks. The lost nodes must be switched off: if they still serve clients, the two
halves take different writes.")]
pub struct Command {
    #[command(flatten)]
    plan: Plan,
    /// Only say what would happen
    #[arg(long)]
    dry_run: bool,
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        let plan = session.call(&self.plan)?;
        if self.dry_run {
            return session.show(&plan, describe);
        }
        let nodes: Vec<_> = plan.lost_nodes.iter().map(NodeId::to_string).collect();
        session.confirm(&format!(
            "{}\nThese nodes will be shut out for good: {}.",
            describe(&plan),
            nodes.join(", ")
        ))?;
        session.run(&Recover { lost_nodes: plan.lost_nodes }, |done| {
            format!("{}\nRecovered. `ballast admin status` shows the repair.", describe(done))
        })
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Plan>().add::<Recover>();
}

fn describe(recovery: &Recovery) -> String {
    let row = |range: &RescuedRange| {
        let loss = match (range.may_lose_writes, &range.safe_until) {
            (false, _) => "nothing".into(),
            (true, Some(time)) => format!("writes and deletes after {time}"),
            (true, None) => "the latest writes and deletes".into(),
        };
        [range.keys.clone(), range.survivor.to_string(), loss]
    };
    let mut text = match recovery.ranges.is_empty() {
        true => "No metadata range has lost its majority.\n".into(),
        false => {
            Table::new(["METADATA OF", "GOES ON FROM NODE", "MAY BE LOST"], recovery.ranges.iter().map(row)).to_string()
        }
    };
    text.extend(recovery.lost_keys.iter().map(|keys| format!("No replica is left of {keys}.\n")));
    text + "Objects with too few shards on the other nodes stay unreadable, unless the lost disks come back."
}

/// Say what a recovery would do, and change nothing
#[derive(Default, clap::Args, Serialize, Deserialize, JsonSchema)]
#[group(required = true, multiple = true)]
#[serde(default, deny_unknown_fields)]
struct Plan {
    /// Repeatable
    #[arg(long = "lost-node", value_name = "ID")]
    lost_nodes: Vec<NodeId>,
    /// Every node of this site. Repeatable
    #[arg(long = "lost-site", value_name = "NAME")]
    lost_sites: Vec<String>,
}

impl Operation for Plan {
    const PATH: &'static str = "recover/plan";
    const READ_ONLY: bool = true;
    type Reply = Recovery;

    async fn run(self, host: &Host) -> Result<Recovery, ApiError> {
        Ok(host.plan_recovery(&self.lost_nodes, &self.lost_sites).await?)
    }
}

/// Shut these nodes out for good, and go on without them
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Recover {
    lost_nodes: Vec<NodeId>,
}

impl Operation for Recover {
    const PATH: &'static str = "recover/run";
    type Reply = Recovery;

    async fn run(self, host: &Host) -> Result<Recovery, ApiError> {
        Ok(host.recover(&self.lost_nodes).await?)
    }
}
