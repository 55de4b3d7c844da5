//! Where a node keeps its metadata: one store, and a log for each core that it has ever had.

use crate::{
    OpenError, Options,
    machine::records::{Identity, LocalRecord, ONLY},
    store::{LsmStore, MemoryStore, Store},
};
use ballast_io::{Device, DeviceFile, NewFile, sim};
use std::{
    cell::RefCell,
    fs::{DirBuilder, File, TryLockError},
    os::unix::fs::DirBuilderExt,
    path::Path,
    rc::Rc,
    sync::Arc,
};

pub struct Storage {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) logs: Vec<Device>,
    pub(crate) cores: usize,
}

impl Storage {
    /// Opens `directory`, and makes what is missing. It blocks: call it before the cores start, or on a `Worker`.
    pub fn open(directory: &Path, cores: usize, options: &Options) -> Result<Self, OpenError> {
        let failed = |cause| OpenError::Directory { path: directory.into(), cause };
        DirBuilder::new().recursive(true).mode(0o700).create(directory).map_err(failed)?;
        let parent = directory.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        File::open(parent).and_then(|parent| parent.sync_all()).map_err(failed)?;
        let lock = File::open(directory).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ballast_io::OpenError::Busy(directory.into()).into(),
            TryLockError::Error(cause) => failed(cause),
        })?;
        let mut logs = Vec::new();
        loop {
            let path = directory.join(format!("log-{}", logs.len()));
            logs.push(Device::from(match DeviceFile::open(&path) {
                Err(ballast_io::OpenError::Missing(_)) if logs.len() >= cores.max(1) => break,
                Err(ballast_io::OpenError::Missing(_)) => {
                    DeviceFile::create(&path, options.log_bytes, NewFile::Reserved)?
                }
                opened => opened?,
            }));
        }
        let store = LsmStore::open(&directory.join("store"), lock, options)?;
        File::open(directory).and_then(|directory| directory.sync_all()).map_err(failed)?;
        Ok(Self { store: Arc::new(store), logs, cores: cores.max(1) })
    }

    /// Whether no node has ever started on this store. It may block, as `open` does.
    pub fn is_blank(&self) -> bool {
        matches!(Identity::load(&*self.store.snapshot(), ONLY), Ok(None))
    }
}

/// A simulated machine's metadata device. It outlives the machine's deaths, less what was not flushed.
#[derive(Clone)]
pub struct SimulatedStorage {
    machine: sim::Machine,
    store: Arc<MemoryStore>,
    logs: Rc<RefCell<Vec<sim::Disk>>>,
}

impl SimulatedStorage {
    pub fn new(machine: sim::Machine) -> Self {
        Self { machine, store: Arc::default(), logs: Rc::default() }
    }

    /// Call it at each start of the machine.
    pub fn open(&self, cores: usize, options: &Options) -> Storage {
        self.store.restart(options.memtable_bytes);
        let mut logs = self.logs.borrow_mut();
        while logs.len() < cores.max(1) {
            logs.push(self.machine.add_disk(options.log_bytes));
        }
        Storage {
            store: self.store.clone(),
            logs: logs.iter().copied().map(Device::from).collect(),
            cores: cores.max(1),
        }
    }

    /// For faults.
    pub fn logs(&self) -> Vec<sim::Disk> {
        self.logs.borrow().clone()
    }

    /// Like a new device in the place of this one.
    pub fn erase(&self) {
        self.erase_store();
        self.logs.borrow().iter().for_each(|log| log.erase());
    }

    pub fn erase_store(&self) {
        self.store.erase();
    }

    /// Flushes of the store succeed and do nothing. A test of durability must fail on it.
    pub fn ignore_store_flushes(&self) {
        self.store.ignore_flushes();
    }

    /// How many keys the store holds for ranges, with garbage that is not yet swept.
    pub fn stored_keys(&self) -> usize {
        self.store.row_keys()
    }
}
