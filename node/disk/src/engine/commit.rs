//! Group commit. One batch is in flight at a time: its records and its journal frame are written together, one flush
//! covers them, and only then are they put in the index and acknowledged.

use super::{Engine, Room, batch::Batch};
use crate::{
    journal::{self, Frame},
    space::Head,
};
use ballast_io::{Buffer, Instant};
use bytes::Bytes;
use std::{io, pin::pin, rc::Rc, time::Duration};

/// After this long with no other batch, an empty frame proves that the last one's records were whole. From then
/// on, recovery cannot take rot in them for a torn write.
const SEAL_AFTER: Duration = Duration::from_millis(100);
/// How often compaction is asked to look for cheap work while free extents are few.
const COMPACTION_LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// A commit may take a minute. It is counted in steps, so that a pause of the whole process uses up only one.
const PATIENCE_STEP: Duration = Duration::from_secs(10);
const PATIENCE_STEPS: usize = 6;
const SMALL_BATCH_BYTES: usize = 64 << 10;
const MAX_ZEROS_BYTES: u32 = 1 << 20;

impl Engine {
    pub(super) async fn commit_forever(self: Rc<Self>) {
        let (mut _checkpoint, mut needs_seal, mut next_look) = (None, false, ballast_io::now());
        while self.shared.check_working().is_ok() {
            // Here, between batches, the index and the table of extents agree.
            if self.is_checkpoint_due() {
                _checkpoint = Some(self.start_checkpoint());
            }
            let Ok(batch) = (if self.may_commit() { self.take_batch() } else { Ok(Batch::default()) }) else {
                return self.fail("its index contradicts its table of extents".into());
            };
            self.call_compaction(&mut next_look);
            if batch.answers.is_empty() {
                let woken = self.wake_commits.listen();
                if !needs_seal {
                    woken.await;
                    continue;
                }
                if ballast_io::timeout(SEAL_AFTER, woken).await.is_ok() {
                    continue;
                }
            }
            needs_seal = !batch.writes.is_empty();
            self.commit(batch).await;
            // Those just answered may have more to write, and can share the next flush.
            ballast_io::yield_now().await;
        }
    }

    /// Holds writers back while checkpoints are behind, which bounds both memory and replay.
    fn may_commit(&self) -> bool {
        self.journal.borrow().has_room() && self.index.recent_keys() < 2 * self.options.checkpoint_keys.max(1)
    }

    fn call_compaction(&self, next_look: &mut Instant) {
        if self.room.get() == Room::Wanted {
            self.wake_compaction.notify(1);
        } else if self.space.borrow().is_running_low() && ballast_io::now() >= *next_look {
            *next_look = ballast_io::now() + COMPACTION_LOOK_INTERVAL;
            self.wake_compaction.notify(1);
        }
    }

    async fn commit(&self, batch: Batch) {
        let wrote_up_to = if batch.writes.is_empty() { None } else { self.space.borrow_mut().end_batch() };
        let frame = Frame { changes: batch.changes, wrote_up_to };
        let mut writes: Vec<_> =
            batch.writes.into_iter().map(|(_, gather)| (gather.start(), gather.finish())).collect();
        if let (Some(head), [(_, parts)]) = (wrote_up_to, &mut writes[..]) {
            self.zero_ahead(head, parts);
        }
        writes.extend(self.journal.borrow_mut().append(&frame));
        if let Err(error) = unless_hung(journal::write_and_flush(&self.shared.device, writes)).await {
            return self.fail(format!("a write or a flush failed: {error}"));
        }
        if self.shared.check_working().is_ok() {
            frame.changes.iter().for_each(|change| self.index.apply(change));
            self.shared.publish_usage(&self.space.borrow());
            batch.answers.into_iter().for_each(|(answer, hint)| _ = answer.send(Ok(hint)));
        }
    }

    /// In a file, the first write to a block also costs the file system a commit of its own. A small batch in an
    /// extent that was never used therefore writes zeros after its records, and the next hundreds are spared that.
    fn zero_ahead(&self, head: Head, parts: &mut Vec<Bytes>) {
        let layout = &self.shared.layout;
        let end = layout.extent_offset(head.extent) + u64::from(head.filled);
        let is_small = parts.iter().map(Bytes::len).sum::<usize>() <= SMALL_BATCH_BYTES;
        if is_small && self.shared.generation(head.extent) == 0 && end > self.zeroed_to.get() {
            let geometry = &layout.geometry;
            let len = geometry.piece_bytes.min(MAX_ZEROS_BYTES).min(geometry.extent_bytes - head.filled);
            parts.push(Buffer::zeroed(len as usize).freeze());
            self.zeroed_to.set(end + u64::from(len));
        }
    }
}

async fn unless_hung(work: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    let mut work = pin!(work);
    for _ in 0..PATIENCE_STEPS {
        if let Ok(outcome) = ballast_io::timeout(PATIENCE_STEP, &mut work).await {
            return outcome;
        }
    }
    Err(io::Error::new(io::ErrorKind::TimedOut, "the device gave no answer for a minute"))
}
