//! What a node's store says about itself and its replicas. These records are not replicated.

use crate::{
    LogicError, RowSpan,
    key::Space,
    log::Position,
    range::{Descriptor, RangeId, ReplicaId, StoreId},
    store::{Batch, Snapshot},
};
use ballast_types::{Format, NodeId, Timestamp};
use serde::{Deserialize, Serialize};

pub(crate) trait LocalRecord: Format {
    const TABLE: u8;

    fn key(id: u64) -> Vec<u8> {
        Space::LOCAL.key(Self::TABLE, &[], &id.to_be_bytes())
    }

    fn load(snapshot: &dyn Snapshot, id: u64) -> Result<Option<Self>, LogicError> {
        Ok(snapshot.get(&Self::key(id))?.map(|bytes| Self::decode(&bytes)).transpose()?)
    }

    fn require(snapshot: &dyn Snapshot, id: u64) -> Result<Self, LogicError> {
        Self::load(snapshot, id)?.ok_or_else(|| LogicError::new(format!("the store lacks {}", Self::NAME)))
    }

    fn load_all(snapshot: &dyn Snapshot) -> Result<Vec<Self>, LogicError> {
        let pairs = snapshot.export(Self::key(0), Space::LOCAL.row_end(Self::TABLE, &[]));
        pairs.map(|pair| Ok(Self::decode(&pair?.1)?)).collect()
    }

    fn save(&self, batch: &mut Batch, id: u64) {
        batch.insert(Self::key(id), Some(self.encode().into()));
    }

    fn delete(batch: &mut Batch, id: u64) {
        batch.insert(Self::key(id), None);
    }
}

macro_rules! local_record {
    ($record:ident, $table:literal, $name:literal) => {
        impl Format for $record {
            const NAME: &'static str = $name;
        }

        impl LocalRecord for $record {
            const TABLE: u8 = $table;
        }
    };
}

/// The id of a record of which there is only one.
pub(crate) const ONLY: u64 = 0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub node: NodeId,
    pub store: StoreId,
    /// Each of these has had a frame, so one that is blank has been lost.
    pub logs: usize,
    pub last_space: Space,
}
local_record!(Identity, 0, "the store's identity");

/// A replica that this node holds, by range. It is durable before the replica's log has any record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub replica: ReplicaId,
    pub space: Space,
    pub descriptor: Descriptor,
    /// The last entry that reached the store other than through this replica's log.
    pub installed_index: u64,
    /// It may have forgotten votes or entries, and must never speak in Raft again.
    pub is_given_up: bool,
}
local_record!(Holding, 1, "a replica's record");

impl Holding {
    pub fn new(replica: ReplicaId, space: Space, descriptor: Descriptor, progress: &Progress) -> Self {
        Self { replica, space, descriptor, installed_index: progress.applied.index, is_given_up: false }
    }
}

/// By range. It is written in the same batch as the rows.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub applied: Position,
    pub time: Timestamp,
    /// The last measurement, and all that has been written since.
    pub size_bytes: u64,
}
local_record!(Progress, 2, "a replica's progress");

/// By range: the last replica that was removed from this node. It and those before it are never made again.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Tombstone(pub ReplicaId);
local_record!(Tombstone, 3, "a removed replica's record");

/// Rows that no replica owns, until they are swept.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Garbage {
    pub id: u64,
    pub space: Space,
    pub span: RowSpan,
}
local_record!(Garbage, 4, "a record of rows to sweep");

impl Garbage {
    /// Each row of a space is discarded once, so the space, the range and the first row make an id of its own.
    pub fn add(batch: &mut Batch, space: Space, descriptor: &Descriptor) -> Self {
        let id = descriptor.id.0 ^ (u64::from(space.0) << 32 | u64::from(crc32c::crc32c(&descriptor.span.start)));
        let garbage = Self { id, space, span: descriptor.span.clone() };
        garbage.save(batch, garbage.id);
        garbage
    }
}

/// A replica's two records.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    pub holding: Holding,
    pub progress: Progress,
}

impl Stored {
    pub fn load(snapshot: &dyn Snapshot, range: RangeId) -> Result<Self, LogicError> {
        Ok(Self { holding: Holding::require(snapshot, range.0)?, progress: Progress::require(snapshot, range.0)? })
    }

    pub fn find(snapshot: &dyn Snapshot, range: RangeId) -> Result<Option<Self>, LogicError> {
        Holding::load(snapshot, range.0)?.map(|_| Self::load(snapshot, range)).transpose()
    }

    pub fn range(&self) -> RangeId {
        self.holding.descriptor.id
    }

    pub fn save(&self, batch: &mut Batch) {
        self.holding.save(batch, self.range().0);
        self.progress.save(batch, self.range().0);
    }
}

/// Whether the node has removed this replica, or a later one.
pub(crate) fn is_buried(snapshot: &dyn Snapshot, range: RangeId, replica: ReplicaId) -> Result<bool, LogicError> {
    Ok(Tombstone::load(snapshot, range.0)?.is_some_and(|Tombstone(removed)| replica <= removed))
}
