//! The writer of a disk, which lives on one core. Requests look their shard up, and queue for the commit loop.

mod batch;
mod checkpoints;
mod claims;
mod commit;
mod compaction;
mod health;

use crate::{
    DiskError, Hint, Options, Priority,
    index::{Index, entry},
    journal::Journal,
    record::{NewRecord, Record},
    recovery::Recovered,
    shared::Shared,
    space::Space,
};
use ballast_io::{Event, Task, oneshot};
use ballast_types::ShardId;
use batch::{Edit, Lane, Queues, Request};
use checkpoints::Checkpoints;
use claims::{Claim, Claims};
use futures::{StreamExt, stream};
use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
};

const DELETES_AT_ONCE: usize = 256;

/// A record, and the generation that its extent had while the record was known to be there.
pub type Located = (Record, u32);

pub struct Engine {
    shared: Arc<Shared>,
    options: Options,
    index: Index,
    space: RefCell<Space>,
    journal: RefCell<Journal>,
    queues: RefCell<Queues>,
    claims: Rc<Claims>,
    checkpoints: Checkpoints,
    room: Cell<Room>,
    /// An offset on the device: the end of the zeros last written ahead of the records.
    zeroed_to: Cell<u64>,
    is_checking_superblocks: Cell<bool>,
    wake_commits: Event,
    wake_compaction: Event,
}

/// What the commit loop and compaction tell each other.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Room {
    Enough,
    /// A put waits for compaction.
    Wanted,
    /// Compaction has done what it can, so a put that still does not fit is refused.
    Exhausted,
}

/// An engine and its tasks. Dropping it stops them, as a crash would.
pub struct Running {
    pub engine: Rc<Engine>,
    _tasks: [Task<()>; 2],
}

impl Engine {
    pub fn start(shared: Arc<Shared>, recovered: Recovered, options: Options) -> Running {
        let engine = Rc::new(Self {
            shared,
            options,
            index: recovered.index,
            space: RefCell::new(recovered.space),
            journal: RefCell::new(recovered.journal),
            queues: RefCell::default(),
            claims: Rc::default(),
            checkpoints: Checkpoints::after(recovered.checkpoint_number),
            room: Cell::new(Room::Enough),
            zeroed_to: Cell::new(0),
            is_checking_superblocks: Cell::new(false),
            wake_commits: Event::new(),
            wake_compaction: Event::new(),
        });
        engine.shared.publish_usage(&engine.space.borrow());
        let commits = ballast_io::spawn(engine.clone().commit_forever());
        let compaction = ballast_io::spawn_background(engine.clone().compact_forever());
        Running { engine, _tasks: [commits, compaction] }
    }

    pub async fn put(&self, id: ShardId, records: Vec<NewRecord>, priority: Priority) -> Result<Hint, DiskError> {
        let claim = self.claims.take(id).await;
        self.shared.check_working()?;
        if !self.index.scan(entry::of_shard(id), 1, Some).await?.is_empty() {
            return Err(DiskError::Exists);
        }
        let lane = if priority == Priority::Client { Lane::Client } else { Lane::Background };
        let hint = self.submit(lane, records.into_iter().map(Edit::Put).collect(), vec![claim]).await?;
        Ok(hint.expect("a shard has at least one record"))
    }

    /// Tries every shard, and returns the first error.
    pub async fn delete(&self, ids: Vec<ShardId>) -> Result<(), DiskError> {
        let deletes = stream::iter(ids).map(|id| self.delete_one(id)).buffer_unordered(DELETES_AT_ONCE);
        deletes.fold(Ok(()), async |so_far, outcome| so_far.and(outcome)).await
    }

    async fn delete_one(&self, id: ShardId) -> Result<(), DiskError> {
        let claim = self.claims.take(id).await;
        self.shared.check_working()?;
        let edits = self.index.scan(entry::of_shard(id), usize::MAX, |record| Some(Edit::Delete(record))).await?;
        if edits.is_empty() { Ok(()) } else { self.submit(Lane::Reclaim, edits, vec![claim]).await.map(drop) }
    }

    /// Every record of a shard, in order.
    pub async fn locate(&self, id: ShardId) -> Result<Vec<Located>, DiskError> {
        let found = self.index.scan(entry::of_shard(id), usize::MAX, |record| Some(self.located(record))).await?;
        // Only a put or a delete that raced the scan can leave it with some of the pieces.
        let pieces = found.first().map(|(record, _)| record.slot.shape.pieces(&self.shared.layout.geometry));
        if pieces == Some(found.len() as u32) { Ok(found) } else { Err(DiskError::Missing) }
    }

    /// The first record of each shard after `after`.
    pub async fn first_records(&self, after: Option<ShardId>, limit: usize) -> Result<Vec<Located>, DiskError> {
        let pick = |record: Record| (record.piece.number == 0).then(|| self.located(record));
        self.index.scan(entry::after_shard(after), limit, pick).await
    }

    fn located(&self, record: Record) -> Located {
        (record, self.shared.generation(record.slot.extent))
    }

    /// Returns once the edits are durable and in the index, with a hint to the first record written.
    async fn submit(&self, lane: Lane, edits: Vec<Edit>, claims: Vec<Claim>) -> Result<Option<Hint>, DiskError> {
        self.shared.check_working()?;
        let (answer, answered) = oneshot::channel();
        self.queues.borrow_mut().push(lane, Request { edits, claims, answer });
        self.wake_commits.notify(1);
        answered.await.unwrap_or_else(|_| Err(self.shared.failure()))
    }
}
