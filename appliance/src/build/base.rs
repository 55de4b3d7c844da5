//! The Debian part of an image, cached by what it is made from.
//!
//! It is a directory: `root.squashfs` (all but /etc and /opt), `etc`, and what image/finish-root leaves in /parts.

use super::{
    Options,
    host::{self, Sources},
    progress,
};
use crate::{
    files::{self, Digest},
    tool::{Run, command},
};
use anyhow::{Context, Result};
use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    time::Duration,
};

const MADE_FROM: [&str; 6] = ["boot-drivers", "dpkg.cfg", "drivers", "finish-root", "firmware", "packages"];
/// So that an image does not miss Debian's security updates for long.
const MAX_AGE: Duration = Duration::from_secs(7 * 86_400);
const PREFIX: &str = "debian-";

pub struct Base {
    directory: PathBuf,
    /// Builds take turns, so that none removes what another is using.
    _lock: File,
}

impl Base {
    pub fn get(options: &Options) -> Result<Self> {
        let cache = &options.cache;
        let lock = fs::create_dir_all(cache).and_then(|()| File::create(cache.join("lock")));
        let lock = lock.with_context(|| format!("cannot use {} as the cache", cache.display()))?;
        lock.lock()?;

        let sources = Sources::of_host()?;
        if !sources.have_firmware() {
            progress(
                "warning: this host's apt sources lack non-free-firmware, so cards that need firmware will not work",
            );
        }
        let directory = cache.join(format!("{PREFIX}{}", key(options, &sources)?));
        for name in files::names_in(cache)?.iter().filter(|name| name.starts_with(PREFIX)) {
            let cached = cache.join(name);
            let is_old = fs::metadata(&cached)?.modified()?.elapsed().is_ok_and(|age| age > MAX_AGE);
            if is_old || (options.refresh && cached == directory) {
                let doomed = cache.join("old");
                remove_tree(&doomed)?;
                fs::rename(&cached, &doomed)?;
                remove_tree(&doomed)?;
            }
        }
        if !directory.exists() {
            progress(format!("Installing Debian {}, which takes a few minutes", sources.suite));
            let tree = cache.join("unfinished");
            bootstrap(options, &sources, &tree)?;
            pack(&tree, &directory)?;
        }
        Ok(Self { directory, _lock: lock })
    }

    pub fn part(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }
}

fn key(options: &Options, sources: &Sources) -> Result<String> {
    let mut inputs = Vec::from_iter(sources.lines.iter().cloned());
    for name in MADE_FROM {
        inputs.push(files::read(options.ingredient(name))?);
    }
    Ok(hex::encode(&Digest::of(inputs.join("\0").as_bytes())?.sha256[..8]))
}

fn bootstrap(options: &Options, sources: &Sources, tree: &Path) -> Result<()> {
    remove_tree(tree)?;
    let mut packages = files::read_list(options.ingredient("packages"))?;
    if sources.have_firmware() {
        packages.extend(files::read_list(options.ingredient("firmware"))?);
    }
    // In a mount namespace of its own, so that a build that is killed leaves nothing mounted in the tree.
    let mut bootstrap = command!("unshare", "--mount", "mmdebstrap", "--mode=root", "--variant=essential");
    bootstrap.args(["--include", &packages.join(","), "--dpkgopt=force-unsafe-io", "--dpkgopt"]);
    bootstrap.arg(options.ingredient("dpkg.cfg"));
    bootstrap.args(host::apt_proxies()?.iter().map(|setting| format!("--aptopt={setting}")));
    bootstrap.arg(&sources.suite).arg(tree).args(&sources.lines);
    // Debian's own initramfs is not wanted.
    bootstrap.env("INITRD", "No").run()?;

    command!("cp", "--recursive", options.ingredient(""), tree.join("image")).run()?;
    command!("chroot", tree, "/bin/bash", "/image/finish-root").run()?;
    remove_tree(&tree.join("image"))
}

fn pack(tree: &Path, directory: &Path) -> Result<()> {
    let parts = tree.join("parts");
    fs::rename(tree.join("etc"), parts.join("etc"))?;
    let mut squash = command!("mksquashfs", tree, parts.join("root.squashfs"), "-quiet", "-no-xattrs");
    squash.args(["-comp", "zstd", "-Xcompression-level", "9", "-e", "parts"]).run()?;
    command!("sync", "--file-system", parts).run()?;
    fs::rename(parts, directory)?;
    remove_tree(tree)
}

fn remove_tree(tree: &Path) -> Result<()> {
    command!("rm", "--recursive", "--force", "--one-file-system", "--", tree).run().map(drop)
}
