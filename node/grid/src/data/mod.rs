//! An object's bytes on their way to and from the disks.
//!
//! In: `writer` cuts segments, `frames` compresses and encrypts them, `store` codes and places them.
//! Out: `reader` walks the extents, `load` reads or rebuilds the stored bytes, `frames` opens them.

pub mod cipher;
mod cloud;
mod draft;
pub mod frames;
pub mod hedge;
mod load;
pub mod reader;
pub mod rope;
pub mod shards;
pub mod store;
pub mod stripe;
pub mod writer;

/// Give a [`Writer`](writer::Writer) frozen `Buffer`s of this size, and they reach the disks without a copy.
pub const CHUNK_BYTES: usize = 256 << 10;
