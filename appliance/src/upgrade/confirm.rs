//! Judging the first boot of a new release. The boot loader has used up its one try already, so any reboot before it
//! is confirmed, whatever the cause, starts the old release.

use super::{DISKS_BEFORE, FAILURE, TRIAL, entry_files};
use crate::{
    files::{self, PRIVATE},
    machine::{
        Boot, Mount, console, current_config,
        node::{self, Status},
    },
};
use anyhow::{Context, Result, bail, ensure};
use std::{
    fs, thread,
    time::{Duration, Instant},
};

const POLL: Duration = Duration::from_secs(2);
/// A node that serves for a moment and then crashes is not healthy.
const STEADY_FOR: Duration = Duration::from_secs(20);

/// On an error, the unit reboots the machine.
pub fn confirm() -> Result<()> {
    let boot = Boot::current()?;
    if let Err(cause) = wait_until_healthy() {
        let failure = format!("{} did not become healthy: {cause:#}", boot.release);
        // The state partition may be what failed.
        _ = files::write(FAILURE, &failure, PRIVATE);
        bail!("{failure}. Falling back to slot {}.", boot.slot.other());
    }
    let esp = Mount::esp(&boot.disk)?;
    let mut entries = entry_files(&esp)?.into_iter().filter_map(|(path, entry)| Some((path, entry?)));
    let (path, entry) = entries.find(|(_, entry)| entry.slot == boot.slot).context("this slot has no boot entry")?;
    fs::rename(path, esp.join(entry.confirmed_path())).context("cannot confirm the boot entry")?;
    esp.flush()?;
    drop(esp);
    files::remove(TRIAL)?;
    console::announce(&format!("The upgrade to {} is confirmed.", boot.release));
    Ok(())
}

fn wait_until_healthy() -> Result<()> {
    let limit = current_config().context("the machine was not set up")?.appliance.upgrade.confirm_within();
    let disks_before = files::read_if_there(DISKS_BEFORE)?.and_then(|count| count.parse().ok()).unwrap_or(0);
    let (started, mut healthy_since) = (Instant::now(), None);
    loop {
        match check(disks_before) {
            Ok(()) if healthy_since.get_or_insert_with(Instant::now).elapsed() >= STEADY_FOR => return Ok(()),
            Ok(()) => {}
            Err(cause) if started.elapsed() >= limit => return Err(cause),
            Err(_) => healthy_since = None,
        }
        thread::sleep(POLL);
    }
}

/// Trouble on other nodes is not held against this release, as long as this node can serve.
fn check(disks_before: usize) -> Result<()> {
    let status = Status::ask().map_err(|error| node::last_complaint().map_or(error, anyhow::Error::msg))?;
    ensure!(status.is_serving(), "{}", status.problems.join("; "));
    ensure!(status.own_disks_up() >= disks_before, "{} of its {disks_before} disks are up", status.own_disks_up());
    Ok(())
}
