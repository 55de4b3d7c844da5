//! The handle to an open disk. Checksums and reads run on the calling core, and the rest on the disk's own.
//!
//! A reader holds no lock. An extent's generation rises before the extent is written again, so a read whose extents
//! have the same generations afterwards has read what it meant to, and any other starts again.

use crate::{
    DiskError, Geometry, Hint, Identity, NewShard, Priority, Problem, SetupError, StoredShard, Usage,
    engine::{Engine, Located, Running},
    medium::Medium,
    record::{self, Piece, Record, Slot},
    recovery::Recovered,
    shared::Shared,
};
use ballast_io::{CoreHandle, Device};
use ballast_types::ShardId;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use std::{ops::Range, rc::Rc, sync::Arc};

const HEADERS_AT_ONCE: usize = 16;
const MAX_LISTED: usize = 10_000;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The most memory for pages of the index.
    pub cache_bytes: usize,
    /// A checkpoint starts when this many keys of the index have changed. A record has two.
    pub checkpoint_keys: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { cache_bytes: 8 << 20, checkpoint_keys: 32_768 }
    }
}

impl Options {
    /// For simulations.
    pub fn tiny() -> Self {
        Self { cache_bytes: 32 << 10, checkpoint_keys: 64 }
    }
}

/// Any core may hold a clone. Dropping the last one stops the disk, as a crash would.
#[derive(Clone)]
pub struct Disk {
    shared: Arc<Shared>,
    home: CoreHandle<Running>,
}

impl Disk {
    /// Recovers the disk. The calling core becomes its writer.
    pub async fn open(device: Device, options: Options) -> Result<Self, SetupError> {
        let recovered = recover(&device, &options).await.map_err(|problem| problem.on(device.name()))?;
        let shared = Arc::new(Shared::new(device, &recovered));
        Ok(Self { shared: shared.clone(), home: CoreHandle::new(Rc::new(Engine::start(shared, recovered, options))) })
    }

    pub fn identity(&self) -> Identity {
        self.shared.superblock.identity
    }

    pub fn geometry(&self) -> Geometry {
        self.shared.layout.geometry
    }

    pub fn device_name(&self) -> String {
        self.shared.device.name()
    }

    /// The shards that recovery dropped because a crash had cut their write short.
    pub fn torn_at_open(&self) -> &[ShardId] {
        &self.shared.torn_at_open
    }

    pub fn usage(&self) -> Usage {
        self.shared.usage()
    }

    /// Returns once the shard is durable. It waits for compaction if that can make room. A put that is dropped may
    /// still be made.
    pub async fn put(&self, shard: NewShard, priority: Priority) -> Result<Hint, DiskError> {
        let id = shard.id;
        ballast_io::make_way(shard.data.iter().map(Bytes::len).sum()).await;
        let records = record::encode(&self.shared.layout.geometry, shard, ballast_io::wall_clock())?;
        self.home.call(async move |home| home.engine.put(id, records, priority).await).await?
    }

    /// Returns exactly the bytes of `range`, verified. With a hint, a deleted shard stays readable until its space
    /// is reused. A disk that has failed still tries.
    pub async fn read(&self, id: ShardId, hint: Option<Hint>, range: Range<u32>) -> Result<Vec<Bytes>, DiskError> {
        if let Some(located) = hint.and_then(|hint| self.follow(id, hint))
            && let Some(Ok(parts)) = self.read_located(&located, range.clone()).await
        {
            return Ok(parts);
        }
        let outcome = loop {
            match self.locate(id).await {
                Ok(located) => match self.read_located(&located, range.clone()).await {
                    Some(outcome) => break outcome,
                    None => continue,
                },
                Err(error) => break Err(error),
            }
        };
        if matches!(outcome, Err(DiskError::Corrupt | DiskError::Unreadable(_))) {
            _ = self.home.post(|home| home.engine.clone().suspect());
        }
        outcome
    }

    /// Returns once the deletions are durable. A shard that is not there counts as deleted.
    pub async fn delete(&self, ids: Vec<ShardId>) -> Result<(), DiskError> {
        self.home.call(async move |home| home.engine.delete(ids).await).await?
    }

