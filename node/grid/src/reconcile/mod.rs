//! Bringing the metadata of a backup into line with the disks as they are now. It only reads the disks.
//!
//! | the backup | the disks | so |
//! |---|---|---|
//! | has a segment | have its shards | it stays as it is |
//! | has a segment | have other shards for it | it was moved since, and is pointed at those |
//! | has a segment | have too few of either | it was deleted since, or its disks are absent |
//! | lacks a segment | have shards for it | it was written since |
//!
//! What one step learns for the next goes in scratch tables of the draft, so memory does not grow with the data.

mod repoint;
mod segments;
mod strays;
mod versions;

use crate::{Row, VersionId, data::stripe::Codes, logic::tables};
use ballast_catalog::Snapshot;
use ballast_disk::{DiskError, offline::Contents};
use ballast_meta::{Draft, LogicError};
use ballast_types::{BucketId, DiskId, FormatError, Timestamp};
use serde::Serialize;
use std::{collections::BTreeMap, io};

#[derive(Debug, thiserror::Error)]
pub enum ReconcileError {
    #[error("cannot work on the restored metadata: {0}")]
    Metadata(#[from] LogicError),
    #[error("cannot read the index of disk {0}: {1}")]
    Disk(DiskId, DiskError),
    #[error("cannot write the report: {0}")]
    Report(#[from] io::Error),
}

impl From<FormatError> for ReconcileError {
    fn from(error: FormatError) -> Self {
        Self::Metadata(error.into())
    }
}

type Result<T = (), E = ReconcileError> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FindingKind {
    /// The disks hold data for the key that the backup does not know. It is not brought back.
    LaterWrite,
    /// The version's data is no longer on the disks, so the version is left out.
    Erased,
    /// The version stays, and cannot be read: it needs an absent disk, or its data is gone and Object Lock holds it.
    Unreadable,
    /// An upload that was open during the backup, and is open again. It may have been completed since.
    OpenUpload,
    /// The version stays, and depends on a cloud pool, which was not asked.
    InCloud,
    /// The version's data had moved, and was found.
    Moved,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub kind: FindingKind,
    /// `None` if the backup does not know the bucket's name.
    pub bucket: Option<String>,
    pub bucket_id: BucketId,
    pub key: String,
    pub version_id: Option<String>,
    /// When it was written, or last written.
    pub time: String,
    /// Of later writes: as far as the disks show.
    pub size_bytes: u64,
}

/// Who is told, as the work goes on.
pub trait Witness {
    fn found(&mut self, finding: Finding) -> io::Result<()>;
    /// Each shard is looked at twice: from its disk, and from its segment.
    fn progressed(&mut self, shards_done: u64, shards_in_all: u64);
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Reconciled {
    /// The versions that stay, without delete markers.
    pub objects: u64,
    pub findings: BTreeMap<FindingKind, u64>,
    /// Shards whose header is damaged, so that nothing says whose they are.
    pub nameless_shards: u64,
    /// The highest that any shard belongs to.
    #[serde(skip)]
    pub last_bucket: Option<BucketId>,
}

struct Reconciler<'a> {
    draft: &'a Draft,
    catalog: &'a Snapshot,
    disks: &'a BTreeMap<DiskId, Contents>,
    witness: &'a mut dyn Witness,
    codes: Codes,
    shards_done: u64,
    shards_in_all: u64,
    totals: Reconciled,
}

/// A disk that is not among `disks` is absent, and may still hold its shards. It blocks, as the draft does.
pub async fn reconcile(
    draft: &Draft,
    catalog: &Snapshot,
    disks: &BTreeMap<DiskId, Contents>,
    witness: &mut dyn Witness,
) -> Result<Reconciled> {
    let shards_in_all = 2 * disks.values().map(|disk| disk.inspect().usage.shards).sum::<u64>();
    let (codes, totals) = Default::default();
    let mut work = Reconciler { draft, catalog, disks, witness, codes, shards_done: 0, shards_in_all, totals };
    work.note_unfinished_writes()?;
    for (id, disk) in disks {
        work.note_strays(*id, disk).await?;
    }
    work.report_later_writes()?;
    work.judge_segments().await?;
    work.judge_versions()?;
    work.judge_uploads()?;
    work.take_garbage_apart()?;
    for table in [strays::STRAYS.number, strays::LATER.number, segments::VERDICTS.number, tables::PINS.number] {
        work.clear(table)?;
    }
    Ok(work.totals)
}

impl Reconciler<'_> {
    fn report(&mut self, kind: FindingKind, row: &Row, id: Option<VersionId>, time: Timestamp, bytes: u64) -> Result {
        let bucket_id = row.bucket().unwrap_or(BucketId(0));
        *self.totals.findings.entry(kind).or_default() += 1;
        Ok(self.witness.found(Finding {
            kind,
            bucket: self.catalog.bucket_by_id(bucket_id).map(|bucket| bucket.name.clone()),
            bucket_id,
            key: row.key().into(),
            version_id: id.map(|id| id.to_string()),
            time: time.to_string(),
            size_bytes: bytes,
        })?)
    }

    fn count_shards(&mut self, shards: usize) {
        self.shards_done += shards as u64;
        self.witness.progressed(self.shards_done.min(self.shards_in_all), self.shards_in_all);
    }

    fn clear(&self, table: u8) -> Result {
        for entry in self.draft.entries(table) {
            let entry = entry?;
            self.draft.edit(&entry.row, |txn| {
                txn.delete(table, &entry.row, &entry.suffix);
                Ok(())
            })?;
        }
        Ok(())
    }
}
