//! What a node remembers of itself outside the metadata: enough to reach its peers, and to know its disks.

use crate::{StartError, identity::Applicant};
use ballast_io::{Worker, lock};
use ballast_peer::{Authority, Members, NodeKey};
use ballast_types::{ClusterId, DiskId, Format, NodeId};
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::{Arc, Mutex, PoisonError},
};

/// Where the record lies. The calls may block.
pub trait RecordStore: Send + Sync {
    fn load(&self) -> io::Result<Option<Vec<u8>>>;
    /// Durable on return, and atomic.
    fn save(&self, bytes: &[u8]) -> io::Result<()>;
}

#[derive(Default)]
pub(crate) struct MemoryRecordStore(Mutex<Option<Vec<u8>>>);

impl RecordStore for MemoryRecordStore {
    fn load(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.lock().unwrap_or_else(PoisonError::into_inner).clone())
    }

    fn save(&self, bytes: &[u8]) -> io::Result<()> {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(bytes.into());
        Ok(())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Record {
    /// Saved before the node asks to join, so that asking again after a crash makes no second member.
    Applicant(Applicant),
    Member(Box<Membership>),
    /// The metadata is what a restore from a backup has written so far.
    Restoring,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Membership {
    pub cluster: ClusterId,
    pub node: NodeId,
    pub stage: Stage,
    /// `None` only in the simulator, which runs without TLS.
    pub keys: Option<(NodeKey, Authority)>,
    pub members: Members,
    /// The disks that this node should have, with the names that they last had.
    pub disks: BTreeMap<DiskId, String>,
    /// Every name that one of its disks has had. Such a device may be broken without stopping a start.
    pub past_names: BTreeSet<String>,
}

/// Each step of a first start can be taken twice, so a crash only repeats the stage that it interrupted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stage {
    Founding,
    /// Admitted, and has not yet spoken to any member.
    Joined,
    /// From here on, blank metadata means lost metadata.
    Established,
    Removed,
}

impl Format for Record {
    const NAME: &'static str = "the node's identity file";
}

fn read(store: &dyn RecordStore) -> Result<Option<Record>, StartError> {
    store.load()?.as_deref().map(parse).transpose()
}

/// It is stored with its CRC32C after it.
fn parse(bytes: &[u8]) -> Result<Record, StartError> {
    match bytes.split_last_chunk() {
        Some((body, sum)) if crc32c::crc32c(body) == u32::from_le_bytes(*sum) => Ok(Record::decode(body)?),
        _ => Err(StartError::MetadataLost("its identity file is damaged")),
    }
}

/// Whether the node's first start is behind it, so that it needs neither a token nor what founds a cluster. It blocks.
pub fn is_established(store: &dyn RecordStore) -> Result<bool, StartError> {
    match read(store)? {
        Some(Record::Restoring) => Err(StartError::RestoreUnfinished),
        record => Ok(matches!(record, Some(Record::Member(member)) if member.stage != Stage::Founding)),
    }
}

/// From the stored bytes of a node's record. `None` if it has yet to be admitted to one.
pub fn cluster_of(stored: &[u8]) -> Result<Option<ClusterId>, StartError> {
    Ok(if let Record::Member(member) = parse(stored)? { Some(member.cluster) } else { None })
}

/// Reads and writes the record on a helper thread.
pub(crate) struct RecordFile {
    store: Arc<dyn RecordStore>,
    worker: Worker,
}

impl RecordFile {
    pub fn new(store: Arc<dyn RecordStore>) -> io::Result<Self> {
        Ok(Self { store, worker: Worker::new("identity", 1)? })
    }

    pub async fn load(&self) -> Result<Option<Record>, StartError> {
        let store = self.store.clone();
        self.worker.run(move || read(&*store)).await
    }

    pub async fn save(&self, record: &Record) -> io::Result<()> {
        let (store, mut bytes) = (self.store.clone(), record.encode());
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        self.worker.run(move || store.save(&bytes)).await
    }
}

/// A member's record, as last saved.
pub(crate) struct SavedMembership {
    file: RecordFile,
    saved: lock::Mutex<Membership>,
}

impl SavedMembership {
    pub fn new(file: RecordFile, saved: Membership) -> Self {
        Self { file, saved: lock::Mutex::new(saved) }
    }

    pub async fn get(&self) -> Membership {
        self.saved.lock().await.clone()
    }

    /// Writes nothing if `change` changes nothing.
    pub async fn update(&self, change: impl FnOnce(&mut Membership)) -> io::Result<()> {
        let mut saved = self.saved.lock().await;
        let mut changed = saved.clone();
        change(&mut changed);
        let record = |membership: &Membership| Record::Member(Box::new(membership.clone()));
        if record(&changed).encode() != record(&saved).encode() {
            self.file.save(&record(&changed)).await?;
            *saved = changed;
        }
        Ok(())
    }
}
