//! Mounts that last for one job. FAT does not survive power cuts well, so none stays mounted.

use crate::{
    layout::Partition,
    tool::{Run, command},
};
use anyhow::{Context, Result};
use std::{
    fs,
    path::{Path, PathBuf},
};

pub struct Mount(PathBuf);

impl Mount {
    /// Only these two kinds are sure to write nothing when mounted read-only.
    pub fn read_only(device: &Path) -> Result<Self> {
        Self::new(device, "vfat,iso9660", "ro")
    }

    pub fn esp(disk: &str) -> Result<Self> {
        Self::new(&Partition::Esp.on(disk), "vfat", "rw,umask=077")
    }

    fn new(device: &Path, kinds: &str, options: &str) -> Result<Self> {
        let point = Path::new("/run/ballast/mounts").join(device.file_name().unwrap_or_default());
        fs::create_dir_all(&point)?;
        let mut mount = command!("mount", "-t", kinds, "-o", format!("{options},nosuid,nodev,noexec"), device, point);
        mount.run().with_context(|| format!("cannot mount {} as {kinds}", device.display()))?;
        Ok(Self(point))
    }

    pub fn join(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.join(path)
    }

    pub fn flush(&self) -> Result<()> {
        command!("sync", "--file-system", self.0).run().map(drop)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Err(error) = command!("umount", self.0).run() {
            eprintln!("{error:#}");
        }
    }
}
