//! Turning paths into open devices, and remembering the paths that a later start is not told again.

use super::spares::{self, Spare};
use crate::{
    config::{Config, DiskPath},
    data_dir::{DataDir, Readers},
};
use anyhow::{Context, Result, bail};
use ballast_cluster::{Offer, once_released};
use ballast_io::{Device, DeviceFile, NewFile, OpenError, Worker};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeSet,
    path::{self, Path, PathBuf},
    sync::Arc,
};

const DEFAULT_DISK: &str = "disk";
const REMEMBERED: &str = "disk-paths.json";
const DEFAULT_DISK_BYTES: std::ops::RangeInclusive<u64> = 64 << 20..=64 << 30;

/// Only hints: a disk is known by its superblock.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Remembered {
    /// At the last start that named any. They stand in when a start names none.
    given: Vec<PathBuf>,
    /// By `ballast admin disk add`.
    added: BTreeSet<PathBuf>,
}

impl Remembered {
    fn load(data_dir: &DataDir) -> Result<Self> {
        Ok(data_dir.read(REMEMBERED)?.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default())
    }

    fn hints(self, config: &Config) -> BTreeSet<PathBuf> {
        let given_before = self.given.into_iter().filter(|_| config.disks.is_empty());
        self.added.into_iter().chain(config.find_disks.iter().cloned()).chain(given_before).collect()
    }

    fn update(data_dir: &DataDir, change: impl FnOnce(&mut Self)) -> Result<()> {
        let mut remembered = Self::load(data_dir)?;
        change(&mut remembered);
        if remembered != Self::load(data_dir)? {
            data_dir.write(REMEMBERED, &serde_json::to_vec_pretty(&remembered)?, Readers::Owner)?;
        }
        Ok(())
    }
}

/// Where a start with these settings would look, besides the disks that it is given. It takes no lock.
pub fn remembered_paths(config: &Config) -> BTreeSet<PathBuf> {
    let bytes = std::fs::read(config.data_dir().join(REMEMBERED)).unwrap_or_default();
    serde_json::from_slice::<Remembered>(&bytes).unwrap_or_default().hints(config)
}

/// A start that names no disk looks for these.
pub fn remember_disks(data_dir: &DataDir, given: Vec<PathBuf>) -> Result<()> {
    Remembered::update(data_dir, |remembered| remembered.given = given)
}

/// The devices for this start.
pub fn offers(config: &Config, data_dir: &DataDir) -> Result<Vec<Offer>> {
    let mut given: Vec<_> = config.disks.iter().map(|disk| disk.0.clone()).collect();
    let remembered = Remembered::load(data_dir)?;
    if given.is_empty() && remembered.given.is_empty() && config.find_disks.is_empty() {
        given.push(default_disk(data_dir.path())?);
    }
    let hints = remembered.hints(config);
    let mut seen = BTreeSet::new();
    let mut offers = Vec::new();
    for disk in given {
        let disk = DiskPath { path: path::absolute(&disk.path)?, ..disk };
        offers.push(Offer { name: disk.path.display().to_string(), device: open(&disk), remembered: false });
        if !seen.insert(disk.path.canonicalize().unwrap_or_else(|_| disk.path.clone())) {
            bail!("--disk {} is given twice: name each disk once", disk.path.display());
        }
    }
    for path in hints.into_iter().filter(|path| path.canonicalize().is_ok_and(|path| seen.insert(path))) {
        let name = path.display().to_string();
        offers.push(Offer { name, device: open(&DiskPath { path, size_bytes: None }), remembered: true });
    }
    Ok(offers)
}

fn default_disk(data_dir: &Path) -> Result<DiskPath> {
    let space = rustix::fs::statvfs(data_dir).with_context(|| format!("cannot measure {}", data_dir.display()))?;
    // The metadata grows on the same file system, and so may the files of other programs.
    let share = space.f_bavail.saturating_mul(space.f_frsize) / 3;
    let size_bytes = share.clamp(*DEFAULT_DISK_BYTES.start(), *DEFAULT_DISK_BYTES.end()) >> 20 << 20;
    Ok(DiskPath { path: data_dir.join(DEFAULT_DISK), size_bytes: Some(size_bytes) })
}

fn open(disk: &DiskPath) -> Result<Device, String> {
    let opened = once_released(|| DeviceFile::open(&disk.path), |error| matches!(error, OpenError::Busy(_)));
    let opened = match (opened, disk.size_bytes) {
        (Err(missing @ OpenError::Missing(_)), _) if disk.path.starts_with("/dev") => {
            return Err(format!("{missing}: check its path"));
        }
        (Err(missing @ OpenError::Missing(_)), None) => {
            return Err(format!("{missing}: check its path, or add a size such as :8GiB to have it made"));
        }
        (Err(OpenError::Missing(_)), Some(size_bytes)) => DeviceFile::create(&disk.path, size_bytes, NewFile::Reserved),
        (opened, _) => opened,
    };
    opened.map(Device::from).map_err(|error| error.to_string())
}

/// Does the same for a node that is running, off its cores.
pub struct HostDisks {
    data_dir: Arc<DataDir>,
    worker: Worker,
}

impl HostDisks {
    pub fn new(data_dir: Arc<DataDir>) -> Result<Self> {
        Ok(Self { data_dir, worker: Worker::new("disk-paths", 1)? })
    }

    /// Opens a disk, and has later starts look for it.
    pub async fn add(&self, disk: DiskPath) -> Result<Device, String> {
        let data_dir = self.data_dir.clone();
        let add = move || {
            let device = open(&disk)?;
            let remembered = Remembered::update(&data_dir, |remembered| _ = remembered.added.insert(disk.path));
            remembered.map(|()| device).map_err(|error| error.to_string())
        };
        self.worker.run(add).await
    }

    /// The drives that could become disks, given the paths of those that are.
    pub async fn spares(&self, taken: Vec<PathBuf>) -> std::io::Result<Vec<Spare>> {
        self.worker.run(move || spares::find(Path::new("/"), &taken)).await
    }

    /// Call it once the node has accepted the disks, so that a mistyped path is not kept.
    pub async fn remember_given(&self, config: &Config) -> Result<()> {
        let given = config.disks.iter().map(|disk| path::absolute(&disk.0.path)).collect::<Result<Vec<_>, _>>()?;
        let data_dir = self.data_dir.clone();
        if given.is_empty() {
            return Ok(());
        }
        self.worker.run(move || remember_disks(&data_dir, given)).await
    }
}
