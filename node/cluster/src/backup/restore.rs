//! Making a data directory from a backup and the disks. The disks are only read.
//!
//! The node that results has a new id, key and certificate authority, so no member of the old cluster can talk to it.
//! Its record says that a restore is under way from before the first write until after the last. So no node starts on
//! half a restore, and a restore erases nothing but what an unfinished one left.

use super::{ArchiveError, Backup};
use crate::{
    Metadata, RecordStore, StartError,
    identity::{self, Applicant},
    member_disks, member_nodes,
    record::{Membership, Record, RecordFile, Stage},
};
use ballast_catalog::{Heir, KeyError, KeyStore, MemberState, RestoreHold, Snapshot};
use ballast_disk::{Problem, SetupError, offline::Contents};
use ballast_grid::{ReconcileError, Reconciled, Witness, reconcile};
use ballast_io::Device;
use ballast_meta::{Draft, LogicError, SYSTEM_ROW};
use ballast_types::{BucketId, ClusterId, DiskId, NodeId};
use serde::Serialize;
use std::{collections::BTreeMap, io::Read, sync::Arc};

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error(
        "the data directory holds a node's {0}: restore into an empty one, and keep this one until that has worked"
    )]
    NotEmpty(&'static str),
    #[error("{name} {objection}, so it cannot be restored from: leave it out")]
    Unusable { name: String, objection: String },
    #[error("{name} is a disk of cluster {found}, and the backup is of cluster {wanted}")]
    OtherCluster { name: String, found: ClusterId, wanted: ClusterId },
    #[error("{name} is disk {id}, which {objection}")]
    Unwanted { name: String, id: DiskId, objection: &'static str },
    #[error("the backup has no disk {0} to go without")]
    UnknownDisk(DiskId),
    #[error(
        "the backup also needs {0}. Attach every disk of the cluster to this machine and give each with --disk, or \
         name those that are gone with --without-disk ID"
    )]
    MissingDisks(String),
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    #[error("cannot restore the metadata: {0}")]
    Metadata(#[from] LogicError),
    #[error("cannot restore the cluster key: {0}")]
    Key(#[from] KeyError),
    #[error(transparent)]
    Reconcile(#[from] ReconcileError),
    #[error(transparent)]
    Node(#[from] StartError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// The disk's own error would advise erasing it.
impl From<SetupError> for RestoreError {
    fn from(SetupError { device, problem }: SetupError) -> Self {
        let objection = match problem {
            Problem::Blank => "is blank".into(),
            Problem::Foreign(what) => format!("holds {what}"),
            Problem::Damaged(why) => format!("is damaged ({why})"),
            Problem::TooSmall { .. } => "is too small to be a disk".into(),
            other => other.to_string(),
        };
        Self::Unusable { name: device, objection }
    }
}

pub struct Restore {
    pub disks: Vec<Device>,
    /// The disks of the backup that the operator has given up.
    pub absent: Vec<DiskId>,
    pub record: Arc<dyn RecordStore>,
    pub cluster_keys: Arc<dyn KeyStore>,
    pub metadata: Metadata,
    pub options: ballast_meta::Options,
    /// False only in the simulator.
    pub tls: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Restored {
    pub cluster: String,
    pub backup_time: String,
    pub node: NodeId,
    /// Those whose place it takes.
    pub replaced_nodes: Vec<NodeId>,
    pub buckets: usize,
    /// All of these work again, even if they were revoked after the backup.
    pub access_keys: Vec<String>,
    #[serde(flatten)]
    pub data: Reconciled,
}

impl Restore {
    /// It blocks, and so is not for a core that serves.
    pub async fn run(self, backup: Backup<impl Read>, witness: &mut dyn Witness) -> Result<Restored, RestoreError> {
        let (manifest, file) = (backup.manifest.clone(), RecordFile::new(self.record.clone())?);
        self.check_empty(&file).await?;
        let (disks, names) = self.open_disks(manifest.cluster).await?;

        file.save(&Record::Restoring).await?;
        self.metadata.erase()?;
        let mut draft = Draft::new(self.metadata.open(1, self.options).await?);
        let key = backup.read(|span, chunk| draft.load(span, chunk).map_err(RestoreError::from))?;
        let catalog = Snapshot::of_rows(&draft.view(SYSTEM_ROW)?)?;
        catalog.check_cluster_key(&key)?;
        check_disks(&catalog, &names, &self.absent)?;
        let data = reconcile(&draft, &catalog, &disks, witness).await?;

        let applicant = Applicant::new(self.tls)?;
        let heir = Heir {
            key: applicant.fingerprint,
            disks: disks.iter().map(|(id, disk)| (*id, disk.inspect().size_bytes)).collect(),
            last_bucket: data.last_bucket.unwrap_or(BucketId(0)),
            hold: RestoreHold { backup_time: manifest.began },
        };
        let node = draft.edit(SYSTEM_ROW, |txn| heir.succeed(txn, &catalog))?;
        draft.finish(node.id)?;
        self.cluster_keys.save(&[key])?;
        let alone = identity::sole_member(manifest.cluster, node.id, node.address, applicant)?;
        let member = Membership { stage: Stage::Established, disks: names, ..alone };
        file.save(&Record::Member(Box::new(member))).await?;
        Ok(Restored {
            cluster: manifest.cluster.to_string(),
            backup_time: manifest.began.to_string(),
            node: node.id,
            replaced_nodes: member_nodes(&catalog).map(|node| node.id).collect(),
            buckets: catalog.buckets().count(),
            access_keys: catalog.access_keys().map(|key| key.id.clone()).collect(),
            data,
        })
    }

    async fn check_empty(&self, file: &RecordFile) -> Result<(), RestoreError> {
        let held = match file.load().await {
            Ok(Some(Record::Restoring)) => return Ok(()),
            Err(StartError::Io(error)) => return Err(error.into()),
            Ok(Some(_)) | Err(_) => "identity",
            Ok(None) if self.metadata.exists().await? => "metadata",
            Ok(None) if !self.cluster_keys.load().is_ok_and(|keys| keys.is_empty()) => "cluster key",
            Ok(None) => return Ok(()),
        };
        Err(RestoreError::NotEmpty(held))
    }

    async fn open_disks(&self, wanted: ClusterId) -> Result<(BTreeMap<DiskId, Contents>, Names), RestoreError> {
        let (mut disks, mut names) = (BTreeMap::new(), Names::new());
        for device in &self.disks {
            let (contents, name) = (Contents::open(device).await?, device.name());
            let ballast_disk::Identity { cluster: found, disk: id } = contents.inspect().identity;
            if found != wanted {
                return Err(RestoreError::OtherCluster { name, found, wanted });
            }
            if self.absent.contains(&id) {
                return Err(RestoreError::Unwanted { name, id, objection: "--without-disk names too" });
            }
            if let Some(one) = names.insert(id, name.clone()) {
                return Err(StartError::TwinDisks { id, one, other: name }.into());
            }
            disks.insert(id, contents);
        }
        Ok((disks, names))
    }
}

type Names = BTreeMap<DiskId, String>;

/// A disk that is forgotten would pass for data that is lost.
fn check_disks(catalog: &Snapshot, given: &Names, absent: &[DiskId]) -> Result<(), RestoreError> {
    let is_removed = |id: &DiskId| catalog.disk(*id).is_some_and(|disk| disk.state == MemberState::Removed);
    if let Some((id, name)) = given.iter().find(|(id, _)| is_removed(id)) {
        let objection = "was removed before the backup: leave it out";
        return Err(RestoreError::Unwanted { name: name.clone(), id: *id, objection });
    }
    if let Some(id) = absent.iter().find(|id| catalog.disk(**id).is_none()) {
        return Err(RestoreError::UnknownDisk(*id));
    }
    let missing = member_disks(catalog).filter(|disk| !given.contains_key(&disk.id) && !absent.contains(&disk.id));
    let missing: Vec<_> = missing.map(|disk| format!("disk {} of node {}", disk.id, disk.node)).collect();
    if missing.is_empty() { Ok(()) } else { Err(RestoreError::MissingDisks(missing.join(", "))) }
}
