//! The command line.

use crate::{
    http::Endpoint,
    sign::Payload,
    workload::{Workload, parse_size},
};
use clap::{Args, Parser, value_parser};
use std::{path::PathBuf, time::Duration};

const WORKLOAD_HELP: &str = "\
A workload is OPERATIONS/SIZES/CONNECTIONS[@RATE]:
  OPERATIONS   put, get, head, delete, list or multipart, or a weighted mix: get=70,put=20,delete=10
  SIZES        4KiB; a log-uniform range, 1KiB..1MiB; or a weighted mix: 4KiB=9,1MiB..8MiB=1
  RATE         operations a second, whose latency counts from when each was due. Without it, a closed loop

Workloads with the same SIZES share their objects. The load runs on every CPU that the process may use.

Example:
  ballast-bench run --endpoint http://127.0.0.1:9000 put/4KiB/64 get=9,put=1/4KiB/64@5000 --html report.html";

#[derive(Parser)]
#[command(name = "ballast-bench", version, about = "A load generator for any S3 endpoint")]
pub enum Command {
    /// Run workloads, one after the other, then delete what they wrote
    #[command(after_help = WORKLOAD_HELP)]
    Run(Box<Run>),
    /// Set runs side by side, with each one's ratio to the first
    Compare {
        /// Files from `run --json`
        #[arg(required = true)]
        runs: Vec<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Args)]
pub struct Output {
    /// Write a self-contained report with charts
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
}

#[derive(Args)]
pub struct Run {
    #[arg(default_values = ["put/4KiB/64", "get/4KiB/64", "list/4KiB/4", "put/4MiB/16", "get/4MiB/16"])]
    pub workloads: Vec<Workload>,
    /// Repeat it to spread the connections over the nodes of one store
    #[arg(long = "endpoint", value_name = "URL", env = "AWS_ENDPOINT_URL", required = true)]
    pub endpoints: Vec<Endpoint>,
    #[arg(long, env = "AWS_ACCESS_KEY_ID")]
    pub access_key: String,
    #[arg(long, env = "AWS_SECRET_ACCESS_KEY", hide_env_values = true)]
    pub secret_key: String,
    #[arg(long, env = "AWS_DEFAULT_REGION", default_value = "us-east-1")]
    pub region: String,
    /// Trust these PEM certificates in place of the public authorities
    #[arg(long, value_name = "FILE", env = "AWS_CA_BUNDLE")]
    pub ca_cert: Option<PathBuf>,
    /// Work under a new prefix of this bucket, in place of a new bucket
    #[arg(long)]
    pub bucket: Option<String>,
    /// Work under `ballast-bench-NAME/` in that bucket, and use the objects that a run with --keep left there
    #[arg(long, requires = "bucket", value_parser = parse_name)]
    pub name: Option<String>,
    /// How long each workload runs
    #[arg(long = "seconds", value_name = "SECONDS", default_value = "10", value_parser = parse_seconds)]
    pub duration: Duration,
    /// Run each workload this often, and report the run with the median throughput
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    pub repeat: u32,
    /// Objects that must exist before a workload reads or deletes [default: 2000, or as many as fill 256 MiB]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub objects: Option<u64>,
    /// How request bodies are signed
    #[arg(long, value_enum, default_value_t = Payload::Signed)]
    pub payload: Payload,
    #[arg(long = "part-size", value_name = "SIZE", default_value = "8MiB", value_parser = parse_part_size)]
    pub part_bytes: u64,
    /// Add a header to each new object, such as "x-amz-server-side-encryption: AES256"
    #[arg(long = "put-header", value_name = "HEADER", value_parser = parse_header)]
    pub put_headers: Vec<(String, String)>,
    /// A request that takes longer is an error
    #[arg(long, value_name = "SECONDS", default_value = "120", value_parser = parse_seconds)]
    pub timeout: Duration,
    /// Report the CPU time and memory of this server process and its children; repeatable
    #[arg(long = "pid", value_name = "PID")]
    pub pids: Vec<u32>,
    /// Leave the objects behind
    #[arg(long)]
    pub keep: bool,
    /// The name of this run in reports [default: the first endpoint]
    #[arg(long)]
    pub label: Option<String>,
    /// Write the results for `compare` and other programs
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    #[command(flatten)]
    pub output: Output,
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e6).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give a number from 0.001 to 1000000".into())
}

fn parse_name(text: &str) -> Result<String, String> {
    let is_plain = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if is_plain { Ok(text.into()) } else { Err("use letters, digits and hyphens".into()) }
}

fn parse_part_size(text: &str) -> Result<u64, String> {
    Some(parse_size(text)?).filter(|bytes| *bytes >= 5 << 20).ok_or_else(|| "S3 takes parts of 5MiB or more".into())
}

fn parse_header(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once(':').ok_or("write it as \"name: value\"")?;
    Ok((name.trim().to_ascii_lowercase(), value.split_whitespace().collect::<Vec<_>>().join(" ")))
}
