//! A summary of a disk, read through a memory map so that it needs no io_uring.

use crate::{Geometry, Identity, Problem, SetupError, Usage, medium::Medium, recovery::Recovered, space::Role};
use ballast_io::DeviceFile;
use bytes::Bytes;
use futures::FutureExt;
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub struct Inspection {
    pub identity: Identity,
    pub size_bytes: u64,
    pub geometry: Geometry,
    pub usage: Usage,
    pub record_extents: usize,
    pub index_extents: usize,
    pub free_extents: usize,
    pub checkpoint: u64,
    /// The commits since the checkpoint, which the next start replays.
    pub journal_frames: usize,
    /// Shards whose write a crash cut short. The next start drops them.
    pub torn_shards: usize,
    /// Copies of the superblock, the checkpoint or a journal frame that the next start rewrites.
    pub copies_to_mend: usize,
}

/// Reads no more than a start would, however much the disk holds.
pub fn inspect(file: &DeviceFile) -> Result<Inspection, SetupError> {
    let recovered = map(file)
        .and_then(|medium| Recovered::read(&medium, 0).now_or_never().expect("reads from a memory map do not wait"));
    recovered
        .map(|recovered| Inspection::of(&recovered))
        .map_err(|problem| problem.on(file.path().display().to_string()))
}

#[allow(unsafe_code)]
fn map(file: &DeviceFile) -> Result<Medium, Problem> {
    // SAFETY: a `DeviceFile` holds the device exclusively, so no node changes or shortens it while it is mapped.
    let map = unsafe { memmap2::MmapOptions::new().len(file.size_bytes() as usize).map(file.as_file()) }?;
    Ok(Medium::Mapped(Bytes::from_owner(map)))
}

impl Inspection {
    pub(super) fn of(recovered: &Recovered) -> Self {
        let (layout, table) = (&recovered.layout, recovered.space.table());
        let extents = |role| table.extents.iter().filter(|extent| extent.role == role).count();
        Self {
            identity: recovered.superblock.identity,
            size_bytes: recovered.superblock.size_bytes,
            geometry: layout.geometry,
            usage: Usage {
                capacity_bytes: layout.capacity_bytes(),
                used_bytes: recovered.space.used_bytes(),
                shards: table.shards,
                failed: None,
            },
            record_extents: extents(Role::Records),
            index_extents: extents(Role::Index),
            free_extents: extents(Role::Free),
            checkpoint: recovered.checkpoint_number,
            journal_frames: recovered.replayed_frames,
            torn_shards: recovered.torn.len(),
            copies_to_mend: recovered.repairs.len(),
        }
    }
}
