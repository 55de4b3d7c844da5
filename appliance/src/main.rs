//! `ballast-appliance`: builds the bootable image, and is also the program that runs the machine inside it.

mod build;
mod bundle;
mod config;
mod files;
mod layout;
mod machine;
mod tool;
mod upgrade;

use anyhow::Result;
use clap::Parser;
use std::{io, path::PathBuf, process::ExitCode};

/// Build, set up and upgrade Ballast appliances
#[derive(Parser)]
#[command(name = "ballast-appliance", version)]
enum Command {
    /// Write a bootable image, as root on a Debian host
    Build(build::Options),
    /// Upgrade machines over SSH, one at a time, and stop at the first trouble
    Upgrade(upgrade::Rollout),
    /// On an appliance: print its release, slot and health as JSON
    Status,
    /// On an appliance: write a bundle from standard input into the idle slot, to be tried at the next boot
    Stage,
    /// On an appliance: check a configuration file, and keep it for the next boot
    Configure { file: PathBuf },
    #[command(subcommand, hide = true)]
    Boot(Step),
}

/// What the units in image/etc/systemd/system run.
#[derive(clap::Subcommand)]
enum Step {
    Setup,
    PrepareNode,
    Watch,
    Confirm,
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Build(options) => build::run(&options),
        Command::Upgrade(rollout) => rollout.run(),
        Command::Status => upgrade::Report::gather()?.print(),
        Command::Stage => upgrade::stage(io::stdin().lock()),
        Command::Configure { file } => machine::configure(&file),
        Command::Boot(Step::Setup) => machine::setup().inspect_err(machine::console::complain),
        Command::Boot(Step::PrepareNode) => machine::prepare_node(),
        Command::Boot(Step::Watch) => machine::watch(),
        Command::Boot(Step::Confirm) => upgrade::confirm().inspect_err(machine::console::complain),
    }
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("ballast-appliance: {error:#}");
            ExitCode::FAILURE
        }
    }
}
