//! Listing and reading a disk's shards, for a restore that must leave the disk as it finds it.

use super::Inspection;
use crate::{
    DiskError, Hint, Options, SetupError, StoredShard,
    index::entry,
    medium::Medium,
    record::{self, Record},
    recovery::Recovered,
};
use ballast_io::Device;
use ballast_types::ShardId;
use bytes::Bytes;
use futures::{StreamExt, stream};

const HEADERS_AT_ONCE: usize = 64;

pub struct Contents {
    medium: Medium,
    recovered: Recovered,
}

impl Contents {
    pub async fn open(device: &Device) -> Result<Self, SetupError> {
        let medium = Medium::Device(device.clone());
        let read = async {
            // What a killed process left must not vanish in a power cut once it has been seen.
            device.flush().await?;
            Recovered::read(&medium, Options::default().cache_bytes).await
        };
        let recovered = read.await.map_err(|problem| problem.on(device.name()))?;
        Ok(Self { medium, recovered })
    }

    pub fn inspect(&self) -> Inspection {
        Inspection::of(&self.recovered)
    }

    /// Up to `limit` live shards after `after`, in the order of their ids.
    pub async fn list(&self, after: Option<ShardId>, limit: usize) -> Result<Vec<(StoredShard, Hint)>, DiskError> {
        let is_first = |record: Record| (record.piece.number == 0).then_some(record);
        let firsts = self.recovered.index.scan(entry::after_shard(after), limit, is_first).await?;
        let describe = async |record: Record| {
            let extent = self.recovered.space.table().extents.get(record.slot.extent as usize);
            let hint = Hint { slot: record.slot, generation: extent.map_or(0, |extent| extent.generation) };
            (record.describe(&self.medium, &self.recovered.layout).await, hint)
        };
        Ok(stream::iter(firsts).map(describe).buffered(HEADERS_AT_ONCE).collect().await)
    }

    /// By the index alone.
    pub async fn has(&self, id: ShardId) -> Result<bool, DiskError> {
        Ok(!self.recovered.index.scan(entry::of_shard(id), 1, Some).await?.is_empty())
    }

    /// The whole shard, verified.
    pub async fn read(&self, id: ShardId) -> Result<Vec<Bytes>, DiskError> {
        let layout = &self.recovered.layout;
        let records = self.recovered.index.scan(entry::of_shard(id), usize::MAX, Some).await?;
        let shape = records.first().map(|first| first.slot.shape);
        let whole = shape.filter(|shape| shape.pieces(&layout.geometry) as usize == records.len());
        record::read(&self.medium, layout, &records, 0..whole.ok_or(DiskError::Missing)?.shard_bytes).await
    }
}
