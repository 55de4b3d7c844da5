//! The raw disk, made without mounting anything. Slot b and the state partition are left empty.

use super::{Options, kernel::BootFiles, root::Root};
use crate::{
    files,
    layout::{BOOT_LOADER, CONFIG_FILE, ENTRY_DIRECTORY, Entry, LOADER_SETTINGS, PARTITION_TABLE, Partition},
    tool::{Run, command},
};
use anyhow::{Context, Result, ensure};
use std::{
    fs::{self, File},
    io::{self, Seek, SeekFrom},
    ops::Range,
    path::Path,
};

/// The partitions, and a MiB at each end for the table.
const DISK_BYTES: u64 = 2562 << 20;
const SECTOR_BYTES: u64 = 512;

pub fn make(options: &Options, root: &Root, boot: &BootFiles, disk: &Path, work: &Path) -> Result<()> {
    let mut file = File::create(disk)?;
    file.set_len(DISK_BYTES)?;
    command!("sfdisk", "--no-tell-kernel", disk).feed(PARTITION_TABLE)?;

    let slot = span(disk, Partition::Root(Entry::FIRST.slot))?;
    ensure!(fs::metadata(&root.path)?.len() <= slot.end - slot.start, "the root is larger than its slot");
    file.seek(SeekFrom::Start(slot.start))?;
    io::copy(&mut files::open(&root.path)?, &mut file)?;

    let (esp, esp_file) = (span(disk, Partition::Esp)?, work.join("esp"));
    File::create(&esp_file)?.set_len(esp.end - esp.start)?;
    fill_esp(options, boot, &esp_file)?;
    let mut copy = command!("dd", "bs=1M", "conv=notrunc,sparse", "oflag=seek_bytes", format!("seek={}", esp.start));
    copy.arg(format!("of={}", disk.display())).run_from(files::open(esp_file)?.into()).map(drop)
}

fn span(disk: &Path, partition: Partition) -> Result<Range<u64>> {
    let table: serde_json::Value = serde_json::from_str(&command!("sfdisk", "--json", disk).run()?)?;
    let entry = &table["partitiontable"]["partitions"][partition.number() - 1];
    let (start, size) = entry["start"].as_u64().zip(entry["size"].as_u64()).context("a partition is missing")?;
    Ok(start * SECTOR_BYTES..(start + size) * SECTOR_BYTES)
}

fn fill_esp(options: &Options, boot: &BootFiles, esp: &Path) -> Result<()> {
    command!("mkfs.vfat", "-F", "32", "-n", "BALLAST-ESP", esp).run()?;
    command!("mmd", "-i", esp, "::EFI", "::EFI/BOOT", format!("::{ENTRY_DIRECTORY}"), "::loader").run()?;
    let copy = |from: &Path, to: &str| command!("mcopy", "-i", esp, from, format!("::{to}")).run().map(drop);
    copy(&boot.loader, BOOT_LOADER)?;
    copy(&options.ingredient("loader.conf"), LOADER_SETTINGS)?;
    copy(&boot.kernel, &Entry::FIRST.confirmed_path())?;
    options.config.as_ref().map_or(Ok(()), |config| copy(config, CONFIG_FILE))
}
