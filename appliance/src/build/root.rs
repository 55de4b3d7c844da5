//! The contents of a root slot: the Debian base with /etc and /opt appended, and then its dm-verity hashes.

use super::{Options, base::Base};
use crate::{
    bundle::{PublicKey, Release},
    files::{self, PUBLIC},
    tool::{Run, command},
};
use anyhow::{Context, Result};
use std::{
    env, fs,
    path::{Path, PathBuf},
};

pub struct Root {
    pub path: PathBuf,
    pub hash: String,
    pub hash_offset: u64,
}

pub fn make(
    options: &Options,
    base: &Base,
    node: &Path,
    release: &Release,
    upgrade_key: Option<&PublicKey>,
    work: &Path,
) -> Result<Root> {
    let (etc, opt, path) = (work.join("etc"), work.join("opt"), work.join("root"));
    let (own, overlay) = (opt.join("ballast"), work.join("overlay"));
    files::write(own.join("release.json"), serde_json::to_vec(release)?, PUBLIC)?;
    if let Some(key) = upgrade_key {
        files::write(own.join("upgrade-key"), key.to_string(), PUBLIC)?;
    }
    let appliance = options.appliance_binary.clone().map_or_else(env::current_exe, Ok)?;
    command!("objcopy", "--strip-all", node, own.join("ballast")).run()?;
    command!("objcopy", "--strip-all", appliance, own.join("ballast-appliance")).run()?;
    command!("cp", "--recursive", options.ingredient("profiles"), own).run()?;
    command!("cp", "--recursive", options.ingredient("etc"), overlay).run()?;
    // Whatever the umask was, here and when the source was checked out.
    command!("chmod", "--recursive", "u=rwX,go=rX", opt, overlay).run()?;
    command!("cp", "--archive", base.part("etc"), etc).run()?;
    command!("cp", "--archive", "--no-target-directory", overlay, etc).run()?;

    fs::copy(base.part("root.squashfs"), &path)?;
    command!("mksquashfs", etc, opt, path, "-root-mode", "755", "-quiet", "-no-recovery", "-no-xattrs").run()?;
    let hash_offset = fs::metadata(&path)?.len();
    // The initramfs finds its slot by the UUID in the verity superblock.
    let mut format = command!("veritysetup", "format", path, path, "--uuid", release.image);
    let report = format.arg(format!("--hash-offset={hash_offset}")).run()?;
    let hash = report.lines().find_map(|line| line.strip_prefix("Root hash:")).context("veritysetup gave no hash")?;
    Ok(Root { path, hash: hash.trim().into(), hash_offset })
}
