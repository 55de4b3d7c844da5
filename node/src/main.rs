//! The `ballast` binary.

mod admin;
mod config;
mod data_dir;
mod demo;
mod offline;
mod serve;

use clap::Parser;
use std::{
    io::{self, Write},
    process::ExitCode,
};

/// A request makes many small allocations, some of which another thread frees. glibc's allocator is slow at both.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An S3 object store on raw disks
#[derive(Parser)]
#[command(name = "ballast", version)]
enum Command {
    /// Run a node
    #[command(after_help = "Examples:
  ballast serve
  ballast serve --data-dir /var/lib/ballast --disk /dev/nvme1n1 --disk /dev/nvme2n1 --listen 0.0.0.0:9000
  ballast serve --peer-listen 10.0.0.2:9002 --site north --join TOKEN")]
    Serve(Box<config::Config>),
    /// Look after a running cluster
    Admin(Box<admin::Command>),
    /// Inspect, verify or erase a disk that no node has open
    Disk(offline::Command),
    /// Run a cluster of several nodes on this machine, to try things out
    Demo(demo::Command),
}

fn main() -> ExitCode {
    let command = match Command::try_parse() {
        Ok(command) => command,
        Err(error) => return explain_usage(&error),
    };
    let outcome = match command {
        Command::Serve(config) => config.load().and_then(serve::run),
        Command::Admin(command) => command.run(),
        Command::Disk(command) => command.run(),
        Command::Demo(command) => command.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => fail(&format!("{error:#}"), 1),
    }
}

/// Help is printed whole, and a mistake as one line.
fn explain_usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() || error.kind() == clap::error::ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let paragraphs = text.split("\n\n").take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"));
    let parts: Vec<_> = paragraphs.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    fail(&format!("{}; see --help", parts.join("; ").trim_start_matches("error: ")), 2)
}

fn fail(cause: &str, code: u8) -> ExitCode {
    _ = writeln!(io::stderr(), "ballast: {}", admin::output::printable(cause).replace('\n', " "));
    code.into()
}
