//! The `ballast` service, seen from the machine: what it is started with, and what it says of itself.

use super::{
    disks::{self, Blanks, Scope},
    hardware::Drive,
    mirror,
    profile::Profile,
    sources,
};
use crate::{
    config::Config,
    files::{self, PRIVATE},
    tool::{Run, command},
};
use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use std::{
    fs,
    os::unix::fs::{PermissionsExt, chown},
    process::Command,
    time::Duration,
};

pub const BINARY: &str = "/opt/ballast/ballast";
pub const DATA_DIR: &str = "/state/node";
/// image/finish-root makes the user.
pub const USER_ID: u32 = 900;
/// Written once the node has served and the console has shown its keys. It moves with the metadata.
pub const ESTABLISHED: &str = "/state/node/appliance-established";
pub const UPGRADE_SOCKET: &str = "/run/ballast/upgrade.socket";
pub const ADMIN_TIMEOUT: Duration = Duration::from_secs(120);
const ENVIRONMENT: &str = "/run/ballast/node.env";
/// The node's setting, and where the appliance has it listen unless the configuration says otherwise.
const LISTENERS: [(&str, u16); 4] =
    [("listen", 9000), ("tls_listen", 9443), ("admin_listen", 9001), ("peer_listen", 9002)];

/// Runs as root before each start of the node.
pub fn prepare_node() -> Result<()> {
    let config = sources::current_config()?;
    fs::create_dir_all(DATA_DIR)?;
    mirror::mount(&config, sources::refusal()?.is_none())?;
    give_to_node(DATA_DIR)?;
    let profile = Profile::choose(&config, &Drive::all()?)?;
    profile.tune_network()?;

    let handed = disks::hand_over(&config, blanks(&config)?, Scope::All)?;
    let may_own_disks = config.sets_for_node("join") || files::exists(format!("{DATA_DIR}/identity"))?;
    let has_disks = !handed.to_take.is_empty() || (may_own_disks && !handed.formatted.is_empty());
    ensure!(has_disks || files::exists(ESTABLISHED)?, "there is no blank disk to take: plug one in");

    let mut flags = vec![format!("--data-dir={DATA_DIR}"), format!("--config={}", sources::CURRENT)];
    flags.push(format!("--appliance-socket={UPGRADE_SOCKET}"));
    flags.extend(handed.to_take.iter().map(|path| format!("--disk={}", path.display())));
    flags.extend(handed.formatted.iter().map(|path| format!("--find-disk={}", path.display())));
    for (setting, port) in LISTENERS.into_iter().filter(|(setting, _)| !config.sets_for_node(setting)) {
        flags.push(format!("--{}=[::]:{port}", setting.replace('_', "-")));
    }
    if let Some(pair) = config.appliance.tls.as_ref().map(|tls| &tls.0) {
        for (flag, pem) in [("tls-cert", &pair.certificate), ("tls-key", &pair.key)] {
            let path = format!("/run/ballast/{flag}.pem");
            write_for_node(&path, pem)?;
            flags.push(format!("--{flag}={path}"));
        }
    }
    files::write(ENVIRONMENT, format!("MEMLOCK={}\nFLAGS={}\n", profile.memlock, flags.join(" ")), PRIVATE)
}

pub fn blanks(config: &Config) -> Result<Blanks> {
    let is_wanted = config.appliance.disks.take_new || !files::exists(ESTABLISHED)?;
    Ok(if is_wanted && sources::refusal()?.is_none() { Blanks::Take } else { Blanks::Offer })
}

/// Makes it the node's, and closed to every other user.
pub fn give_to_node(path: &str) -> Result<()> {
    let closed = fs::set_permissions(path, fs::Permissions::from_mode(0o700));
    closed.and_then(|()| chown(path, Some(USER_ID), Some(USER_ID))).with_context(|| format!("cannot hand over {path}"))
}

/// A file that only root and the node can read, and only root can change.
pub fn write_for_node(path: &str, text: &str) -> Result<()> {
    files::write(path, text, 0o640)?;
    chown(path, None, Some(USER_ID)).with_context(|| format!("cannot hand {path} to the node"))
}

/// `ballast admin`, which gives up on a node that hangs.
pub fn admin() -> Command {
    command!("timeout", ADMIN_TIMEOUT.as_secs().to_string(), BINARY, "admin", "--data-dir", DATA_DIR)
}

/// The part of `ballast admin status --json` that the machine acts on.
#[derive(Deserialize)]
pub struct Status {
    pub health: String,
    pub node: u64,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    disks: Vec<DiskStatus>,
}

#[derive(Deserialize)]
struct DiskStatus {
    node: u64,
    state: String,
}

impl Status {
    pub fn ask() -> Result<Self> {
        serde_json::from_str(&admin().args(["status", "--json"]).run()?).context("cannot read the node's status")
    }

    pub fn is_serving(&self) -> bool {
        self.health != "unavailable"
    }

    pub fn own_disks_up(&self) -> usize {
        self.disks.iter().filter(|disk| disk.node == self.node && disk.state == "up").count()
    }
}

/// Why the service last failed during this boot.
pub fn last_complaint() -> Option<String> {
    let log =
        command!("journalctl", "--boot", "--unit=ballast", "--unit=ballast-prepare", "--lines=40", "--output=cat")
            .run()
            .ok()?;
    let mut lines = log.lines().rev();
    lines.find_map(|line| line.strip_prefix("ballast: ").or(line.strip_prefix("ballast-appliance: "))).map(String::from)
}
