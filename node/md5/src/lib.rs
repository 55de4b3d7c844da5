//! MD5 for ETags, with the uploads of one core hashed side by side in SIMD lanes.
//!
//! One MD5 stream is a chain of dependent steps that no CPU can speed up, but sixteen streams cost little more than
//! one. So each stream keeps a short backlog. A stream that needs its backlog gone, because it is full or its digest
//! is wanted, does the hashing itself and takes along the backlogs of the others. No stream ever waits for another's
//! data, and there is no task or timer to outlive a client that hangs up.
//!
//! A slow disk spreads uploads out in time, so that few have a backlog at once. Large streams that have company
//! therefore keep a longer one, and are best finished after their last write: meanwhile they ride in others' lanes.

mod kernel;
mod stream;
#[cfg(test)]
mod tests;

use bytes::Bytes;
pub use kernel::Kernel;
use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
};
use stream::Stream;

/// A longer backlog fills more lanes, but holds more memory and delays the digest.
const BACKLOG_LIMIT_BYTES: usize = 1 << 20;
/// While lanes are empty. Only so many streams as there are lanes can ever be past the shorter limit.
const LONG_BACKLOG_LIMIT_BYTES: usize = 4 << 20;
/// Small chunks may each keep a large buffer alive.
const BACKLOG_LIMIT_CHUNKS: usize = 32;
/// The most that one step hashes of each stream: about 0.1 ms, after which other tasks run.
const STEP_BYTES: usize = 64 << 10;

type Shared = Rc<RefCell<Stream>>;

thread_local! {
    /// Exactly the streams of this core that have a backlog, those that have gone longest without a lane first.
    static BACKLOGGED: RefCell<VecDeque<Shared>> = RefCell::default();
    /// How many streams of this core are large, with a backlog or without.
    static LARGE_STREAMS: Cell<usize> = const { Cell::new(0) };
}

/// The digest of one upload.
#[derive(Default)]
pub struct Md5 {
    stream: Shared,
    is_large: bool,
}

impl Md5 {
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the next bytes, and may keep them until a later call.
    pub async fn update(&mut self, chunk: Bytes) {
        let was_backlogged = self.stream.borrow().has_backlog();
        self.stream.borrow_mut().push(chunk);
        if !was_backlogged && self.stream.borrow().has_backlog() {
            BACKLOGGED.with_borrow_mut(|streams| streams.push_back(self.stream.clone()));
        }
        if !self.is_large && self.stream.borrow().total_bytes() >= BACKLOG_LIMIT_BYTES as u64 {
            self.is_large = true;
            LARGE_STREAMS.set(LARGE_STREAMS.get() + 1);
        }
        self.hash_while(|stream| stream.backlog_exceeds(self.backlog_limit_bytes(), BACKLOG_LIMIT_CHUNKS)).await;
    }

    /// Whether it is large, and other large streams may do its hashing if it is finished later.
    pub fn has_company(&self) -> bool {
        self.is_large && LARGE_STREAMS.get() > 1
    }

    fn backlog_limit_bytes(&self) -> usize {
        let has_empty_lanes = || BACKLOGGED.with_borrow(VecDeque::len) < Kernel::best().lanes();
        if self.has_company() && has_empty_lanes() { LONG_BACKLOG_LIMIT_BYTES } else { BACKLOG_LIMIT_BYTES }
    }

    pub async fn finish(self) -> [u8; 16] {
        self.hash_while(Stream::has_backlog).await;
        self.stream.borrow().digest()
    }

    async fn hash_while(&self, is_behind: impl Fn(&Stream) -> bool) {
        while is_behind(&self.stream.borrow()) {
            // Uploads that are ready add their chunks meanwhile, and one of them may do this one's work.
            ballast_io::yield_now().await;
            let total_bytes = self.stream.borrow().total_bytes();
            ballast_io::make_way(total_bytes as usize).await;
            if is_behind(&self.stream.borrow()) {
                BACKLOGGED.with_borrow_mut(|streams| step(Kernel::best(), &self.stream, streams));
            }
        }
    }
}

impl Drop for Md5 {
    fn drop(&mut self) {
        LARGE_STREAMS.set(LARGE_STREAMS.get() - usize::from(self.is_large));
        if self.stream.borrow().has_backlog() {
            // At a thread's end the queue may be gone already.
            _ = BACKLOGGED.try_with(|streams| streams.borrow_mut().retain(|other| !Rc::ptr_eq(other, &self.stream)));
        }
    }
}

/// Hashes the same number of blocks from `first` and from as many other streams as there are lanes for.
fn step(kernel: Kernel, first: &Shared, backlogged: &mut VecDeque<Shared>) {
    backlogged.retain(|other| !Rc::ptr_eq(other, first));
    let others = backlogged.len().min(kernel.lanes() - 1);
    let chosen: Vec<Shared> = std::iter::once(first.clone()).chain(backlogged.drain(..others)).collect();

    let mut streams: Vec<_> = chosen.iter().map(|stream| stream.borrow_mut()).collect();
    let bytes = streams.iter().map(|stream| stream.next_blocks().len()).fold(STEP_BYTES, usize::min);
    let mut states: Vec<_> = streams.iter().map(|stream| stream.state()).collect();
    let inputs: Vec<_> = streams.iter().map(|stream| &stream.next_blocks()[..bytes]).collect();
    kernel.compress(&mut states, &inputs);
    for (stream, state) in streams.iter_mut().zip(states) {
        stream.advance(bytes, state);
    }
    drop(streams);

    backlogged.extend(chosen.into_iter().filter(|stream| stream.borrow().has_backlog()));
}
