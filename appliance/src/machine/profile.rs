//! Applying a hardware profile from image/profiles. A device may refuse a setting, which is logged and passed over.

use super::hardware::Drive;
use crate::{
    config::{Config, ProfileName},
    files,
    tool::{Run, command},
};
use anyhow::{Context, Result};
use serde::Deserialize;
use std::{collections::BTreeMap, fs, num::NonZeroUsize, thread};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    /// For the node: bytes, or "unlimited".
    pub memlock: String,
    spread_network_interrupts: bool,
    /// Settings of `ethtool --coalesce`.
    interrupt_coalescing: BTreeMap<String, String>,
    /// Files under /sys/block/DISK/queue.
    disk_queue: BTreeMap<String, String>,
    sysctl: BTreeMap<String, String>,
}

impl Profile {
    pub fn choose(config: &Config, drives: &[Drive]) -> Result<Self> {
        let name = config.appliance.profile.unwrap_or_else(|| detect(drives));
        let path = format!("/opt/ballast/profiles/{name}.toml");
        toml::from_str(&files::read(&path)?).with_context(|| format!("cannot read {path}"))
    }

    pub fn tune_disk(&self, drive: &Drive) {
        // A new scheduler resets the queue's other settings.
        let (first, rest): (Vec<_>, Vec<_>) = self.disk_queue.iter().partition(|(name, _)| *name == "scheduler");
        for (name, value) in first.into_iter().chain(rest) {
            set(&format!("/sys/block/{}/queue/{name}", drive.name), value);
        }
    }

    pub fn tune_network(&self) -> Result<()> {
        for (name, value) in &self.sysctl {
            set(&format!("/proc/sys/{}", name.replace('.', "/")), value);
        }
        let mut cpus = (0..thread::available_parallelism().map_or(1, NonZeroUsize::get)).cycle();
        for port in network_ports()? {
            for (name, value) in &self.interrupt_coalescing {
                if let Err(error) = command!("ethtool", "--coalesce", port, name, value).run() {
                    eprintln!("{port} keeps its {name}: {error:#}");
                }
            }
            if self.spread_network_interrupts {
                for (interrupt, cpu) in
                    files::names_in(format!("/sys/class/net/{port}/device/msi_irqs"))?.iter().zip(&mut cpus)
                {
                    set(&format!("/proc/irq/{interrupt}/smp_affinity_list"), &cpu.to_string());
                }
            }
        }
        Ok(())
    }
}

/// The interfaces that are hardware.
pub fn network_ports() -> Result<Vec<String>> {
    let mut names = files::names_in("/sys/class/net")?;
    names.retain(|name| fs::exists(format!("/sys/class/net/{name}/device")).is_ok_and(|exists| exists));
    Ok(names)
}

fn detect(drives: &[Drive]) -> ProfileName {
    let bytes = |rotating| drives.iter().filter(|drive| drive.rota == rotating).map(|drive| drive.size).sum::<u64>();
    if command!("systemd-detect-virt", "--vm").run().is_ok() {
        ProfileName::Vm
    } else if bytes(true) > bytes(false) {
        ProfileName::Hdd
    } else {
        ProfileName::Nvme
    }
}

fn set(path: &str, value: &str) {
    if let Err(error) = fs::write(path, value) {
        eprintln!("{path} does not take {value}: {error}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_profile_can_be_read() {
        for name in [ProfileName::Nvme, ProfileName::Hdd, ProfileName::Vm] {
            let text = files::read(format!("{}/../image/profiles/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap();
            let profile: Profile = toml::from_str(&text).unwrap();
            assert!(profile.memlock == "unlimited" || profile.memlock.parse::<u64>().is_ok());
        }
    }
}
