//! Upgrading this machine. [`stage`] fills the idle slot and gives it one try, and [`confirm`] keeps it if the node
//! comes back healthy. The nodes take a cluster through that in turn, each by way of [`serve`].

mod confirm;
mod service;
mod stage;

pub use confirm::confirm;
pub use service::serve;
pub use stage::stage;

use crate::{
    files,
    layout::{ENTRY_DIRECTORY, Entry, Slot},
    machine::{Boot, Mount},
};
use anyhow::Result;
use serde::Serialize;
use std::path::PathBuf;

/// The initramfs makes it when the boot is an entry's one try.
const TRIAL: &str = "/run/ballast/trial";
/// The release that the next boot will try.
const STAGED: &str = "/run/ballast/staged";
/// How many of the node's disks were up when the upgrade was staged.
const DISKS_BEFORE: &str = "/state/upgrade-disks";
/// Why the last upgrade was given up, if it lived to say.
const FAILURE: &str = "/state/upgrade-failure";

#[derive(Serialize)]
struct Report {
    release: String,
    slot: Slot,
    boot_id: String,
    confirmed: bool,
    staged: Option<String>,
    failure: Option<String>,
}

impl Report {
    fn gather() -> Result<Self> {
        let Boot { release, slot, .. } = Boot::current()?;
        Ok(Self {
            release: release.to_string(),
            slot,
            boot_id: files::read("/proc/sys/kernel/random/boot_id")?,
            confirmed: !files::exists(TRIAL)?,
            staged: files::read_if_there(STAGED)?,
            failure: files::read_if_there(FAILURE)?,
        })
    }
}

/// Each file among the boot entries, and the entry that it is, unless it is a leftover.
fn entry_files(esp: &Mount) -> Result<Vec<(PathBuf, Option<Entry>)>> {
    let directory = esp.join(ENTRY_DIRECTORY);
    Ok(files::names_in(&directory)?.iter().map(|name| (directory.join(name), Entry::named(name))).collect())
}
