//! Flushes and compactions.

use super::{Helper, Tree, failed};
use crate::store::{StoreError, locked};
use lsm_tree::{AbstractTree, SeqNo, compaction::Leveled};
use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering},
};

const TABLE_BYTES: u64 = 16 << 20;
/// Each merge of level 0 rewrites level 1, so merging more runs at once costs less for each.
const MERGE_AT_RUNS: u8 = 6;
/// A store that is small enough to rewrite in seconds is rewritten once this many keys, and a third of all, are dead.
const PURGE_AT_TOMBSTONES: u64 = 100_000;
const PURGE_UP_TO_BYTES: u64 = 512 << 20;

impl Tree {
    /// Queues `job`, unless it is waiting already.
    pub(super) fn soon(self: &Arc<Self>, helper: fn(&Self) -> &Helper, job: fn(&Arc<Self>)) {
        if !helper(self).is_queued.swap(true, Ordering::AcqRel) {
            let tree = Arc::downgrade(self);
            drop(helper(self).worker.run(move || {
                if let Some(tree) = tree.upgrade() {
                    helper(&tree).is_queued.store(false, Ordering::Release);
                    // Nobody awaits the job, and writes would stall for ever behind one that is never done.
                    if catch_unwind(AssertUnwindSafe(|| job(&tree))).is_err() {
                        tree.fail(StoreError { action: "maintain", cause: "a helper thread panicked".into() });
                    }
                }
            }));
        }
    }

    pub(super) fn flush_soon(self: &Arc<Self>) {
        // A failure is kept, and given to the next write.
        self.soon(|tree| &tree.flusher, |tree| _ = tree.flush_sealed());
    }

    pub(super) fn compact_soon(self: &Arc<Self>) {
        self.soon(|tree| &tree.compactor, |tree| _ = tree.compact().map_err(|error| tree.fail(error)));
    }

    pub(super) fn flush_sealed(self: &Arc<Self>) -> Result<(), StoreError> {
        let flushing = self.lsm.get_flush_lock();
        self.check()?;
        let flush = || match self.lsm.flush(&flushing, self.oldest_snapshot())? {
            Some(_) => self.release_old_versions().map(|()| self.compact_soon()),
            None => Ok(()),
        };
        flush().map_err(|error| self.fail(failed("flush")(error)))
    }

    fn compact(self: &Arc<Self>) -> Result<(), StoreError> {
        let version = self.lsm.current_version().id();
        let tombstones = self.lsm.tombstone_count();
        let mostly_dead = tombstones >= PURGE_AT_TOMBSTONES.max(self.lsm.approximate_len() as u64 / 3);
        if mostly_dead && self.lsm.disk_space() <= PURGE_UP_TO_BYTES {
            self.lsm.major_compact(TABLE_BYTES, self.oldest_snapshot()).map_err(failed("compact"))?;
        } else {
            let strategy = Leveled::default().with_l0_threshold(MERGE_AT_RUNS).with_table_target_size(TABLE_BYTES);
            self.lsm.compact(Arc::new(strategy), self.oldest_snapshot()).map_err(failed("compact"))?;
        }
        if self.lsm.current_version().id() != version {
            self.release_old_versions().map_err(failed("tidy"))?;
            self.compact_soon();
        }
        Ok(())
    }

    fn oldest_snapshot(&self) -> SeqNo {
        let readers = locked(&self.readers);
        readers.open.keys().next().copied().unwrap_or(readers.visible)
    }

    /// Moves new snapshots onto the latest set of tables, and frees the memtables and files that no snapshot needs.
    fn release_old_versions(&self) -> lsm_tree::Result<()> {
        let writing = locked(&self.writing);
        locked(&self.readers).visible = self.next_seqno.get();
        drop(writing);
        let oldest = self.oldest_snapshot();
        self.lsm.get_version_history_lock().maintenance(&self.lsm.tree_config().path, oldest)
    }
}
