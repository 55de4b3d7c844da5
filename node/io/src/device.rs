//! Direct I/O on a block device, a file or a simulated disk.

use crate::{BLOCK_BYTES, DeviceFile, host::ring, is_block_aligned, sim};
use bytes::Bytes;
use std::io;

/// Any core may hold a clone, and its I/O goes through that core's ring.
///
/// Offsets, lengths and buffer addresses are multiples of [`BLOCK_BYTES`]. Dropping a future does not stop I/O that
/// it has started; the buffers stay alive until the kernel is done with them.
#[derive(Clone)]
pub struct Device(Backend);

#[derive(Clone)]
enum Backend {
    Host(DeviceFile),
    Simulated(sim::Disk),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    AtNextFlush,
    OnReturn,
}

impl Device {
    /// Whole blocks only.
    pub fn size_bytes(&self) -> u64 {
        match &self.0 {
            Backend::Host(file) => file.size_bytes(),
            Backend::Simulated(disk) => disk.size_bytes(),
        }
    }

    /// For messages. It says nothing of the device's identity.
    pub fn name(&self) -> String {
        match &self.0 {
            Backend::Host(file) => file.path().display().to_string(),
            Backend::Simulated(disk) => disk.to_string(),
        }
    }

    /// Returns exactly `len` bytes, block-aligned in memory.
    pub async fn read(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.check_span(offset, len)?;
        match &self.0 {
            Backend::Host(file) => ring::read(file, offset, len).await,
            Backend::Simulated(disk) => disk.read(offset, len).await,
        }
    }

    /// Writes `parts` end to end. Until a later [`flush`](Self::flush) returns, a power cut may keep any subset of
    /// their 512-byte sectors.
    pub async fn write(&self, offset: u64, parts: Vec<Bytes>) -> io::Result<()> {
        self.write_with(offset, parts, Durability::AtNextFlush).await
    }

    /// A write and a flush of it in one trip to the kernel. Other writes may stay unflushed.
    pub async fn write_durably(&self, offset: u64, parts: Vec<Bytes>) -> io::Result<()> {
        self.write_with(offset, parts, Durability::OnReturn).await
    }

    /// Makes durable every write that had returned when this was called.
    pub async fn flush(&self) -> io::Result<()> {
        match &self.0 {
            Backend::Host(file) => ring::flush(file).await,
            Backend::Simulated(disk) => disk.flush().await,
        }
    }

    async fn write_with(&self, offset: u64, parts: Vec<Bytes>, durability: Durability) -> io::Result<()> {
        self.check_span(offset, parts.iter().map(Bytes::len).sum())?;
        if !parts.iter().all(|part| part.is_empty() || is_block_aligned(part)) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a buffer is not aligned for direct I/O"));
        }
        match &self.0 {
            Backend::Host(file) => ring::write(file, offset, parts, durability).await,
            Backend::Simulated(disk) => disk.write(offset, parts, durability).await,
        }
    }

    fn check_span(&self, offset: u64, len: usize) -> io::Result<()> {
        let aligned = offset.is_multiple_of(BLOCK_BYTES as u64) && len.is_multiple_of(BLOCK_BYTES);
        if aligned && offset.checked_add(len as u64).is_some_and(|end| end <= self.size_bytes()) {
            return Ok(());
        }
        let cause = format!("{len} bytes at offset {offset} are not whole blocks inside {}", self.name());
        Err(io::Error::new(io::ErrorKind::InvalidInput, cause))
    }
}

impl From<DeviceFile> for Device {
    fn from(file: DeviceFile) -> Self {
        Self(Backend::Host(file))
    }
}

impl From<sim::Disk> for Device {
    fn from(disk: sim::Disk) -> Self {
        Self(Backend::Simulated(disk))
    }
}
