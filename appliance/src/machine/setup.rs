//! The first thing that runs at each boot, before the network: configuration, state, host name, network and SSH.

use super::{Boot, console, hardware, install, profile, sources, state};
use crate::{
    config::Config,
    files::{self, PRIVATE, PUBLIC},
    tool::{Run, command},
};
use anyhow::{Context, Result};
use std::{fs, time::Duration};

const KEPT_HOSTNAME: &str = "/state/hostname";
/// image/etc/ssh/sshd_config names these two.
const SSH_KEYS: &str = "/run/ballast/ssh-keys";
const SSH_HOST_KEY: &str = "/state/ssh-host-key";

pub fn setup() -> Result<()> {
    let boot = Boot::current()?;
    console::announce(&format!("\nBallast {} is starting from slot {} of {}.", boot.release, boot.slot, boot.disk));
    let has_run_before = state::is_made(&boot.disk)?;
    if has_run_before {
        state::mount(&boot.disk)?;
    }
    // A first boot that missed its configuration volume would take the wrong disks, so it waits longer.
    hardware::settle(Duration::from_secs(if has_run_before { 2 } else { 5 }))?;
    let chosen = sources::choose(&boot.disk, has_run_before)?;
    if !has_run_before {
        if install::offer(&boot, &chosen.config)? == install::Outcome::Installed {
            return Ok(());
        }
        state::make(&boot.disk).context("cannot make the state partition")?;
        state::mount(&boot.disk)?;
    }
    state::keep_journal()?;
    let config = chosen.adopt()?;
    set_hostname(&config)?;
    set_up_network(&config)?;
    set_up_ssh(&config)
}

fn set_hostname(config: &Config) -> Result<()> {
    if !files::exists(KEPT_HOSTNAME)? {
        files::write(KEPT_HOSTNAME, format!("ballast-{}", files::random_hex(3)), PUBLIC)?;
    }
    let name =
        config.appliance.hostname.as_ref().map_or_else(|| files::read(KEPT_HOSTNAME), |name| Ok(name.0.clone()))?;
    fs::write("/proc/sys/kernel/hostname", name).context("cannot set the host name")
}

fn set_up_network(config: &Config) -> Result<()> {
    for (name, text) in config.network_files() {
        files::write(format!("/run/systemd/network/{name}"), text, PUBLIC)?;
    }
    if !config.appliance.ntp.is_empty() {
        let servers: Vec<_> = config.appliance.ntp.iter().map(|server| &*server.0).collect();
        let settings = format!("[Time]\nNTP={}\nFallbackNTP=\n", servers.join(" "));
        files::write("/run/systemd/timesyncd.conf.d/ballast.conf", settings, PUBLIC)?;
        command!("systemctl", "--no-block", "restart", "systemd-timesyncd").run()?;
    }
    // Only a warning, as a dead card must not take the rest of its bond with it.
    let mut present = Vec::new();
    for name in profile::network_ports()? {
        present.extend([name.clone(), files::read(format!("/sys/class/net/{name}/address"))?]);
    }
    for entry in &config.appliance.network {
        for port in entry.get_ref().ports().iter().filter(|port| !present.contains(&port.0)) {
            let cause = format!("there is no port {}; this machine has {}", port.0, present.join(" "));
            console::announce(&format!("Warning: {}", config.mistake(entry, cause)));
        }
    }
    Ok(())
}

fn set_up_ssh(config: &Config) -> Result<()> {
    if config.appliance.ssh_keys.is_empty() {
        return Ok(());
    }
    if !files::exists(SSH_HOST_KEY)? {
        let draft = "/run/ballast/new-host-key";
        command!("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", draft).run()?;
        files::write_from(SSH_HOST_KEY, files::open(draft)?, PRIVATE)?;
        files::remove(draft)?;
    }
    let public = command!("ssh-keygen", "-y", "-f", SSH_HOST_KEY).run()?;
    console::announce(&format!("SSH host key: {public}"));
    files::write(
        SSH_KEYS,
        String::from_iter(config.appliance.ssh_keys.iter().map(|key| format!("{}\n", key.0))),
        PRIVATE,
    )
}
