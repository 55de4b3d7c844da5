//! The store on disk: `lsm-tree`, which is fjall's engine without its journal.
//!
//! Invariant: a batch is inserted whole, and a memtable is sealed, only under `Tree::writing`. Memtables are flushed in
//! order, so the tables on disk always hold a prefix of the batches.

mod files;
mod read;
#[cfg(test)]
mod tests;
mod upkeep;

use super::{Batch, Snapshot, Store, StoreError, gaps::Gaps, locked};
use crate::Options;
use ballast_io::Worker;
use lsm_tree::{
    AbstractTree, AnyTree, Cache, CompressionType, SeqNo, SequenceNumberCounter,
    config::{BlockSizePolicy, CompressionPolicy, PinningPolicy},
};
use std::{
    collections::BTreeMap,
    fs::File,
    path::Path,
    sync::{Arc, Mutex, OnceLock, RwLock, atomic::AtomicBool},
    time::Duration,
};

/// Writes wait while level 0 has this many runs, or while a memtable is full and the last is still being flushed.
const STALL_AT_RUNS: usize = 24;
const STALL_PAUSE: Duration = Duration::from_millis(2);

pub(crate) struct LsmStore(Arc<Tree>);

struct Tree {
    lsm: AnyTree,
    next_seqno: SequenceNumberCounter,
    writing: Mutex<()>,
    readers: Mutex<Readers>,
    gaps: RwLock<Gaps>,
    /// For each table, a key next to which there may be a gap.
    suspects: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    memtable_bytes: u64,
    failure: OnceLock<StoreError>,
    flusher: Helper,
    compactor: Helper,
    prober: Helper,
    /// Held until the helpers are done with the files.
    _lock: File,
}

struct Readers {
    /// Snapshots see the batches before this.
    visible: SeqNo,
    open: BTreeMap<SeqNo, usize>,
}

/// A thread with at most one job waiting.
struct Helper {
    worker: Worker,
    is_queued: AtomicBool,
}

fn failed(action: &'static str) -> impl Fn(lsm_tree::Error) -> StoreError {
    move |error| match error {
        lsm_tree::Error::Io(cause) => StoreError { action, cause: cause.to_string() },
        other => StoreError { action, cause: format!("its files are damaged ({other:?})") },
    }
}

impl LsmStore {
    /// `lock` keeps other processes out of `directory`.
    pub fn open(directory: &Path, lock: File, options: &Options) -> Result<Self, StoreError> {
        files::check(directory).map_err(|error| failed("open")(error.into()))?;
        let next_seqno = SequenceNumberCounter::default();
        // The tree's own count of what is visible can run ahead of a half-inserted batch, so it is not used.
        let lsm = lsm_tree::Config::new(directory, next_seqno.clone(), SequenceNumberCounter::default())
            .use_cache(Arc::new(Cache::with_capacity_bytes(options.cache_bytes)))
            .data_block_size_policy(BlockSizePolicy::all(8192))
            .data_block_compression_policy(CompressionPolicy::new([CompressionType::None, CompressionType::Lz4]))
            // Below level 0, filters and indexes are paged through the cache, so memory does not follow the key count.
            .filter_block_pinning_policy(PinningPolicy::new([true, false]))
            .index_block_pinning_policy(PinningPolicy::new([true, false]))
            .filter_block_partitioning_policy(PinningPolicy::new([false, true]))
            .index_block_partitioning_policy(PinningPolicy::new([false, true]))
            .open()
            .map_err(failed("open"))?;
        let visible = lsm.get_highest_persisted_seqno().unwrap_or(0) + 1;
        next_seqno.set(visible);
        let helper = |name| {
            let worker = Worker::new(name, 1).map_err(|error| failed("start a thread for")(error.into()))?;
            Ok(Helper { worker, is_queued: AtomicBool::new(false) })
        };
        let tree = Arc::new(Tree {
            lsm,
            next_seqno,
            writing: Mutex::default(),
            readers: Mutex::new(Readers { visible, open: BTreeMap::new() }),
            gaps: RwLock::default(),
            suspects: Mutex::default(),
            memtable_bytes: options.memtable_bytes,
            failure: OnceLock::new(),
            flusher: helper("meta-flush")?,
            compactor: helper("meta-compact")?,
            prober: helper("meta-gaps")?,
            _lock: lock,
        });
        tree.compact_soon();
        Ok(Self(tree))
    }
}

impl Store for LsmStore {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(read::Reader::open(&self.0))
    }

    fn write(&self, batch: Batch) -> Result<(), StoreError> {
        let tree = &self.0;
        let writing = locked(&tree.writing);
        tree.check()?;
        let seqno = tree.next_seqno.next();
        tree.note_changes(&batch);
        let mut memtable_bytes = 0;
        for (key, value) in batch {
            (_, memtable_bytes) = match value {
                Some(value) => tree.lsm.insert(key, value, seqno),
                None => tree.lsm.remove(key, seqno),
            };
        }
        locked(&tree.readers).visible = seqno + 1;
        drop(writing);
        if memtable_bytes > tree.memtable_bytes { tree.make_room() } else { Ok(()) }
    }

    fn flush(&self) -> Result<(), StoreError> {
        self.0.seal_memtable();
        self.0.flush_sealed()
    }
}

impl Tree {
    fn check(&self) -> Result<(), StoreError> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// A failed flush is not retried: the kernel may have dropped the pages that it could not write.
    fn fail(&self, error: StoreError) -> StoreError {
        self.failure.get_or_init(|| error).clone()
    }

    fn seal_memtable(&self) {
        let _writing = locked(&self.writing);
        self.lsm.rotate_memtable();
    }

    fn make_room(self: &Arc<Self>) -> Result<(), StoreError> {
        while self.lsm.active_memtable().size() > self.memtable_bytes {
            self.check()?;
            if self.lsm.sealed_memtable_count() == 0 && self.lsm.l0_run_count() < STALL_AT_RUNS {
                self.seal_memtable();
                self.flush_soon();
            } else {
                std::thread::sleep(STALL_PAUSE);
            }
        }
        Ok(())
    }
}
