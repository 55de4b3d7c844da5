//! The queue of what no version refers to.

use super::{CloudCopy, ContentId, Row, Segment};
use ballast_types::{DiskId, Format, ShardId, Timestamp};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GarbageKey {
    pub row: Row,
    pub id: ContentId,
    /// Zero for the content itself; otherwise it tells apart the batches of a large piece.
    pub batch: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Garbage {
    pub due: Timestamp,
    pub remains: Remains,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Remains {
    /// A piece that is still being written. Its writer keeps putting `due` off, and its commit removes this entry.
    /// Collection turns it into `Piece`, which bars that commit.
    PendingPiece,
    Piece,
    /// An upload's parts, each with its piece.
    Parts,
    /// No segment refers to these any more, and none ever will: they may be erased.
    Relics(Vec<Relic>),
    /// A copy on its way to a cloud pool. The entry that makes a segment refer to it removes this one.
    PendingCloudCopy(CloudCopy),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Relic {
    Shard(DiskId, ShardId),
    Cloud(CloudCopy),
}

impl Segment {
    /// All that holds its bytes.
    pub(crate) fn relics(&self) -> impl Iterator<Item = Relic> {
        self.shards().map(|shard| Relic::Shard(shard.disk, shard.id)).chain(self.cloud.map(Relic::Cloud))
    }
}

impl Format for Garbage {
    const NAME: &'static str = "a garbage entry";
}
