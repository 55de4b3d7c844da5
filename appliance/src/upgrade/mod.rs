//! Upgrades. [`stage`] fills the idle slot and gives it one try; [`confirm`] keeps it if the node comes back healthy;
//! a [`Rollout`] takes a list of machines through both.

mod confirm;
mod rollout;
mod stage;

pub use confirm::confirm;
pub use rollout::Rollout;
pub use stage::stage;

use crate::{
    bundle::Release,
    files,
    layout::{ENTRY_DIRECTORY, Entry, Slot},
    machine::{Boot, Mount, node::Status},
};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// The initramfs makes it when the boot is an entry's one try.
const TRIAL: &str = "/run/ballast/trial";
/// How many of the node's disks were up when the upgrade was staged.
const DISKS_BEFORE: &str = "/state/upgrade-disks";
/// Why the last upgrade was given up, if it lived to say.
const FAILURE: &str = "/state/upgrade-failure";

/// What `ballast-appliance status` prints. A rollout reads it from other releases, so fields may only be added.
#[derive(Serialize, Deserialize)]
pub struct Report {
    release: Release,
    slot: Slot,
    boot_id: String,
    confirmed: bool,
    /// The cluster's, as this node sees it.
    health: String,
    problems: Vec<String>,
    upgrade_failure: Option<String>,
}

impl Report {
    pub fn gather() -> Result<Self> {
        let Boot { release, slot, .. } = Boot::current()?;
        let (health, problems) = match Status::ask() {
            Ok(status) => (status.health, status.problems),
            Err(error) => ("unavailable".into(), vec![format!("{error:#}")]),
        };
        let (boot_id, confirmed) = (files::read("/proc/sys/kernel/random/boot_id")?, !files::exists(TRIAL)?);
        Ok(Self {
            release,
            slot,
            boot_id,
            confirmed,
            health,
            problems,
            upgrade_failure: files::read_if_there(FAILURE)?,
        })
    }

    pub fn print(&self) -> Result<()> {
        println!("{}", serde_json::to_string_pretty(self)?);
        Ok(())
    }
}

/// Each file among the boot entries, and the entry that it is, unless it is a leftover.
fn entry_files(esp: &Mount) -> Result<Vec<(PathBuf, Option<Entry>)>> {
    let directory = esp.join(ENTRY_DIRECTORY);
    Ok(files::names_in(&directory)?.iter().map(|name| (directory.join(name), Entry::named(name))).collect())
}
