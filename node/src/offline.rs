//! `ballast disk`: looking at a disk, or erasing it, while no node has it open.

use crate::admin::output::{print, size};
use anyhow::{Result, bail};
use ballast_disk::{
    Probe,
    offline::{self, Inspection},
};
use ballast_io::{Device, DeviceFile, block_on};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};

/// With `--json`, findings beyond this are only counted.
const MAX_LISTED_FINDINGS: usize = 10_000;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast disk inspect /dev/nvme1n1
  ballast disk verify /dev/nvme1n1
  ballast disk format --force /dev/nvme1n1

For the disks of a running node, see `ballast admin disk` and `ballast admin scrub`.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Show whose disk it is, how it is laid out and how full it is
    Inspect(Reading),
    /// Check every stored byte and the index. Exits 1 if anything is damaged
    Verify(Reading),
    /// Make a device blank, so that a node will take it
    Format {
        /// A block device or a file
        path: PathBuf,
        /// Erase whatever it holds: a file system, a partition table or a Ballast disk
        #[arg(long)]
        force: bool,
    },
}

#[derive(clap::Args)]
struct Reading {
    /// A block device or a file
    path: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self.verb {
            Verb::Inspect(Reading { path, json }) => {
                let disk = offline::inspect(&DeviceFile::open(&path)?)?;
                Ok(print(&if json { format!("{:#}", as_json(&disk)) } else { describe(&disk) })?)
            }
            Verb::Verify(reading) => verify(&reading),
            Verb::Format { path, force } => format(&path, force),
        }
    }
}

fn verify(Reading { path, json }: &Reading) -> Result<()> {
    let (device, mut listed) = (Device::from(DeviceFile::open(path)?), Vec::new());
    let result = block_on(offline::verify(&device, |damage| match json {
        true => listed.extend((listed.len() < MAX_LISTED_FINDINGS).then(|| damage.to_string())),
        // A failure to print shows again at the summary.
        false => _ = print(&damage.to_string()),
    }))??;
    let (records, bytes, pages, findings) = (result.records, result.record_bytes, result.index_pages, result.findings);
    print(&if *json {
        let checked = json!({ "records": records, "record_bytes": bytes, "index_pages": pages });
        format!(
            "{:#}",
            json!({ "disk": as_json(&result.disk), "checked": checked, "findings": findings, "damage": listed })
        )
    } else {
        format!("Checked {} in {records} records, and {pages} index pages: {findings} damaged.", size(bytes))
    })?;
    if findings > 0 {
        bail!("{} is damaged: start its node and run `ballast admin scrub run --wait` to mend it", path.display());
    }
    Ok(())
}

fn format(path: &Path, force: bool) -> Result<()> {
    let (device, name) = (Device::from(DeviceFile::open(path)?), path.display());
    let held = match block_on(ballast_disk::probe(&device))? {
        Ok(Probe::Blank) => None,
        Ok(Probe::Ballast(identity)) => Some(format!("disk {} of Ballast cluster {}", identity.disk, identity.cluster)),
        Ok(Probe::Foreign(what)) => Some(what),
        Ok(Probe::Damaged(_)) => Some("a damaged Ballast disk".into()),
        Ok(Probe::TooNew(_)) => Some("a disk of a newer Ballast release".into()),
        // Writing over a bad sector often cures it.
        Err(error) if force && matches!(error.problem, ballast_disk::Problem::Io(_)) => {
            Some("data that could not be read".into())
        }
        Err(error) => return Err(error.into()),
    };
    if let Some(held) = held.as_ref().filter(|_| !force) {
        bail!("{name} holds {held}: pass --force to erase it");
    }
    if force {
        block_on(ballast_disk::wipe(&device))??;
    }
    let erased = held.map(|held| format!("Erased {held}. ")).unwrap_or_default();
    Ok(print(&format!("{erased}{name} is blank: give it to `ballast serve --disk` or `ballast admin disk add`."))?)
}

fn describe(disk: &Inspection) -> String {
    let (geometry, usage) = (&disk.geometry, &disk.usage);
    let extents =
        format!("{} of records, {} of index, {} free", disk.record_extents, disk.index_extents, disk.free_extents);
    let lines = [
        format!("Disk        {} of cluster {}", disk.identity.disk, disk.identity.cluster),
        format!("Size        {}, of which {} is capacity", size(disk.size_bytes), size(usage.capacity_bytes)),
        format!("Used        {} in {} shards", size(usage.used_bytes), usage.shards),
        format!("Extents     {} each: {extents}", size(geometry.extent_bytes.into())),
        format!("Checkpoint  {}, and {} commits since", disk.checkpoint, disk.journal_frames),
        format!(
            "Next start  drops {} torn shards, and rewrites {} spare copies",
            disk.torn_shards, disk.copies_to_mend
        ),
    ];
    lines.join("\n")
}

fn as_json(disk: &Inspection) -> Value {
    json!({
        "cluster": disk.identity.cluster.to_string(),
        "disk": disk.identity.disk,
        "size_bytes": disk.size_bytes,
        "capacity_bytes": disk.usage.capacity_bytes,
        "used_bytes": disk.usage.used_bytes,
        "shards": disk.usage.shards,
        "geometry": disk.geometry,
        "extents": { "records": disk.record_extents, "index": disk.index_extents, "free": disk.free_extents },
        "checkpoint": disk.checkpoint,
        "journal_frames": disk.journal_frames,
        "torn_shards": disk.torn_shards,
        "copies_to_mend": disk.copies_to_mend,
    })
}
