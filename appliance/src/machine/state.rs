//! The state partition: grown and formatted at the first boot, checked and mounted at each.
//!
//! Its name in the partition table says whether it has been made. So a power cut during the first boot starts the
//! work again, and a damaged file system is never taken for an empty partition.

use crate::{
    files,
    layout::Partition,
    tool::{Run, command},
};
use anyhow::{Context, Result, ensure};
use std::{fs, path::Path};

const UNMADE: &str = "ballast-state-unmade";
const MADE: &str = "ballast-state";

pub fn is_made(disk: &str) -> Result<bool> {
    let number = Partition::State.number().to_string();
    Ok(command!("sfdisk", "--part-label", format!("/dev/{disk}"), number).run()? != UNMADE)
}

pub fn make(disk: &str) -> Result<()> {
    let (device, number) = (format!("/dev/{disk}"), Partition::State.number().to_string());
    let sfdisk = || command!("sfdisk", "--no-reread", "--no-tell-kernel");
    sfdisk().args(["--relocate", "gpt-bak-std", &device]).run()?;
    sfdisk().args(["-N", &number, &device]).feed(", +\n")?;
    command!("partx", "--update", "--nr", number, device).run()?;
    make_file_system(&Partition::State.on(disk), MADE)?;
    sfdisk().args(["--part-label", &device, &number, MADE]).run().map(drop)
}

pub fn mount(disk: &str) -> Result<()> {
    check_and_mount(&Partition::State.on(disk), "/state")
}

pub fn make_file_system(device: &Path, label: &str) -> Result<()> {
    command!("mkfs.ext4", "-q", "-F", "-L", label, "-e", "remount-ro", device).run().map(drop)
}

pub fn check_and_mount(device: &Path, point: &str) -> Result<()> {
    let check = command!("e2fsck", "-p", device).output().context("cannot run e2fsck")?;
    // 1 means that it has mended something, such as by replaying the journal.
    let is_sound = matches!(check.status.code(), Some(0 | 1));
    ensure!(is_sound, "{} is damaged: {}", device.display(), String::from_utf8_lossy(&check.stdout).trim());
    command!("mount", "-t", "ext4", "-o", "noatime,nosuid,nodev,noexec", device, point).run().map(drop)
}

/// The journal's directory is named for the machine id, which is new at each boot.
pub fn keep_journal() -> Result<()> {
    let (kept, expected) = ("/state/journal", format!("/var/log/journal/{}", files::read("/etc/machine-id")?));
    fs::create_dir_all(kept)?;
    fs::create_dir_all(&expected)?;
    command!("mount", "--bind", kept, expected).run()?;
    // It has been told once already, when it had nowhere to write.
    command!("systemctl", "kill", "--signal=USR1", "--kill-whom=main", "systemd-journald").run().map(drop)
}
