//! `ballast-appliance check`: what a configuration file would do, for an operator who has no machine at hand yet.

use super::{Config, DiskPattern};
use anyhow::Result;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Check {
    file: PathBuf,
    /// The `ballast` binary that judges the node's settings [default: the one beside this program]
    #[arg(long, value_name = "FILE")]
    node_binary: Option<PathBuf>,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let node = self.node_binary.unwrap_or(std::env::current_exe()?.with_file_name("ballast"));
        println!("{}", Config::read_checked(&self.file, &node)?.summary());
        Ok(())
    }
}

impl Config {
    /// A file that the operator names, judged by the node too.
    pub fn read_checked(path: &Path, node: &Path) -> Result<Self> {
        let config = Self::read(path, &path.display().to_string())?;
        config.check_with_node(node).map(|()| config)
    }

    fn summary(&self) -> String {
        let (machine, disks) = (&self.appliance, &self.appliance.disks);
        let patterns = |list: &[DiskPattern]| format!("{:?}", Vec::from_iter(list.iter().map(|pattern| &pattern.0)));
        let servers = Vec::from_iter(machine.ntp.iter().map(|server| &*server.0)).join(" ");
        let mirror = disks.metadata_mirror.as_ref().map(|pair| format!("a mirror of {}", patterns(pair.get_ref())));
        let cluster = if self.sets_for_node("join") { "joins by its token" } else { "founds a new one" };
        let mut rows = vec![
            ("Host name", machine.hostname.as_ref().map_or("made up".into(), |name| name.0.clone())),
            ("Cluster", cluster.into()),
            ("Profile", machine.profile.map_or("detected".into(), |profile| profile.to_string())),
            ("Time", if servers.is_empty() { "from DHCP, or Debian's pool".into() } else { servers }),
            ("SSH keys", machine.ssh_keys.len().to_string()),
            ("Disks", disks.include.as_deref().map_or("all that are not on USB".into(), patterns)),
            ("Except", patterns(&disks.exclude)),
            ("New disks", if disks.take_new { "taken" } else { "offered" }.into()),
            ("Metadata", mirror.unwrap_or("on the boot disk".into())),
        ];
        rows.extend(machine.network.iter().map(|connection| ("Network", connection.get_ref().to_string())));
        if machine.network.is_empty() {
            rows.push(("Network", "DHCP on every port".into()));
        }
        Vec::from_iter(rows.iter().map(|(name, value)| format!("{name:11}{value}"))).join("\n")
    }
}
