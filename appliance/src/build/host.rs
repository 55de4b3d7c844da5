//! What the build takes from its host: tools, package sources, and cargo.

use super::{Options, progress};
use crate::{
    files,
    tool::{Run, command},
};
use anyhow::{Context, Result, ensure};
use std::{
    collections::BTreeSet,
    env, fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Stdio,
};

const FIRMWARE_COMPONENT: &str = "non-free-firmware";

/// Each with its Debian package.
const TOOLS: &[(&str, &str)] = &[
    ("cpio", "cpio"),
    ("mcopy", "mtools"),
    ("mkfs.vfat", "dosfstools"),
    ("mksquashfs", "squashfs-tools"),
    ("mmdebstrap", "mmdebstrap"),
    ("objcopy", "binutils"),
    ("sfdisk", "fdisk"),
    ("veritysetup", "cryptsetup-bin"),
    ("zstd", "zstd"),
];

pub fn check(options: &Options) -> Result<()> {
    ensure!(fs::metadata("/proc/self")?.uid() == 0, "building an image needs root, to install Debian into a directory");
    ensure!(options.ingredient("packages").is_file(), "{} has no image/: set --source", options.source.display());
    let optional = [
        options.qcow2.then_some(("qemu-img", "qemu-utils")),
        options.secure_boot_key.as_ref().map(|_| ("sbsign", "sbsigntool")),
    ];
    let path = env::var_os("PATH").unwrap_or_default();
    let is_missing =
        |(tool, _): &(&str, &str)| !env::split_paths(&path).any(|directory| directory.join(tool).is_file());
    let needed = TOOLS.iter().copied().chain(optional.into_iter().flatten());
    let (tools, packages): (Vec<_>, Vec<_>) = needed.filter(is_missing).unzip();
    ensure!(tools.is_empty(), "cannot find {}: run `apt-get install {}`", tools.join(", "), packages.join(" "));
    Ok(())
}

pub fn compile_node(source: &Path) -> Result<PathBuf> {
    progress("Compiling ballast");
    let cargo = env::var_os("CARGO").unwrap_or("cargo".into());
    let mut build = command!(cargo, "build", "--release", "--locked", "--package", "ballast-node");
    let messages =
        build.arg("--message-format=json-render-diagnostics").current_dir(source).stderr(Stdio::inherit()).run()?;
    let executable =
        |line| Some(PathBuf::from(serde_json::from_str::<serde_json::Value>(line).ok()?["executable"].as_str()?));
    messages
        .lines()
        .filter_map(executable)
        .find(|path| path.ends_with("ballast"))
        .context("cargo built no ballast binary")
}

/// The host's own Debian archives. The image is of the host's release, so binaries built here run there.
pub struct Sources {
    pub suite: String,
    /// As in sources.list.
    pub lines: BTreeSet<String>,
}

impl Sources {
    pub fn of_host() -> Result<Self> {
        let os_release = files::read("/etc/os-release")?;
        let suite = os_release.lines().find_map(|line| line.strip_prefix("VERSION_CODENAME=")).unwrap_or_default();
        let format = "$(ORIGIN)|$(CODENAME)|$(COMPONENT)|$(REPO_URI)";
        let list = || command!("apt-get", "indextargets", "--format", format, "Created-By: Packages").run();
        let mut sources = Self::from_targets(suite, &list().context("the build host must run Debian")?);
        if sources.lines.is_empty() {
            // apt knows an archive's origin only once it has fetched its lists.
            command!("apt-get", "update").run()?;
            sources = Self::from_targets(suite, &list()?);
        }
        ensure!(!sources.lines.is_empty(), "apt lists no Debian archive for {suite:?}: the build host must run Debian");
        Ok(sources)
    }

    fn from_targets(suite: &str, targets: &str) -> Self {
        let line = |target: &str| match target.split('|').collect::<Vec<_>>()[..] {
            ["Debian", codename, component @ ("main" | FIRMWARE_COMPONENT), address]
                if matches!(codename.strip_prefix(suite), Some("" | "-updates" | "-security")) =>
            {
                Some(format!("deb {address} {codename} {component}"))
            }
            _ => None,
        };
        Self { suite: suite.into(), lines: targets.lines().filter_map(line).collect() }
    }

    pub fn have_firmware(&self) -> bool {
        self.lines.iter().any(|line| line.ends_with(FIRMWARE_COMPONENT))
    }
}

/// apt's proxy settings, as lines of apt.conf.
pub fn apt_proxies() -> Result<Vec<String>> {
    let settings = command!("apt-config", "dump", "Acquire::http::Proxy", "Acquire::https::Proxy").run()?;
    Ok(settings.lines().map(String::from).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_archives_of_the_hosts_release_are_taken() {
        let targets = "Debian|bookworm|main|file:/a\nDebian|bookworm-security|main|file:/b\nDebian|trixie|main|file:/a\n\
                       Docker|bookworm|main|file:/c\nDebian|bookworm|non-free|file:/a\nDebian|bookworm-backports|main|file:/a";
        let sources = Sources::from_targets("bookworm", targets);
        assert_eq!(Vec::from_iter(&sources.lines), ["deb file:/a bookworm main", "deb file:/b bookworm-security main"]);
        assert!(!sources.have_firmware());
        assert!(Sources::from_targets("bookworm", "Debian|bookworm|non-free-firmware|file:/a").have_firmware());
    }
}
