//! `ballast admin traffic`.

use crate::admin::{ApiError, Host, Operation, Routes, Session, output::size};
use ballast_s3::Traffic;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Show how much S3 traffic this node has served since it started
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[command(after_help = "Examples:
  ballast admin traffic
  ballast admin traffic --json | jq .requests")]
pub struct Command {}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        session.run(&self, |totals| {
            let Totals { requests, errors, .. } = totals;
            let (received, sent) = (size(totals.received_bytes), size(totals.sent_bytes));
            format!("Requests  {requests}\nFailed    {errors}\nReceived  {received}\nSent      {sent}")
        })
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Command>();
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Totals {
    requests: u64,
    /// Those that were answered with a 5xx status.
    errors: u64,
    received_bytes: u64,
    sent_bytes: u64,
    latency: Vec<LatencyBucket>,
}

/// How many responses began within this time.
#[derive(Serialize, Deserialize, JsonSchema)]
struct LatencyBucket {
    le_seconds: f64,
    count: u64,
}

impl Operation for Command {
    const PATH: &'static str = "traffic";
    const READ_ONLY: bool = true;
    type Reply = Totals;

    async fn run(self, host: &Host) -> Result<Totals, ApiError> {
        let cores = host.node.on_each_core(async |_| Traffic::of_this_core()).await;
        let total = cores.into_iter().sum::<Traffic>().total();
        let bucket =
            |(bound, count): (std::time::Duration, u64)| LatencyBucket { le_seconds: bound.as_secs_f64(), count };
        Ok(Totals {
            requests: total.latency.count(),
            errors: total.server_errors(),
            received_bytes: total.received_bytes,
            sent_bytes: total.sent_bytes,
            latency: total.latency.buckets().map(bucket).collect(),
        })
    }
}
