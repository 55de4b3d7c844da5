//! `ballast admin status`.

use super::{disk, node};
use crate::admin::{ApiError, Host, Operation, Routes, Session, output::size};
use ballast_cluster::{Health, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Show the cluster's health, nodes and disks
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin status
  ballast admin status --json | jq -r .health")]
pub struct Command {}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        session.run(&GetStatus {}, describe)
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<GetStatus>();
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetStatus {}

impl Operation for GetStatus {
    const PATH: &'static str = "status";
    const READ_ONLY: bool = true;
    type Reply = Status;

    async fn run(self, host: &Host) -> Result<Status, ApiError> {
        Ok(host.status().await)
    }
}

fn describe(status: &Status) -> String {
    let health = match status.health {
        Health::Ok => "ok",
        Health::Degraded => "degraded",
        Health::Unavailable => "unavailable",
    };
    let sum = |bytes: fn(&ballast_cluster::DiskStatus) -> u64| {
        size(status.disks.iter().map(bytes).fold(0, u64::saturating_add))
    };
    let mut lines = vec![format!("Health      {health}")];
    lines.extend(status.problems.iter().map(|problem| format!("            {problem}")));
    lines.push(format!("Cluster     {}, as node {} sees it", status.cluster, status.node));
    lines.push(format!("Protection  {}", status.protection));
    lines.push(format!("Raw space   {} used of {}", sum(|disk| disk.used_bytes), sum(|disk| disk.capacity_bytes)));
    lines.push(format!("To repair   {}", status.repair_backlog));
    lines.extend(status.warnings.iter().map(|warning| format!("Warning     {warning}")));
    format!("{}\n\n{}\n{}", lines.join("\n"), node::table(&status.nodes), disk::table(&status.disks))
}
