//! `ballast admin replication`.

use crate::admin::{
    ApiError, Host, Operation, Routes, Session,
    output::{Table, size},
};
use ballast_catalog::{Bucket, BucketSetting, CrossGrid, RemoteBucket, Snapshot};
use ballast_grid::{Channel, Queue};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, sync::Arc};

const MAX_FAILURES_LISTED: usize = 1000;

/// Replicate buckets to another cluster, and watch that and CloudMirror
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin replication accept photos ACCESS_KEY     at the destination
  ballast admin replication link photos dr-site          at the source
  ballast admin replication status
  ballast admin replication retry photos")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Show each replicating bucket, with its backlog and lag
    Status,
    /// Send a bucket's new versions to another cluster
    Link(Link),
    /// Stop sending, and forget what is still queued
    Unlink(Unlink),
    /// Let one access key write another cluster's versions into a bucket
    Accept { bucket: String, access_key: String },
    /// Take no more replicas into a bucket
    Refuse { bucket: String },
    /// List the first 1,000 versions that the far end refused
    Failures(Failures),
    /// Queue a bucket's failed versions again
    Retry(Retry),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Status => session.run(&Status {}, |flows| status_table(flows)),
            Verb::Link(link) => session.run(&link, |()| "New versions will be replicated.\n"),
            Verb::Unlink(unlink) => {
                session.confirm("Versions that are still queued will never be replicated.")?;
                session.run(&unlink, |()| "The bucket no longer replicates.\n")
            }
            Verb::Accept { bucket, access_key } => {
                session.run(&Accept { bucket, access_key: Some(access_key) }, |()| "The bucket takes replicas.\n")
            }
            Verb::Refuse { bucket } => {
                session.run(&Accept { bucket, access_key: None }, |()| "The bucket takes no replicas.\n")
            }
            Verb::Failures(failures) => session.run(&failures, |failures| {
                let row = |failure: &Failure| {
                    [&failure.kind, &failure.key, &failure.version_id, &failure.problem].map(Into::into)
                };
                Table::new(["KIND", "KEY", "VERSION", "PROBLEM"], failures.iter().map(row))
            }),
            Verb::Retry(retry) => session.run(&retry, |reply| format!("Queued {} again.\n", reply.retried)),
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Status>().add::<Link>().add::<Unlink>().add::<Accept>().add::<Failures>().add::<Retry>();
}

fn kind_name(channel: Channel) -> String {
    if channel == Channel::CrossGrid { "cross-grid" } else { "mirror" }.into()
}

