//! Where the configuration comes from. The first that exists wins: the hypervisor, a labelled volume, the copy kept
//! on the state partition, and the file on the boot disk's EFI system partition.

use super::{Mount, console, node};
use crate::{
    config::Config,
    files::{self, PRIVATE},
    layout::{CONFIG_FILE, Partition},
    tool::{Run, command},
};
use anyhow::{Result, bail};
use std::path::Path;

/// systemd puts it there, from SMBIOS or QEMU's fw_cfg.
const FROM_HYPERVISOR: &str = "/run/credentials/@system/ballast.toml";
const VOLUME_LABEL: &str = "BALLASTCONF";
const KEPT: &str = "/state/ballast.toml";
/// The configuration of this boot, which the node reads too.
pub const CURRENT: &str = "/run/ballast/ballast.toml";
const CURRENT_ORIGIN: &str = "/run/ballast/origin";
/// The mistake in a newer configuration, when this boot runs on an older one.
const REFUSAL: &str = "/run/ballast/refusal";

pub struct Chosen {
    pub config: Config,
    /// Whether its source may be gone at the next boot.
    is_from_outside: bool,
}

/// A mistake stops a new machine. One that has run before goes on as it was, and formats nothing during this boot.
pub fn choose(boot_disk: &str, has_run_before: bool) -> Result<Chosen> {
    match from_outside().and_then(|config| config.map(checked).transpose()) {
        Ok(Some(config)) => return Ok(Chosen { config, is_from_outside: true }),
        Ok(None) => {}
        Err(mistake) if has_run_before => {
            console::announce(&format!("The new configuration is refused: {mistake:#}"));
            files::write(REFUSAL, format!("{mistake:#}"), PRIVATE)?;
        }
        Err(mistake) => return Err(mistake),
    }
    Ok(Chosen { config: from_boot_disk(boot_disk)?, is_from_outside: false })
}

fn from_outside() -> Result<Option<Config>> {
    if files::exists(FROM_HYPERVISOR)? {
        return Config::read(Path::new(FROM_HYPERVISOR), "ballast.toml from the hypervisor").map(Some);
    }
    let devices = command!("lsblk", "--raw", "--noheadings", "--output", "PATH,LABEL").run()?;
    let labelled = devices.lines().filter_map(|line| line.strip_suffix(VOLUME_LABEL)?.strip_suffix(' '));
    match labelled.collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [device] => {
            let volume = Mount::read_only(Path::new(device))?;
            Config::read(&volume.join(CONFIG_FILE), &format!("ballast.toml on {VOLUME_LABEL}")).map(Some)
        }
        _ => bail!("more than one volume is labelled {VOLUME_LABEL}: take out all but one"),
    }
}

fn from_boot_disk(boot_disk: &str) -> Result<Config> {
    // The node is not asked about the kept copy: if a new release refuses it, SSH must still come up.
    if files::exists(KEPT)? {
        return Config::read(Path::new(KEPT), KEPT);
    }
    let esp = Mount::read_only(&Partition::Esp.on(boot_disk))?;
    match files::exists(esp.join(CONFIG_FILE))? {
        true => Config::read(&esp.join(CONFIG_FILE), "ballast.toml on the boot disk").and_then(checked),
        false => Config::parse(b"", "the default configuration"),
    }
}

fn checked(config: Config) -> Result<Config> {
    config.check_with_node(Path::new(node::BINARY)).map(|()| config)
}

impl Chosen {
    /// Makes it this boot's, and keeps it for later ones. The state partition must be mounted.
    pub fn adopt(self) -> Result<Config> {
        if self.is_from_outside {
            files::write(KEPT, &self.config.text, PRIVATE)?;
        }
        node::write_for_node(CURRENT, &self.config.text)?;
        files::write(CURRENT_ORIGIN, &self.config.origin, PRIVATE)?;
        Ok(self.config)
    }
}

pub fn current_config() -> Result<Config> {
    Config::read(Path::new(CURRENT), &files::read(CURRENT_ORIGIN)?)
}

pub fn refusal() -> Result<Option<String>> {
    files::read_if_there(REFUSAL)
}

/// `ballast-appliance configure`.
pub fn configure(path: &Path) -> Result<()> {
    super::Boot::current()?;
    let config = Config::read_checked(path, Path::new(node::BINARY))?;
    files::write(KEPT, config.text, PRIVATE)?;
    println!("It applies from the next boot, unless the hypervisor or a {VOLUME_LABEL} volume gives another.");
    Ok(())
}
