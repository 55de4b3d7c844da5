//! The `ballast` binary.

mod admin;
mod backup;
mod config;
mod console;
mod data_dir;
mod demo;
mod doctor;
mod metrics;
mod offline;
mod serve;
mod upgrade;

use clap::{CommandFactory, Parser};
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
    /// Check that this machine can run a node, and give the cure for what is wrong
    Doctor(Box<doctor::Command>),
    /// Check a backup, or restore a node from one
    Backup(backup::Command),
    /// Run a cluster of several nodes on this machine, to try things out
    Demo(demo::Command),
    /// Print the script that completes these commands in a shell
    #[command(after_help = "Example:\n  source <(ballast completions bash)")]
    Completions { shell: clap_complete::Shell },
    /// Print the OpenAPI document of the admin API
    Openapi,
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
        Command::Doctor(command) => command.run(),
        Command::Backup(command) => command.run(),
        Command::Demo(command) => command.run(),
        Command::Completions { shell } => print_completions(shell),
        Command::Openapi => admin::output::print(&format!("{:#}", admin::openapi::document())).map_err(Into::into),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => fail(&format!("{error:#}"), 1),
    }
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "ballast", &mut script);
    Ok(io::stdout().write_all(&script)?)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_admin_noun_has_examples_that_parse() {
        let commands = Command::command();
        commands.clone().debug_assert();
        for noun in commands.find_subcommand("admin").unwrap().get_subcommands() {
            let help = noun.get_after_help().map(ToString::to_string).unwrap_or_default().replace("\\\n", "");
            let examples: Vec<_> = help.lines().filter(|line| line.starts_with("  ballast admin ")).collect();
            assert!(!examples.is_empty(), "{} has no example", noun.get_name());
            for example in examples {
                // A shell takes what follows | or <, and a remark follows a wide gap.
                let command = example.split(['|', '<', '>']).next().unwrap().split("     at ").next().unwrap();
                assert_eq!(Command::try_parse_from(command.split_whitespace()).err().map(|it| it.to_string()), None);
            }
        }
    }
}
