//! Writing a bundle into the idle slot. The running slot and its entry are never touched, so a power cut at any step
//! leaves a machine that boots.

use super::{DISKS_BEFORE, FAILURE, STAGED, TRIAL, entry_files};
use crate::{
    bundle::{Head, PublicKey, Release},
    files::{self, Digest, PRIVATE},
    layout::{Entry, Partition},
    machine::{Boot, Mount, current_config, node::Status},
    tool::{Run, command},
};
use anyhow::{Context, Result, ensure};
use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
};

const BUILT_IN_KEY: &str = "/opt/ballast/upgrade-key";

/// Reads a bundle through, and changes nothing.
pub fn check(mut bundle: impl Read) -> Result<Release> {
    let manifest = Head::read(&mut bundle)?.verify(&trusted_keys()?)?;
    manifest.unpack(bundle, io::sink(), io::sink())?;
    Ok(manifest.release)
}

pub fn stage(mut bundle: impl Read) -> Result<Release> {
    let boot = Boot::current()?;
    let lock = File::create("/run/ballast/upgrade-lock")?;
    lock.try_lock().ok().context("another upgrade is being staged")?;
    ensure!(!files::exists(TRIAL)?, "the last upgrade is not confirmed yet, and the idle slot is its way back");
    let manifest = Head::read(&mut bundle)?.verify(&trusted_keys()?)?;
    ensure!(manifest.release.image != boot.release.image, "{} is running already", boot.release);

    // Checked whole before anything is overwritten, so that a bad bundle costs nothing.
    let (mut kernel, mut root) = (tempfile::tempfile_in("/state")?, tempfile::tempfile_in("/state")?);
    manifest.unpack(bundle, &kernel, &root)?;
    kernel.rewind()?;
    root.rewind()?;
    files::write(DISKS_BEFORE, Status::ask().map_or(0, |status| status.own_disks_up()).to_string(), PRIVATE)?;
    files::remove(FAILURE)?;
    files::remove(STAGED)?;

    let esp = Mount::esp(&boot.disk)?;
    let entry = clear_idle_entry(&esp, &boot)?;
    write_slot(&boot, root, manifest.root).with_context(|| format!("cannot write slot {}", entry.slot))?;
    files::write_from(esp.join(entry.trial_path()), kernel, PRIVATE)?;
    esp.flush()?;
    files::write(STAGED, manifest.release.to_string(), PRIVATE)?;
    Ok(manifest.release)
}

fn trusted_keys() -> Result<Vec<PublicKey>> {
    let mut keys = current_config()?.appliance.upgrade.keys;
    keys.extend(files::read_if_there(BUILT_IN_KEY)?.map(PublicKey::try_from).transpose()?);
    Ok(keys)
}

/// Removes all but the running slot's entry, and returns the one that comes after it.
fn clear_idle_entry(esp: &Mount, boot: &Boot) -> Result<Entry> {
    let is_running = |entry: &Option<Entry>| entry.is_some_and(|entry| entry.slot == boot.slot);
    let (running, others): (Vec<_>, Vec<_>) = entry_files(esp)?.into_iter().partition(|(_, entry)| is_running(entry));
    let latest = running.iter().filter_map(|(_, entry)| Some(entry.as_ref()?.sequence)).max();
    let sequence = latest.context("the running slot has no boot entry")?.saturating_add(1);
    others.iter().try_for_each(|(path, _)| files::remove(path))?;
    esp.flush()?;
    Ok(Entry { sequence, slot: boot.slot.other() })
}

fn write_slot(boot: &Boot, mut root: File, digest: Digest) -> Result<()> {
    let device = Partition::Root(boot.slot.other()).on(&boot.disk);
    let mut slot = File::options().read(true).write(true).open(&device)?;
    ensure!(digest.bytes <= slot.seek(SeekFrom::End(0))?, "the bundle's root is larger than the slot");
    slot.rewind()?;
    io::copy(&mut root, &mut slot)?;
    slot.sync_all()?;
    // So that what is read back comes from the disk.
    command!("blockdev", "--flushbufs", device).run()?;
    slot.rewind()?;
    ensure!(Digest::of(slot.take(digest.bytes))? == digest, "it reads back wrong: replace the boot disk");
    Ok(())
}
