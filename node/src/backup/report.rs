//! What a restore tells the operator: every finding in a file, and the first of each kind on the screen.

use crate::admin::output::{Progress, Table, size};
use anyhow::{Context, Result};
use ballast_cluster::backup::Restored;
use ballast_grid::{Finding, FindingKind, Witness};
use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, BufWriter, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

const FILE_NAME: &str = "restore-report.jsonl";
const SHOWN_OF_EACH_KIND: usize = 10;

pub struct Report {
    path: PathBuf,
    /// Not opened before the restore has accepted the directory, which may hold an earlier one's report.
    file: Option<BufWriter<File>>,
    first: BTreeMap<FindingKind, Vec<Finding>>,
    progress: Progress,
    percent_shown: Option<u64>,
}

impl Witness for Report {
    fn found(&mut self, finding: Finding) -> io::Result<()> {
        writeln!(self.file()?, "{}", serde_json::to_string(&finding)?)?;
        let first = self.first.entry(finding.kind).or_default();
        first.extend((first.len() < SHOWN_OF_EACH_KIND).then_some(finding));
        Ok(())
    }

    fn progressed(&mut self, shards_done: u64, shards_in_all: u64) {
        let percent = (100 * shards_done).checked_div(shards_in_all);
        if std::mem::replace(&mut self.percent_shown, percent) != percent {
            self.progress.bar(shards_done, shards_in_all, "comparing the backup with the disks");
        }
    }
}

impl Report {
    pub fn new(data_dir: &Path) -> Self {
        let (first, progress) = Default::default();
        Self { path: data_dir.join(FILE_NAME), file: None, first, progress, percent_shown: None }
    }

    fn file(&mut self) -> io::Result<&mut BufWriter<File>> {
        let create = || File::options().write(true).create(true).truncate(true).mode(0o600).open(&self.path);
        let file = self.file.take().map_or_else(|| create().map(BufWriter::new), Ok)?;
        Ok(self.file.insert(file))
    }

    /// Makes the file durable, and gives what to print.
    pub fn finish(mut self, restored: &Restored, json: bool) -> Result<String> {
        let synced = self.file().and_then(|file| file.flush().and_then(|()| file.get_ref().sync_all()));
        synced.with_context(|| format!("cannot write {}", self.path.display()))?;
        if !json {
            return Ok(self.describe(restored));
        }
        let mut summary = serde_json::to_value(restored)?;
        summary["report"] = self.path.to_string_lossy().into();
        Ok(format!("{summary:#}"))
    }

    fn describe(&self, Restored { cluster, backup_time, node, buckets, access_keys, data, .. }: &Restored) -> String {
        let mut paragraphs = vec![format!(
            "Restored cluster {cluster} as of {backup_time}, as node {node}.\nBuckets: {buckets}. Object versions: {}. \
             Access keys: {}.\n",
            data.objects,
            access_keys.len()
        )];
        for (kind, count) in &data.findings {
            let first = self.first.get(kind).map_or(&[][..], Vec::as_slice);
            let more = if *count > first.len() as u64 { "...\n" } else { "" };
            let table = Table::new(["BUCKET", "KEY", "VERSION", "WRITTEN", "SIZE"], first.iter().map(row));
            paragraphs.push(format!("{}: {count}\n{table}{more}", heading(*kind)));
        }
        if data.nameless_shards > 0 {
            paragraphs.push(format!("Shards that are too damaged to say whose they are: {}\n", data.nameless_shards));
        }
        paragraphs.push(match data.findings.is_empty() {
            true => "The disks hold what the backup says, and nothing more.\n".into(),
            false => format!("The full list is in {}.\n", self.path.display()),
        });
        paragraphs.push(ADVICE.into());
        paragraphs.join("\n")
    }
}

const ADVICE: &str = "\
Changes that leave no trace on the disks are undone too, and are in no list:
  - Access keys, users and logins that were revoked or deleted since WORK AGAIN, and policies are as they were.
  - Legal holds and longer retentions that were set since are gone, as are tags, delete markers and empty objects.

Start the node where clients cannot reach it, and put those right. Nothing is erased from the disks until you run
`ballast admin backup accept`. Until then you can restore again, from a newer backup or with a disk that was left out.";

fn heading(kind: FindingKind) -> &'static str {
    match kind {
        FindingKind::LaterWrite => "Written after the backup, and NOT RECOVERED",
        FindingKind::Erased => "In the backup, but deleted, overwritten or moved off these disks since, and left out",
        FindingKind::Unreadable => "Kept, but not readable from these disks",
        FindingKind::OpenUpload => "Uploads that are unfinished again, even if they were completed since",
        FindingKind::InCloud => "Kept, and readable only if their cloud pool still has them",
        FindingKind::Moved => "Moved since the backup, and found",
    }
}

fn row(finding: &Finding) -> [String; 5] {
    let bucket = finding.bucket.clone().unwrap_or_else(|| format!("(bucket {})", finding.bucket_id));
    let version = finding.version_id.clone().unwrap_or_else(|| "-".into());
    [bucket, finding.key.clone(), version, finding.time.clone(), size(finding.size_bytes)]
}
