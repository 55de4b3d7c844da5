//! Installing from a USB stick onto an internal disk. The stick is only read, so it can install any number of machines.

use super::{
    Boot, Mount, console,
    disks::the_one,
    hardware::{self, Contents, Drive},
};
use crate::{
    config::Config,
    files::{self, PRIVATE},
    layout::{BOOT_LOADER, CONFIG_FILE, Entry, LOADER_SETTINGS, PARTITION_TABLE, Partition},
    tool::{Run, command},
};
use anyhow::{Context, Result, bail};
use std::time::Duration;

#[derive(PartialEq, Eq)]
pub enum Outcome {
    /// The machine is rebooting.
    Installed,
    RunFromBootDisk,
}

/// Installs if this first boot is from USB, where the configuration or else the operator says.
pub fn offer(boot: &Boot, config: &Config) -> Result<Outcome> {
    let (stick, drives): (Vec<_>, Vec<_>) = Drive::all()?.into_iter().partition(|drive| drive.name == boot.disk);
    if config.appliance.run_from_usb || !stick.iter().any(Drive::is_on_usb) {
        return Ok(Outcome::RunFromBootDisk);
    }
    let target = match &config.appliance.install_to {
        Some(pattern) => {
            let target = the_one(pattern.get_ref(), &drives).map_err(|cause| config.mistake(pattern, cause))?;
            if hardware::examine(&[target])? != [Contents::Blank] {
                let cause = format!("{target} is not blank. If Ballast is installed there, take out the stick");
                return Err(config.mistake(pattern, cause));
            }
            target
        }
        None => match ask(&drives)? {
            Some(target) => target,
            None => return Ok(Outcome::RunFromBootDisk),
        },
    };
    console::announce(&format!("Installing on {target}."));
    copy_system(boot, config, target).with_context(|| format!("cannot install on {target}"))?;
    let mut register = command!("efibootmgr", "--create", "--label", "Ballast", "--disk", target.device(), "--loader");
    if let Err(error) = register.arg(format!("/{BOOT_LOADER}").replace('/', "\\")).run() {
        console::announce(&format!("Choose that disk in the firmware's boot order, as {error:#}"));
    }
    console::announce("Installed. The machine reboots, and the stick can be taken out.");
    command!("systemctl", "--no-block", "reboot").run()?;
    Ok(Outcome::Installed)
}

/// `None` if the operator wants to run from the stick.
fn ask(drives: &[Drive]) -> Result<Option<&Drive>> {
    let contents = hardware::examine(&Vec::from_iter(drives))?;
    let mut prompt = String::from("\nThis machine has booted from USB. Its disks:\n");
    for (drive, contents) in drives.iter().zip(&contents) {
        prompt += &match contents {
            Contents::Blank => format!("  {drive} is blank\n"),
            Contents::Ballast => format!("  {drive} holds Ballast's objects\n"),
            Contents::Other(what) => format!("  {drive} {what}\n"),
        };
    }
    prompt +=
        "Type `install DISK` for a blank disk, `erase DISK` to install over what it holds, or `run` to run from USB:";
    let typed = console::typed_lines();
    console::say(&prompt);
    for line in typed {
        let named = |name| drives.iter().zip(&contents).find(|(drive, _)| drive.name == name);
        let target = match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["run"] => return Ok(None),
            ["install", name] => named(name).filter(|(_, contents)| **contents == Contents::Blank),
            ["erase", name] => named(name),
            _ => None,
        };
        match target {
            Some((drive, _)) => return Ok(Some(drive)),
            None => console::say(&format!("Nothing was done.{prompt}")),
        }
    }
    bail!("there is no console to ask where to install: set appliance.install_to")
}

/// The table is written anew, as the target's sectors may be of another size. A stick that has never run as a node
/// has never been upgraded, so it holds just the first entry.
fn copy_system(boot: &Boot, config: &Config, target: &Drive) -> Result<()> {
    command!("sfdisk", "--wipe=always", "--wipe-partitions=always", "--lock", target.device()).feed(PARTITION_TABLE)?;
    hardware::settle(Duration::from_secs(1))?;
    let root = Partition::Root(Entry::FIRST.slot);
    let (from, to) =
        (format!("if={}", root.on(&boot.disk).display()), format!("of={}", root.on(&target.name).display()));
    command!("dd", from, to, "bs=4M", "iflag=direct", "oflag=direct", "conv=fsync,nocreat").run()?;

    // FAT32 needs more clusters than the partition has 4 KiB sectors, so mkfs chooses the kind.
    command!("mkfs.vfat", "-n", "BALLAST-ESP", Partition::Esp.on(&target.name)).run()?;
    let (source, esp) = (Mount::read_only(&Partition::Esp.on(&boot.disk))?, Mount::esp(&target.name)?);
    if !config.text.is_empty() {
        files::write(esp.join(CONFIG_FILE), &config.text, PRIVATE)?;
    }
    // The boot loader goes last: until then the firmware passes the disk over.
    for name in [&*Entry::FIRST.confirmed_path(), LOADER_SETTINGS, BOOT_LOADER] {
        files::write_from(esp.join(name), files::open(source.join(name))?, PRIVATE)?;
    }
    esp.flush()
}
