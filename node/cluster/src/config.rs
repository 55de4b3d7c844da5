//! What a node is started with.

use crate::{Offer, RecordStore, StartError, Token, once_released};
use ballast_catalog::{Credentials, KeyStore, Settings, SiteName};
use ballast_io::Worker;
use ballast_meta::{OpenError, SimulatedStorage, Storage};
use ballast_types::{FormatLevel, NodeId};
use std::{collections::BTreeMap, io, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

pub struct NodeConfig {
    /// Where other nodes reach this one.
    pub address: SocketAddr,
    /// Counts only at the first start, as do `founding` and `join`.
    pub site: SiteName,
    pub founding: Option<Founding>,
    pub join: Option<Token>,
    /// False only in the simulator.
    pub tls: bool,
    pub record: Arc<dyn RecordStore>,
    pub cluster_keys: Arc<dyn KeyStore>,
    pub disks: Vec<Offer>,
    /// Where to look for members, in place of their listed addresses.
    pub address_hints: BTreeMap<NodeId, SocketAddr>,
    pub tuning: Tuning,
}

/// What a new cluster starts with.
#[derive(Clone)]
pub struct Founding {
    pub settings: Settings,
    /// The keys of the first tenant.
    pub root: Credentials,
}

/// Where the node's metadata lies. Nothing is made there until the node knows who it is.
pub enum Metadata {
    Directory(PathBuf),
    Simulated(SimulatedStorage),
}

impl Metadata {
    pub(crate) fn directory(&self) -> Option<PathBuf> {
        match self {
            Self::Directory(path) => Some(path.clone()),
            Self::Simulated(_) => None,
        }
    }

    pub(crate) async fn exists(&self) -> io::Result<bool> {
        let path = match self {
            Self::Directory(path) => path.clone(),
            Self::Simulated(storage) => return Ok(!storage.logs().is_empty()),
        };
        match Worker::new("metadata", 1)?.run(move || path.read_dir().map(|mut files| files.next().is_some())).await {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            listed => listed,
        }
    }

    /// It blocks.
    pub(crate) fn erase(&self) -> io::Result<()> {
        match self {
            Self::Directory(path) if path.exists() => std::fs::remove_dir_all(path)?,
            Self::Directory(_) => {}
            Self::Simulated(storage) => storage.erase(),
        }
        Ok(())
    }

    pub(crate) async fn open(self, cores: usize, options: ballast_meta::Options) -> Result<Storage, StartError> {
        match self {
            Self::Directory(path) => {
                let is_busy = |error: &_| matches!(error, OpenError::File(ballast_io::OpenError::Busy(_)));
                let open = move || once_released(|| Storage::open(&path, cores, &options), is_busy);
                Ok(Worker::new("metadata", 1)?.run(open).await?)
            }
            Self::Simulated(storage) => Ok(storage.open(cores, &options)),
        }
    }
}

#[derive(Clone, Default)]
pub struct Tuning {
    pub disk: ballast_disk::Options,
    pub meta: ballast_meta::Options,
    pub grid: ballast_grid::Options,
    /// The newest formats that the node reads. Simulations set it, to stand for other releases.
    pub format_level: FormatLevel,
}

impl Tuning {
    /// For simulations, in which checkpoints, splits and snapshots should happen all the time.
    pub fn tiny() -> Self {
        Self {
            disk: ballast_disk::Options::tiny(),
            meta: ballast_meta::Options::tiny(),
            format_level: FormatLevel::NEWEST,
            grid: ballast_grid::Options {
                segment_bytes: 32 << 10,
                small_object_bytes: 4 << 10,
                orphan_grace: Duration::from_secs(20),
                orphan_sweep_interval: Duration::from_secs(60),
                ..ballast_grid::Options::default()
            },
        }
    }
}
