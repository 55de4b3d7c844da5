//! `ballast backup`: checking a backup, and restoring from it, with no node running.

mod report;

use crate::{
    admin::output::print,
    config::DEFAULT_DATA_DIR,
    data_dir::DataDir,
    serve::{self, IdentityFile, METADATA, secrets},
};
use anyhow::{Context, Result, bail};
use ballast_catalog::KeyFile;
use ballast_cluster::{
    Metadata, Tuning,
    backup::{Backup, Manifest, Passphrase, Restore},
    once_released,
};
use ballast_io::{Device, DeviceFile, OpenError, block_on};
use ballast_types::DiskId;
use report::Report;
use serde::Serialize;
use std::{
    env,
    fs::{self, File},
    io::BufReader,
    path::{self, Path, PathBuf},
    sync::Arc,
};
use zeroize::Zeroizing;

const PASSPHRASE_VARIABLE: &str = "BALLAST_BACKUP_PASSPHRASE";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast backup verify monday.backup --passphrase-file passphrase
  ballast backup restore monday.backup --passphrase-file passphrase --data-dir /var/lib/ballast --disk /dev/nvme1n1

`ballast admin backup create` takes a backup.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Read a backup to its end. Exits 1 unless it is whole
    Verify(BackupFile),
    /// Make a node's data directory from a backup and the disks, and report what differs. It only reads the disks
    Restore(Restoration),
}

#[derive(clap::Args)]
pub struct BackupFile {
    /// The backup
    pub file: PathBuf,
    /// Holds the backup's passphrase, of 16 characters or more [default: the variable BALLAST_BACKUP_PASSPHRASE]
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Restoration {
    #[command(flatten)]
    backup: BackupFile,
    /// Where the node's metadata and keys go. It must hold none yet
    #[arg(long, value_name = "DIR", env = "BALLAST_DATA_DIR", default_value = DEFAULT_DATA_DIR)]
    data_dir: PathBuf,
    /// Repeatable: every disk, with those added since the backup
    #[arg(long = "disk", value_name = "PATH", required = true)]
    disks: Vec<PathBuf>,
    /// Repeatable: a disk of the backup that is dead, or has been removed since
    #[arg(long = "without-disk", value_name = "ID")]
    absent: Vec<DiskId>,
}

/// A backup that has been read to its end.
#[derive(Serialize)]
pub struct Verified {
    pub cluster: String,
    pub backup_time: String,
    pub release: String,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self.verb {
            Verb::Verify(backup) => {
                let found = verify(&backup.file, &backup.passphrase()?)?;
                let text = format!("The backup of cluster {} from {} is whole.", found.cluster, found.backup_time);
                Ok(print(&if self.json { serde_json::to_string_pretty(&found)? } else { text })?)
            }
            Verb::Restore(restoration) => restoration.run(self.json),
        }
    }
}

impl BackupFile {
    pub fn passphrase(&self) -> Result<Passphrase> {
        let text = Zeroizing::new(match &self.passphrase_file {
            Some(path) => fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?,
            None => env::var(PASSPHRASE_VARIABLE)
                .ok()
                .with_context(|| format!("give the passphrase with --passphrase-file, or in {PASSPHRASE_VARIABLE}"))?,
        });
        Ok(Passphrase::new(&text)?)
    }
}

fn open(path: &Path, passphrase: &Passphrase) -> Result<Backup<BufReader<File>>> {
    let open = || anyhow::Ok(Backup::open(BufReader::new(File::open(path)?), passphrase)?);
    open().with_context(|| format!("cannot read {}", path.display()))
}

pub fn verify(path: &Path, passphrase: &Passphrase) -> Result<Verified> {
    let backup = open(path, passphrase)?;
    let Manifest { cluster, began, release } = backup.manifest.clone();
    backup.verify().with_context(|| format!("cannot read {}", path.display()))?;
    Ok(Verified { cluster: cluster.to_string(), backup_time: began.to_string(), release })
}

impl Restoration {
    fn run(self, json: bool) -> Result<()> {
        let backup = open(&self.backup.file, &self.backup.passphrase()?)?;
        let paths = self.disks.iter().map(path::absolute).collect::<Result<Vec<_>, _>>()?;
        let disks = open_disks(&paths)?;
        let data_dir = Arc::new(DataDir::lock(&self.data_dir)?);
        let restore = Restore {
            disks,
            absent: self.absent,
            record: Arc::new(IdentityFile(data_dir.clone())),
            cluster_keys: Arc::new(KeyFile::new(data_dir.path())),
            metadata: Metadata::Directory(data_dir.path().join(METADATA)),
            options: Tuning::default().meta,
            tls: true,
        };
        let mut report = Report::new(data_dir.path());
        let restored = block_on(restore.run(backup, &mut report))??;
        let text = report.finish(&restored, json)?;
        serve::remember_disks(&data_dir, paths)?;
        secrets::set_aside_unknown_root_keys(&data_dir, &restored.access_keys)?;
        Ok(print(&text)?)
    }
}

fn open_disks(paths: &[PathBuf]) -> Result<Vec<Device>> {
    let mut disks = Vec::new();
    for (position, path) in paths.iter().enumerate() {
        if paths[..position].contains(path) {
            bail!("--disk {} is given twice: name each disk once", path.display());
        }
        disks.push(once_released(|| DeviceFile::open(path), |error| matches!(error, OpenError::Busy(_)))?.into());
    }
    Ok(disks)
}
