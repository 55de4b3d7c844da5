//! A simulated disk with a volatile write cache. A power cut loses, tears and reorders what was not flushed.

use super::{
    Machine,
    executor::{World, sleep, with_world},
};
use crate::{BLOCK_BYTES, Buffer, device::Durability};
use bytes::Bytes;
use std::{collections::BTreeMap, fmt, io, ops::Range, time::Duration};

const SECTOR_BYTES: usize = 512;
const USUAL_LATENCY: Duration = Duration::from_micros(500);
static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// Make a `Device` of it with `From`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Disk(usize);

/// Rates are chances from 0 to 1, for each operation.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskFaults {
    pub read_error_rate: f64,
    /// A write that fails may have been made all the same.
    pub write_error_rate: f64,
    pub flush_error_rate: f64,
    /// Writes to blocks never written before fail, as on a sparse file whose file system is full.
    pub full: bool,
    /// Flushes succeed and do nothing. A test of durability must fail on such a disk, or it proves nothing.
    pub ignores_flushes: bool,
    pub extra_latency: Duration,
    /// Every read that covers this offset fails.
    pub bad_sector: Option<u64>,
}

impl DiskFaults {
    pub fn dead() -> Self {
        Self { read_error_rate: 1.0, write_error_rate: 1.0, flush_error_rate: 1.0, ..Self::default() }
    }
}

pub(super) struct DiskState {
    machine: Machine,
    size_bytes: u64,
    faults: DiskFaults,
    /// By block number. Absent blocks are zeros.
    durable: BTreeMap<u64, Bytes>,
    /// Each block's unflushed contents, oldest first, with the number of the write that made each.
    cached: BTreeMap<u64, Vec<(u64, Bytes)>>,
    /// Writes that have not returned, which a flush does not cover.
    unfinished: Vec<u64>,
    reads: u64,
    bytes_read: u64,
}

impl DiskState {
    fn block(&self, number: u64) -> Option<&Bytes> {
        let cached = self.cached.get(&number).and_then(|versions| versions.last());
        cached.map(|(_, bytes)| bytes).or_else(|| self.durable.get(&number))
    }

    /// Moves to the medium each block's newest contents among the `covered` writes.
    fn persist(&mut self, covered: impl Fn(u64) -> bool) {
        if self.faults.ignores_flushes {
            return;
        }
        self.cached.retain(|number, versions| {
            if let Some(newest) = versions.iter().rposition(|(write, _)| covered(*write)) {
                self.durable.extend(versions.drain(..=newest).next_back().map(|(_, bytes)| (*number, bytes)));
            }
            !versions.is_empty()
        });
    }

    /// Changes bytes behind the back of whoever uses the disk.
    fn tamper(&mut self, span: Range<u64>, mut change: impl FnMut(u64, &mut u8)) {
        let block_bytes = BLOCK_BYTES as u64;
        for number in span.start / block_bytes..span.end.div_ceil(block_bytes) {
            let mut block = self.block(number).map_or(&ZEROS[..], |bytes| bytes).to_vec();
            let bytes = (number * block_bytes..).zip(&mut block);
            bytes.filter(|(offset, _)| span.contains(offset)).for_each(|(offset, byte)| change(offset, byte));
            match self.cached.get_mut(&number).and_then(|versions| versions.last_mut()) {
                Some((_, newest)) => *newest = block.into(),
                None => _ = self.durable.insert(number, block.into()),
            }
        }
    }
}

impl World {
    pub fn cut_power_to_disks(&mut self, machine: Machine) {
        let generator = &mut self.generator;
        for disk in self.disks.iter_mut().filter(|disk| disk.machine == machine) {
            disk.unfinished.clear();
            let survival = [0.0, 0.5, 0.9, 0.99, 1.0][generator.usize(..5)];
            for (number, versions) in std::mem::take(&mut disk.cached) {
                let mut block = disk.durable.get(&number).map_or(&ZEROS[..], |bytes| bytes).to_vec();
                for (_, version) in versions {
                    let (survives, torn) = (generator.f64() < survival, generator.f64() > survival.max(0.8));
                    for (old, new) in block.chunks_mut(SECTOR_BYTES).zip(version.chunks(SECTOR_BYTES)) {
                        if survives && (!torn || generator.bool()) {
                            old.copy_from_slice(new);
                        }
                    }
                }
                disk.durable.insert(number, block.into());
            }
        }
    }
}

impl Disk {
    pub(super) fn attach(machine: Machine, size_bytes: u64) -> Self {
        with_world(|world| {
            world.disks.push(DiskState {
                machine,
                size_bytes: size_bytes - size_bytes % BLOCK_BYTES as u64,
                faults: DiskFaults::default(),
                durable: BTreeMap::new(),
                cached: BTreeMap::new(),
                unfinished: Vec::new(),
                reads: 0,
                bytes_read: 0,
            });
            Self(world.disks.len() - 1)
        })
    }

    fn with_state<T>(self, act: impl FnOnce(&mut DiskState) -> T) -> T {
        with_world(|world| act(&mut world.disks[self.0]))
    }

