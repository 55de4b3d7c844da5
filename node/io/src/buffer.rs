//! Memory aligned for direct I/O, recycled by each thread so that large buffers cost no page faults.
#![allow(unsafe_code)]

use bytes::Bytes;
use std::{
    alloc::{self, Layout},
    cell::RefCell,
    collections::BTreeMap,
    ops::{Deref, DerefMut},
    ptr::NonNull,
};

/// The alignment of every device offset, length and buffer address.
pub const BLOCK_BYTES: usize = 4096;
const POOL_LIMIT_BYTES: usize = 48 << 20;

/// Whether a device can write these bytes where they lie.
pub fn is_block_aligned(bytes: &[u8]) -> bool {
    bytes.as_ptr().addr().is_multiple_of(BLOCK_BYTES) && bytes.len().is_multiple_of(BLOCK_BYTES)
}

/// A growing run of bytes in a fixed, block-aligned allocation.
pub struct Buffer {
    /// `None` only while dropping.
    memory: Option<Memory>,
    capacity: usize,
    len: usize,
}

impl Buffer {
    /// The capacity is rounded up to whole blocks.
    pub fn with_capacity(capacity: usize) -> Self {
        let capacity = capacity.next_multiple_of(BLOCK_BYTES);
        let size = size_class(capacity);
        let memory = POOL.with_borrow_mut(|pool| pool.take(size)).unwrap_or_else(|| Memory::zeroed(size));
        Self { memory: Some(memory), capacity, len: 0 }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::with_capacity(len);
        buffer.extend_with_zeros(len);
        buffer
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::with_capacity(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The room after the contents. It holds stale bytes of earlier buffers: fill it, then `advance`.
    pub fn spare_mut(&mut self) -> &mut [u8] {
        let (len, capacity) = (self.len, self.capacity);
        &mut self.whole_mut()[len..capacity]
    }

    pub fn advance(&mut self, filled: usize) {
        assert!(filled <= self.capacity - self.len, "advanced past the buffer's capacity");
        self.len += filled;
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Panics if the bytes do not fit.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.spare_mut()[..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    /// Panics if the zeros do not fit.
    pub fn extend_with_zeros(&mut self, count: usize) {
        self.spare_mut()[..count].fill(0);
        self.len += count;
    }

    pub fn pad_to_block(&mut self) {
        self.extend_with_zeros(self.len.next_multiple_of(BLOCK_BYTES) - self.len);
    }

    /// Shares the contents without a copy. They keep their alignment, and may go to any core.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }

    fn whole_mut(&mut self) -> &mut [u8] {
        self.memory.as_mut().map_or(&mut [], Memory::bytes_mut)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.memory.as_ref().map_or(&[], |memory| &memory.bytes()[..self.len])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let len = self.len;
        &mut self.whole_mut()[..len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(memory) = self.memory.take() {
            // At a thread's end its pool may be gone, and the memory is simply freed.
            _ = POOL.try_with(|pool| pool.borrow_mut().give(memory));
        }
    }
}

/// Four classes for each doubling, which wastes at most a quarter.
fn size_class(bytes: usize) -> usize {
    bytes.max(1).next_multiple_of((bytes.next_power_of_two() / 8).max(BLOCK_BYTES))
}

thread_local! {
    static POOL: RefCell<Pool> = RefCell::default();
}

#[derive(Default)]
struct Pool {
    by_size: BTreeMap<usize, Vec<Memory>>,
    held_bytes: usize,
}

impl Pool {
    fn take(&mut self, size: usize) -> Option<Memory> {
        let memory = self.by_size.get_mut(&size)?.pop()?;
        self.held_bytes -= size;
        Some(memory)
    }

    fn give(&mut self, memory: Memory) {
        let size = memory.layout.size();
        // Other sizes make way, or a past workload's buffers would fill the pool for good.
        for (other_size, idle) in self.by_size.iter_mut().rev().filter(|(other, _)| **other != size) {
            if self.held_bytes + size <= POOL_LIMIT_BYTES {
                break;
            }
            while self.held_bytes + size > POOL_LIMIT_BYTES && idle.pop().is_some() {
                self.held_bytes -= other_size;
            }
        }
        if self.held_bytes + size <= POOL_LIMIT_BYTES {
            self.held_bytes += size;
            self.by_size.entry(size).or_default().push(memory);
        }
    }
}

/// An initialised allocation of at least one block.
struct Memory {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: `Memory` alone owns its allocation, like a `Box<[u8]>`.
unsafe impl Send for Memory {}
// SAFETY: a shared reference gives only shared access to the bytes.
unsafe impl Sync for Memory {}

impl Memory {
    fn zeroed(size: usize) -> Self {
        let layout = Layout::from_size_align(size, BLOCK_BYTES).expect("buffer sizes are far below isize::MAX");
        // SAFETY: size classes are never zero.
        let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) });
        Self { start: start.unwrap_or_else(|| alloc::handle_alloc_error(layout)), layout }
    }

    fn bytes(&self) -> &[u8] {
        // SAFETY: the allocation is live, initialised and this long.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.layout.size()) }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `&mut self` makes the access exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.layout.size()) }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: allocated in `zeroed` with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}
