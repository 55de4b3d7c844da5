//! Taking checkpoints while commits go on: freeze, write index pages, flush, write both copies, and only then free
//! journal space and emptied extents.

use super::Engine;
use crate::{DiskError, checkpoint::Checkpoint, index::entry::Key};
use ballast_io::{Event, Task};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    rc::Rc,
};

/// Checkpoints by their numbers. At most one is under way.
pub struct Checkpoints {
    wanted: Cell<u64>,
    started: Cell<u64>,
    finished: Cell<u64>,
    /// Keys that lead to index pages which the next checkpoint must write afresh.
    pub rewrite: RefCell<BTreeSet<Key>>,
    pub ended: Event,
}

impl Checkpoints {
    pub fn after(number: u64) -> Self {
        let [wanted, started, finished] = [number; 3].map(Cell::new);
        Self { wanted, started, finished, rewrite: RefCell::default(), ended: Event::new() }
    }

    pub fn is_under_way(&self) -> bool {
        self.started.get() > self.finished.get()
    }
}

impl Engine {
    /// Returns once a checkpoint covers every commit so far.
    pub async fn checkpoint(&self) -> Result<(), DiskError> {
        self.checkpoints.wanted.set(self.checkpoints.started.get() + 1);
        self.wake_commits.notify(1);
        self.await_checkpoint(self.checkpoints.wanted.get()).await
    }

    pub(super) async fn await_current_checkpoint(&self) -> Result<(), DiskError> {
        self.await_checkpoint(self.checkpoints.started.get()).await
    }

    async fn await_checkpoint(&self, number: u64) -> Result<(), DiskError> {
        while self.checkpoints.finished.get() < number {
            self.shared.check_working()?;
            self.checkpoints.ended.listen().await;
        }
        Ok(())
    }

    pub(super) fn is_checkpoint_due(&self) -> bool {
        !self.checkpoints.is_under_way()
            && (self.checkpoints.wanted.get() > self.checkpoints.started.get()
                || self.journal.borrow().is_half_full()
                || self.index.recent_keys() >= self.options.checkpoint_keys.max(1))
    }

    pub(super) fn start_checkpoint(self: &Rc<Self>) -> Task<()> {
        let number = self.checkpoints.started.get() + 1;
        self.checkpoints.started.set(number);
        self.index.freeze();
        let (table, to_empty) = self.space.borrow_mut().freeze();
        let draft = Checkpoint { number, last_frame: self.journal.borrow().last_frame(), root: None, table };
        let engine = self.clone();
        ballast_io::spawn(async move {
            match engine.write_checkpoint(draft, &to_empty).await {
                Ok(()) => engine.checkpoints.finished.set(number),
                Err(DiskError::Failed(cause)) => engine.fail(format!("cannot write a checkpoint: {cause}")),
                Err(error) => engine.fail(format!("cannot update the index: {error}")),
            }
            engine.checkpoints.ended.notify(usize::MAX);
            engine.wake_commits.notify(1);
        })
    }

    async fn write_checkpoint(&self, mut checkpoint: Checkpoint, to_empty: &BTreeSet<u32>) -> Result<(), DiskError> {
        let (device, layout) = (&self.shared.device, &self.shared.layout);
        let mut rewrite = self.checkpoints.rewrite.take();
        rewrite.extend(self.keys_to_pages_in(to_empty).await?);
        checkpoint.root = self.index.merge(device, &self.space, &rewrite).await?;
        let emptied = self.space.borrow().complete(&mut checkpoint.table);
        let failed = |error: std::io::Error| DiskError::Failed(error.to_string());
        device.flush().await.map_err(failed)?;
        checkpoint.write(device, layout).await.map_err(failed)?;

        self.index.install(checkpoint.root);
        self.journal.borrow_mut().release_before(checkpoint.last_frame);
        let mut space = self.space.borrow_mut();
        space.release(&emptied);
        self.shared.publish_generations(&space, &emptied);
        Ok(())
    }

    async fn keys_to_pages_in(&self, extents: &BTreeSet<u32>) -> Result<Vec<Key>, DiskError> {
        let (mut keys, mut walk) = (Vec::new(), self.index.walk());
        while !extents.is_empty()
            && let Some(pages) = walk.next().await?
        {
            keys.extend(pages.into_iter().filter(|(_, link)| extents.contains(&link.extent)).map(|(key, _)| key));
            ballast_io::yield_if_needed().await;
        }
        Ok(keys)
    }
}
