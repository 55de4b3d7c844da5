//! One raw disk, as a store of shards: [`probe`] it, [`format`] it if it is blank, and [`Disk::open`] it.
//!
//! Shards lie as records in append-only extents. A mirrored journal commits each batch of changes, and checkpoints
//! fold the journal into a copy-on-write index. `docs/disks.md` has the layout and the order of writes.

mod checkpoint;
mod disk;
mod engine;
mod envelope;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gather;
mod geometry;
mod index;
mod journal;
mod medium;
pub mod offline;
mod probe;
mod record;
mod recovery;
mod shard;
mod shared;
mod space;
mod superblock;

pub use disk::{Disk, Options};
pub use error::{DiskError, Problem, SetupError};
pub use geometry::Geometry;
pub use probe::{Probe, probe, wipe};
pub use shard::{Hint, MAX_OWNER_BYTES, NewShard, Priority, StoredShard, Usage};
pub use superblock::{Identity, format};