async fn find_bucket(host: &Host, name: &str) -> Result<(Arc<Snapshot>, Arc<Bucket>), ApiError> {
    let catalog = host.catalog.current().await?;
    let bucket =
        catalog.bucket(name).ok_or_else(|| ApiError::NotFound(format!("there is no bucket {name:?}")))?.clone();
    Ok((catalog, bucket))
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Status {}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Flow {
    bucket: String,
    kind: String,
    /// Each as `ENDPOINT/BUCKET`.
    destinations: BTreeSet<String>,
    waiting: u64,
    waiting_bytes: u64,
    /// The age of the oldest version that waits.
    lag_seconds: u64,
    failed: u64,
    latest_problem: Option<String>,
}

fn status_table(flows: &[Flow]) -> Table<7> {
    let row = |flow: &Flow| {
        [
            flow.bucket.clone(),
            flow.kind.clone(),
            flow.destinations.iter().cloned().collect::<Vec<_>>().join(", "),
            format!("{} ({})", flow.waiting, size(flow.waiting_bytes)),
            format!("{} s", flow.lag_seconds),
            flow.failed.to_string(),
            flow.latest_problem.clone().unwrap_or_default(),
        ]
    };
    Table::new(["BUCKET", "KIND", "TO", "WAITING", "LAG", "FAILED", "LATEST PROBLEM"], flows.iter().map(row))
}

impl Operation for Status {
    const PATH: &'static str = "replication/status";
    const READ_ONLY: bool = true;
    type Reply = Vec<Flow>;

    async fn run(self, host: &Host) -> Result<Self::Reply, ApiError> {
        let (catalog, mut flows) = (host.catalog.current().await?, Vec::new());
        for bucket in catalog.buckets() {
            for channel in Channel::ALL.into_iter().filter(|channel| channel.is_used_by(bucket)) {
                flows.push(flow(host, &catalog, bucket, channel).await?);
            }
        }
        Ok(flows)
    }
}

async fn flow(host: &Host, catalog: &Snapshot, bucket: &Bucket, channel: Channel) -> Result<Flow, ApiError> {
    let waiting = host.grid.replication_backlog(bucket.id, channel, Queue::Waiting).await?;
    let failed = host.grid.replication_backlog(bucket.id, channel, Queue::Failed).await?;
    let show = |to: &RemoteBucket| Some(format!("{}/{}", catalog.endpoint(to.endpoint)?.name, to.name));
    let destinations = match channel {
        Channel::CrossGrid => bucket.replication.cross_grid.iter().filter_map(|link| show(&link.destination)).collect(),
        Channel::Mirror => bucket.replication.mirror_destinations().filter_map(show).collect(),
    };
    Ok(Flow {
        bucket: bucket.name.clone(),
        kind: kind_name(channel),
        destinations,
        waiting: waiting.tasks,
        waiting_bytes: waiting.bytes,
        lag_seconds: waiting.oldest.map_or(0, |oldest| ballast_io::wall_clock().since(oldest).as_secs()),
        failed: failed.tasks,
        latest_problem: waiting.latest_problem.max(failed.latest_problem).map(|(_, problem)| problem),
    })
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Link {
    bucket: String,
    /// A federation endpoint of the bucket's tenant
    #[arg(id = "endpoint_name", value_name = "ENDPOINT")]
    endpoint: String,
    /// The bucket's name at the far end, if it is not the same
    #[arg(long)]
    remote_bucket: Option<String>,
    /// Send delete markers too
    #[arg(long)]
    #[serde(default)]
    delete_markers: bool,
}

impl Operation for Link {
    const PATH: &'static str = "replication/link";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        let (catalog, bucket) = find_bucket(host, &self.bucket).await?;
        let missing = || ApiError::NotFound(format!("there is no endpoint {:?}", self.endpoint));
        let endpoint = catalog.endpoint_named(&self.endpoint).ok_or_else(missing)?.id;
        let destination = RemoteBucket { endpoint, name: self.remote_bucket.unwrap_or(self.bucket) };
        let link = CrossGrid { destination, sends_markers: self.delete_markers };
        Ok(host.grid.reconfigure_bucket(&bucket, BucketSetting::CrossGrid(Some(link))).await?)
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Unlink {
    bucket: String,
}

impl Operation for Unlink {
    const PATH: &'static str = "replication/unlink";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        let (_, bucket) = find_bucket(host, &self.bucket).await?;
        Ok(host.grid.reconfigure_bucket(&bucket, BucketSetting::CrossGrid(None)).await?)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Accept {
    bucket: String,
    /// With none, the bucket takes no replicas.
    access_key: Option<String>,
}

impl Operation for Accept {
    const PATH: &'static str = "replication/accept";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        let (catalog, bucket) = find_bucket(host, &self.bucket).await?;
        if self.access_key.as_ref().is_some_and(|id| catalog.access_key(id).is_none()) {
            return Err(ApiError::NotFound("this cluster has no such access key".into()));
        }
        Ok(host.grid.reconfigure_bucket(&bucket, BucketSetting::ReplicaKey(self.access_key)).await?)
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Failures {
    bucket: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Failure {
    kind: String,
    key: String,
    version_id: String,
    problem: String,
}

impl Operation for Failures {
    const PATH: &'static str = "replication/failures";
    const READ_ONLY: bool = true;
    type Reply = Vec<Failure>;

    async fn run(self, host: &Host) -> Result<Self::Reply, ApiError> {
        let ((_, bucket), mut failures) = (find_bucket(host, &self.bucket).await?, Vec::new());
        for channel in Channel::ALL {
            let found =
                host.grid.replication_failures(bucket.id, channel, MAX_FAILURES_LISTED - failures.len()).await?;
            failures.extend(found.into_iter().map(|(row, task)| Failure {
                kind: kind_name(channel),
                key: row.key().into(),
                version_id: task.version.id().to_string(),
                problem: task.problem.map(|(_, problem)| problem).unwrap_or_default(),
            }));
        }
        Ok(failures)
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Retry {
    bucket: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Retried {
    retried: u64,
}

impl Operation for Retry {
    const PATH: &'static str = "replication/retry";
    type Reply = Retried;

    async fn run(self, host: &Host) -> Result<Retried, ApiError> {
        let ((_, bucket), mut retried) = (find_bucket(host, &self.bucket).await?, 0);
        for channel in Channel::ALL {
            retried += host.grid.retry_replication(bucket.id, channel).await?;
        }
        Ok(Retried { retried })
    }
}