    pub fn size_bytes(self) -> u64 {
        self.with_state(|disk| disk.size_bytes)
    }

    pub fn set_faults(self, faults: DiskFaults) {
        self.with_state(|disk| disk.faults = faults);
    }

    /// How many reads the disk has served, and how many bytes they returned.
    pub fn reads_and_bytes_read(self) -> (u64, u64) {
        self.with_state(|disk| (disk.reads, disk.bytes_read))
    }

    /// Everything that a read would return now.
    pub fn contents(self) -> Vec<u8> {
        self.with_state(|disk| {
            let blocks = (0..disk.size_bytes / BLOCK_BYTES as u64).map(|number| disk.block(number));
            blocks.map(|block| block.map_or(&ZEROS[..], |bytes| bytes)).collect::<Vec<_>>().concat()
        })
    }

    pub fn overwrite(self, offset: u64, bytes: &[u8]) {
        let span = offset..offset + bytes.len() as u64;
        self.with_state(|disk| disk.tamper(span, |at, byte| *byte = bytes[(at - offset) as usize]));
    }

    pub fn flip_bit(self, offset: u64) {
        let mask = 1 << crate::random_below(8);
        self.with_state(|disk| disk.tamper(offset..offset + 1, |_, byte| *byte ^= mask));
    }

    /// Flips one bit in a block that has been written and flushed, and returns its offset.
    pub fn rot(self) -> Option<u64> {
        let chosen = crate::random_below(self.with_state(|disk| disk.durable.len() as u64));
        let number = self.with_state(|disk| disk.durable.keys().nth(chosen as usize).copied())?;
        let offset = number * BLOCK_BYTES as u64 + crate::random_below(BLOCK_BYTES as u64);
        self.flip_bit(offset);
        Some(offset)
    }

    /// Makes the disk blank, like a new one in the same slot.
    pub fn erase(self) {
        self.with_state(|disk| (disk.durable, disk.cached) = Default::default());
    }

    async fn delay(self) {
        sleep(with_world(|world| world.random_span(USUAL_LATENCY) + world.disks[self.0].faults.extra_latency / 2))
            .await;
    }

    fn maybe_fail(self, rate: impl FnOnce(&DiskFaults) -> f64) -> io::Result<()> {
        let fails = with_world(|world| world.generator.f64() < rate(&world.disks[self.0].faults));
        if fails { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }

    pub(crate) async fn read(self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.delay().await;
        let is_bad = |at| (offset..offset + len as u64).contains(&at);
        self.maybe_fail(|faults| if faults.bad_sector.is_some_and(is_bad) { 1.0 } else { faults.read_error_rate })?;
        let mut buffer = Buffer::with_capacity(len);
        self.with_state(|disk| {
            disk.reads += 1;
            disk.bytes_read += len as u64;
            for number in (offset / BLOCK_BYTES as u64..).take(len / BLOCK_BYTES) {
                buffer.extend_from_slice(disk.block(number).map_or(&ZEROS[..], |bytes| bytes));
            }
        });
        self.delay().await;
        Ok(buffer.freeze())
    }

    pub(crate) async fn write(self, offset: u64, parts: Vec<Bytes>, durability: Durability) -> io::Result<()> {
        self.delay().await;
        let outcome = self.maybe_fail(|faults| faults.write_error_rate);
        if outcome.is_err() && crate::random_below(2) == 0 {
            return outcome;
        }
        let write = with_world(World::next_id);
        let blocks = parts.iter().flat_map(|part| part.chunks(BLOCK_BYTES));
        self.with_state(|disk| {
            for (number, block) in (offset / BLOCK_BYTES as u64..).zip(blocks) {
                if disk.faults.full && disk.block(number).is_none() {
                    return Err(io::Error::from_raw_os_error(libc::ENOSPC));
                }
                disk.cached.entry(number).or_default().push((write, Bytes::copy_from_slice(block)));
            }
            Ok(())
        })?;
        let unfinished = Unfinished::begin(self, write);
        super::note_step();
        self.delay().await;
        drop(unfinished);
        outcome?;
        if durability == Durability::OnReturn {
            self.maybe_fail(|faults| faults.flush_error_rate)?;
            self.with_state(|disk| disk.persist(|other| other == write));
            super::note_step();
            self.delay().await;
        }
        Ok(())
    }

    pub(crate) async fn flush(self) -> io::Result<()> {
        let (began, unfinished) = with_world(|world| (world.next_id(), world.disks[self.0].unfinished.clone()));
        self.delay().await;
        self.maybe_fail(|faults| faults.flush_error_rate)?;
        self.with_state(|disk| disk.persist(|write| write < began && !unfinished.contains(&write)));
        super::note_step();
        self.delay().await;
        Ok(())
    }
}

/// Marks a write as in flight until it returns or its task dies.
struct Unfinished(Disk, u64);

impl Unfinished {
    fn begin(disk: Disk, write: u64) -> Self {
        disk.with_state(|state| state.unfinished.push(write));
        Self(disk, write)
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        super::executor::if_world_exists(|world| world.disks[self.0.0].unfinished.retain(|write| *write != self.1));
    }
}

impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "simulated disk {}", self.0)
    }
}
