//! Failing a disk, and checking and mending its own structures while it runs.

use super::Engine;
use crate::{DiskError, geometry::SIDES};
use futures::{StreamExt, stream};
use std::rc::Rc;

const PAGES_AT_ONCE: usize = 8;
/// Spoiled pages are rewritten in checkpoints of about this many.
const REWRITES_AT_ONCE: usize = 4096;

impl Engine {
    /// After a failed write or flush nobody knows what the device holds, so nothing is tried again.
    pub(super) fn fail(&self, cause: String) {
        if self.shared.mark_failed(&cause) {
            tracing::error!(device = self.shared.device.name(), cause, "the disk has failed");
        }
        self.stop();
    }

    /// Dropping the waiting requests answers them with the failure.
    fn stop(&self) {
        self.queues.take();
        self.checkpoints.ended.notify(usize::MAX);
        self.wake_commits.notify(1);
        self.wake_compaction.notify(1);
    }

    pub async fn close(&self) -> Result<(), DiskError> {
        self.shared.check_working()?;
        self.checkpoint().await?;
        self.shared.mark_failed("it is closed");
        self.stop();
        Ok(())
    }

    /// A bad read may mean that the device is gone or overwritten. If so, it must not take more writes.
    pub fn suspect(self: Rc<Self>) {
        if !self.is_checking_superblocks.replace(true) {
            ballast_io::spawn(async move {
                _ = self.check_superblocks().await;
                self.is_checking_superblocks.set(false);
            })
            .detach();
        }
    }

    /// Returns how many spoiled copies it replaced.
    pub async fn check_structures(&self) -> Result<u64, DiskError> {
        let (mut mended, mut walk) = (self.check_superblocks().await?, self.index.walk());
        while let Some(pages) = walk.next().await.inspect_err(|error| self.fail_if_corrupt(error))? {
            let checks = pages.into_iter().map(async |(key, link)| (key, self.index.spoiled_copies(link).await));
            let checked: Vec<_> = stream::iter(checks).buffered(PAGES_AT_ONCE).collect().await;
            for (key, spoiled) in checked.into_iter().filter(|(_, spoiled)| *spoiled > 0) {
                self.checkpoints.rewrite.borrow_mut().insert(key);
                mended += spoiled as u64;
            }
            if self.checkpoints.rewrite.borrow().len() >= REWRITES_AT_ONCE {
                self.checkpoint().await?;
            }
        }
        // This also renews both copies of the checkpoint, and leaves nothing to replay.
        self.checkpoint().await.map(|()| mended)
    }

    fn fail_if_corrupt(&self, error: &DiskError) {
        if *error == DiskError::Corrupt {
            self.fail("both copies of an index page are corrupt".into());
        }
    }

    async fn check_superblocks(&self) -> Result<u64, DiskError> {
        let shared = &self.shared;
        shared.check_working()?;
        let spoiled = shared.superblock.spoiled_sides(&shared.medium, &shared.layout).await;
        if spoiled == SIDES {
            self.fail("both copies of its superblock are gone: the device was removed or overwritten".into());
        } else if let Some(side) = spoiled.first()
            && let offset = shared.layout.superblock_offset(*side)
            && let Err(error) = shared.device.write_durably(offset, vec![shared.superblock.sealed()]).await
        {
            self.fail(format!("cannot rewrite a superblock: {error}"));
        }
        shared.check_working().map(|()| spoiled.len() as u64)
    }
}
