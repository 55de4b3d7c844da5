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

/// Build the Ballast appliance, and look after a machine that runs it
#[derive(Parser)]
#[command(name = "ballast-appliance", version)]
enum Command {
    /// Write a bootable image, as root on a Debian host
    Build(build::Options),
    /// Check a configuration file, and show what it would do
    Check(config::Check),
    /// On an appliance whose node does not run: write a bundle from standard input into the idle slot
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
    ServeUpgrades,
    Confirm,
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Build(options) => build::run(&options),
        Command::Check(check) => check.run(),
        Command::Stage => {
            upgrade::stage(io::stdin().lock()).map(|release| println!("{release} will be tried at the next boot."))
        }
        Command::Configure { file } => machine::configure(&file),
        Command::Boot(Step::Setup) => machine::setup().inspect_err(machine::console::complain),
        Command::Boot(Step::PrepareNode) => machine::prepare_node(),
        Command::Boot(Step::Watch) => machine::watch(),
        Command::Boot(Step::ServeUpgrades) => upgrade::serve(),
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
