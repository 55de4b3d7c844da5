//! What every core may know of an open disk. Only the disk's own core changes it.

use crate::{
    DiskError, Usage, engine::Located, geometry::Layout, medium::Medium, recovery::Recovered, space::Space,
    superblock::Superblock,
};
use ballast_io::Device;
use ballast_types::ShardId;
use std::sync::{
    OnceLock,
    atomic::{AtomicU32, AtomicU64, Ordering},
};

pub struct Shared {
    pub device: Device,
    pub medium: Medium,
    pub superblock: Superblock,
    pub layout: Layout,
    pub torn_at_open: Vec<ShardId>,
    generations: Box<[AtomicU32]>,
    used_bytes: AtomicU64,
    shards: AtomicU64,
    failed: OnceLock<String>,
}

impl Shared {
    pub fn new(device: Device, recovered: &Recovered) -> Self {
        Self {
            medium: Medium::Device(device.clone()),
            device,
            superblock: recovered.superblock,
            layout: recovered.layout,
            torn_at_open: recovered.torn.clone(),
            generations: recovered.space.table().extents.iter().map(|extent| extent.generation.into()).collect(),
            used_bytes: AtomicU64::new(0),
            shards: AtomicU64::new(0),
            failed: OnceLock::new(),
        }
    }

    pub fn usage(&self) -> Usage {
        Usage {
            capacity_bytes: self.layout.capacity_bytes(),
            used_bytes: self.used_bytes.load(Ordering::Relaxed),
            shards: self.shards.load(Ordering::Relaxed),
            failed: self.failed.get().cloned(),
        }
    }

    pub fn generation(&self, extent: u32) -> u32 {
        self.generations[extent as usize].load(Ordering::SeqCst)
    }

    pub fn is_current(&self, (record, generation): &Located) -> bool {
        self.generation(record.slot.extent) == *generation
    }

    pub fn publish_generations(&self, space: &Space, extents: &[u32]) {
        for extent in extents.iter().map(|extent| *extent as usize) {
            self.generations[extent].store(space.table().extents[extent].generation, Ordering::SeqCst);
        }
    }

    pub fn publish_usage(&self, space: &Space) {
        self.used_bytes.store(space.used_bytes(), Ordering::Relaxed);
        self.shards.store(space.table().shards, Ordering::Relaxed);
    }

    /// Returns whether this is the first cause.
    pub fn mark_failed(&self, cause: &str) -> bool {
        self.failed.set(cause.into()).is_ok()
    }

    pub fn failure(&self) -> DiskError {
        DiskError::Failed(self.failed.get().cloned().unwrap_or_else(|| "it has stopped".into()))
    }

    pub fn check_working(&self) -> Result<(), DiskError> {
        if self.failed.get().is_some() { Err(self.failure()) } else { Ok(()) }
    }
}