    /// The live shards after `after`, in the order of their ids. `limit` is capped at 10,000, and a shorter list
    /// than that is the last. Each shard costs a read.
    pub async fn list(&self, mut after: Option<ShardId>, limit: usize) -> Result<Vec<StoredShard>, DiskError> {
        let mut shards = Vec::new();
        loop {
            let wanted = limit.min(MAX_LISTED) - shards.len();
            let firsts = self.home.call(async move |home| home.engine.first_records(after, wanted).await).await??;
            let Some((last, _)) = firsts.last() else { return Ok(shards) };
            after = Some(last.piece.shard);
            let described = stream::iter(firsts).map(|first| self.describe(first)).buffered(HEADERS_AT_ONCE);
            shards.extend(described.try_collect::<Vec<_>>().await?.into_iter().flatten());
        }
    }

    /// Reads both copies of the superblock and of every index page, and replaces those that are spoiled. Returns how
    /// many were. Losing both copies of anything fails the disk.
    pub async fn check_structures(&self) -> Result<u64, DiskError> {
        self.home.call(async |home| home.engine.check_structures().await).await?
    }

    /// Takes a checkpoint, so that the next start has nothing to replay, and refuses further writes.
    pub async fn close(&self) -> Result<(), DiskError> {
        self.home.call(async |home| home.engine.close().await).await?
    }

    async fn locate(&self, id: ShardId) -> Result<Vec<Located>, DiskError> {
        self.home.call(async move |home| home.engine.locate(id).await).await?
    }

    /// A shard's records were written one after another, so all follow from the first, unless they left its extent.
    fn follow(&self, id: ShardId, hint: Hint) -> Option<Vec<Located>> {
        let (layout, shape) = (&self.shared.layout, hint.slot.shape);
        let first = Record { piece: Piece { shard: id, number: 0 }, slot: hint.slot };
        if !first.is_inside(layout) || !self.shared.is_current(&(first, hint.generation)) {
            return None;
        }
        let mut end = hint.slot.offset;
        let locate = |number| {
            let span = shape.size(&layout.geometry, number as u8).placed_from(end);
            end = span.end;
            let record = Record {
                piece: Piece { shard: id, number: number as u8 },
                slot: Slot { offset: span.start, ..hint.slot },
            };
            record.is_inside(layout).then_some((record, hint.generation))
        };
        (0..shape.pieces(&layout.geometry)).map(locate).collect()
    }

    /// `None` if the shard moved meanwhile.
    async fn read_located(&self, located: &[Located], range: Range<u32>) -> Option<Result<Vec<Bytes>, DiskError>> {
        let layout = &self.shared.layout;
        let len = located.first().map_or(0, |(record, _)| record.slot.shape.shard_bytes);
        if range.start > range.end || range.end > len {
            return Some(Err(DiskError::Invalid(format!("bytes {range:?} are not within a shard of {len} bytes"))));
        }
        let piece_of = |offset: u32| ((offset / layout.geometry.piece_bytes) as usize).min(located.len() - 1);
        let needed = &located[piece_of(range.start)..=piece_of(range.end.saturating_sub(1).max(range.start))];
        let records: Vec<Record> = needed.iter().map(|(record, _)| *record).collect();
        let outcome = record::read(&self.shared.medium, layout, &records, range).await;
        needed.iter().all(|located| self.shared.is_current(located)).then_some(outcome)
    }

    /// `None` if the shard was deleted meanwhile.
    async fn describe(&self, mut first: Located) -> Result<Option<StoredShard>, DiskError> {
        loop {
            let (record, _) = first;
            let shard = record.describe(&self.shared.medium, &self.shared.layout).await;
            if self.shared.is_current(&first) {
                return Ok(Some(shard));
            }
            match self.locate(record.piece.shard).await {
                Ok(located) => first = located[0],
                Err(DiskError::Missing) => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }
}

async fn recover(device: &Device, options: &Options) -> Result<Recovered, Problem> {
    // A killed process leaves writes that can be read but would not survive a power cut.
    device.flush().await?;
    let mut recovered = Recovered::read(&Medium::Device(device.clone()), options.cache_bytes).await?;
    let (name, frames, copies_mended) = (device.name(), recovered.replayed_frames, recovered.repairs.len());
    recovered.settle(device).await?;
    tracing::debug!(device = name, frames, copies_mended, "recovered the disk");
    for shard in &recovered.torn {
        tracing::warn!(device = name, %shard, "dropped a shard whose write was cut short");
    }
    Ok(recovered)
}
