//! Cutting a stream of plain bytes into segments, and storing them while more arrive.

use super::{CHUNK_BYTES, cipher::PieceKey, draft::Draft, frames::Framing, rope::Rope, store::Demands};
use crate::{
    Attributes, Cipher, Encryption, Grid, Result, Segment, SegmentAddress, SegmentKey, Target,
    logic::segments::NewPiece,
};
use ballast_io::{self as io, Task, lock::SemaphoreGuardArc};
use ballast_observe::RequestId;
use bytes::Bytes;
use std::{collections::VecDeque, mem, rc::Rc, time::Duration};

const MAX_SEGMENTS_IN_FLIGHT: usize = 2;
/// How long a write waits for memory before it concludes that slow senders hold it.
const BUDGET_PATIENCE: Duration = Duration::from_secs(2);
/// A segment in more parts than this is copied into one, to suit a vectored write.
const MAX_PARTS_PER_SEGMENT: usize = 256;

/// Dropping it, or the [`Piece`] that it gives, stores nothing.
pub struct Writer {
    job: Rc<Job>,
    encryption: Option<Encryption>,
    size: u64,
    staged: Rope,
    /// The right to stage a whole segment. Without it, segments are one chunk long.
    memory: Option<SemaphoreGuardArc>,
    waits_for_memory: bool,
    in_flight: VecDeque<Task<Result<()>>>,
    keep_alive: Option<Task<()>>,
}

struct Job {
    draft: Rc<Draft>,
    key: Option<PieceKey>,
    compress: bool,
    demands: Demands,
}

/// Bytes that are durable on their disks, and belong to no object yet.
pub struct Piece {
    draft: Rc<Draft>,
    size: u64,
    pub(crate) encryption: Option<Encryption>,
    _keep_alive: Option<Task<()>>,
}

impl Grid {
    /// For the body of an object or of a part. Its attributes, and its size if that is known, choose the ILM rule.
    pub fn writer(
        self: &Rc<Self>,
        target: &Target,
        cipher: Option<&Cipher>,
        attributes: &Attributes,
        size: Option<u64>,
    ) -> Writer {
        let (layout, ingest) = self.layout_at_ingest(target, attributes, size);
        let draft = Draft::new(self.clone(), target.row.clone(), layout);
        let reduced_redundancy = attributes.reduced_redundancy && target.bucket.object_lock.is_none();
        let job = Job {
            key: cipher.map(|cipher| cipher.piece_key(draft.id)),
            compress: self.catalog.last_known().settings().compress,
            demands: Demands { layout, ingest, consistency: target.consistency, reduced_redundancy },
            draft,
        };
        Writer {
            job: Rc::new(job),
            encryption: cipher.map(|cipher| cipher.encryption.clone()),
            size: 0,
            staged: Rope::default(),
            memory: None,
            waits_for_memory: true,
            in_flight: VecDeque::new(),
            keep_alive: None,
        }
    }
}

impl Writer {
    /// Waits when the disks are behind. After an error the writer is of no further use.
    pub async fn write(&mut self, mut chunk: Bytes) -> Result<()> {
        let segment_bytes = self.job.draft.grid.options.segment_bytes;
        while !chunk.is_empty() {
            if self.memory.is_none() && self.staged.len() == CHUNK_BYTES.min(segment_bytes) {
                self.reserve_memory().await;
            }
            let limit = if self.memory.is_some() { segment_bytes } else { CHUNK_BYTES.min(segment_bytes) };
            // A full segment waits for the byte after it, so the last one is always stored by `finish`.
            if self.staged.len() == limit {
                self.send_segment().await?;
                continue;
            }
            let taken = chunk.split_to(chunk.len().min(limit - self.staged.len()));
            self.size += taken.len() as u64;
            self.staged.push(taken);
            if self.staged.parts().len() > MAX_PARTS_PER_SEGMENT {
                self.staged = vec![mem::take(&mut self.staged).into_contiguous()].into();
            }
        }
        Ok(())
    }

    /// Returns once every byte is flushed on every disk of its placement.
    pub async fn finish(mut self) -> Result<Piece> {
        if !self.staged.is_empty() {
            self.job.store(mem::take(&mut self.staged), self.size).await?;
        }
        self.memory = None;
        self.wait_until_in_flight(0).await?;
        let (encryption, _keep_alive) = (self.encryption.take(), self.keep_alive.take());
        Ok(Piece { draft: self.job.draft.clone(), size: self.size, encryption, _keep_alive })
    }

    /// Those who hold memory need no more to finish with it, so waiting cannot deadlock.
    async fn reserve_memory(&mut self) {
        let budget = &self.job.draft.grid.write_budget;
        let patience = if self.waits_for_memory { BUDGET_PATIENCE } else { Duration::ZERO };
        self.memory = io::timeout(patience, budget.acquire_arc()).await.ok();
        self.waits_for_memory = self.memory.is_some();
    }

    async fn send_segment(&mut self) -> Result<()> {
        self.wait_until_in_flight(MAX_SEGMENTS_IN_FLIGHT - 1).await?;
        self.keep_alive.get_or_insert_with(|| io::spawn(Draft::keep_alive(Rc::downgrade(&self.job.draft))));
        let (job, plain, end, memory) = (self.job.clone(), mem::take(&mut self.staged), self.size, self.memory.take());
        self.in_flight.push_back(io::spawn(RequestId::inherit(async move {
            let _memory = memory;
            job.store(plain, end).await
        })));
        Ok(())
    }

    async fn wait_until_in_flight(&mut self, most: usize) -> Result<()> {
        while self.in_flight.len() > most {
            // It stays in the queue while it is awaited, so that a dropped writer lets it finish.
            let outcome = (&mut self.in_flight[0]).await;
            self.in_flight.pop_front();
            outcome?;
        }
        Ok(())
    }
}

impl Drop for Writer {
    /// Segments on their way are left to land, so that the draft knows of them and gives their space back.
    fn drop(&mut self) {
        self.in_flight.drain(..).for_each(Task::detach);
    }
}

impl Job {
    async fn store(&self, plain: Rope, end: u64) -> Result<()> {
        let plain_len = plain.len();
        let framing = Framing { key: self.key.as_ref(), end, plain_len };
        let (stored, frame_ends) = framing.seal(plain, self.compress).await;
        let address = SegmentAddress { row: self.draft.row.clone(), key: SegmentKey { piece: self.draft.id, end } };
        let placements = self.draft.grid.ingest(&address, &stored, self.demands).await?;
        let segment = Segment {
            plain_len: plain_len as u32,
            stored_len: stored.len() as u32,
            frame_ends,
            placements,
            layout: self.draft.layout,
            cloud: None,
        };
        self.draft.add(end, segment).await
    }
}

impl Piece {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Runs the command that makes a record refer to the piece.
    pub(crate) async fn commit<T>(self, send: impl AsyncFnOnce(NewPiece) -> Result<T>) -> Result<T> {
        let _turn = self.draft.turn.lock().await;
        // Set first: this future may be dropped with the command on its way.
        self.draft.may_be_committed.set(true);
        let outcome = send(self.draft.piece(self.size)).await;
        if outcome.as_ref().is_err_and(|error| !error.is_outcome_unknown()) {
            self.draft.may_be_committed.set(false);
        }
        outcome
    }
}
