//! The metadata mirror: an md RAID 1 of two whole disks, mounted as the node's data directory.
//!
//! | the state partition says | what is done |
//! |---|---|
//! | nothing, and the named disks are blank | the mirror is made |
//! | nothing, and they hold a mirror | it is adopted: the boot disk was replaced |
//! | it is being made | the work is finished |
//! | its UUID | it is assembled from whichever disks bear it; with none, the node does not start |

use super::{
    console,
    disks::the_one,
    hardware::{self, Contents, Drive},
    node::DATA_DIR,
    state,
};
use crate::{
    config::{Config, DiskPattern},
    files::{self, PRIVATE},
    tool::{Run, command},
};
use anyhow::{Result, ensure};
use std::path::Path;
use toml::Spanned;

const ARRAY: &str = "/dev/md0";
/// How blkid shows the array's host and name.
const LABEL: &str = "ballast:metadata";
const RECORD: &str = "/state/mirror";
const UNFINISHED: &str = "/state/mirror-unfinished";

/// Mounts the mirror, if this machine has or should have one.
pub fn mount(config: &Config, may_format: bool) -> Result<()> {
    let named = config.appliance.disks.metadata_mirror.as_ref();
    let recorded = files::read_if_there(RECORD)?;
    if (named.is_none() && recorded.is_none()) || command!("mountpoint", DATA_DIR).run().is_ok() {
        return Ok(());
    }
    let drives = Drive::all()?;
    let uuid = match (recorded, named) {
        (None, Some(named)) => {
            ensure!(may_format, "the metadata mirror is not set up until the configuration is mended");
            set_up(config, named, &drives)?
        }
        (uuid, _) => uuid.unwrap_or_default(),
    };
    assemble(&uuid, &drives)?;
    if files::exists(UNFINISHED)? {
        state::make_file_system(Path::new(ARRAY), "ballast-metadata")?;
        files::remove(UNFINISHED)?;
    }
    // This flush of the directory also makes the removal durable, before the node writes anything.
    files::write(RECORD, uuid, PRIVATE)?;
    state::check_and_mount(Path::new(ARRAY), DATA_DIR)?;
    if may_format { mend(config) } else { Ok(()) }
}

/// Finds or creates the array, and returns its UUID.
fn set_up(config: &Config, named: &Spanned<Vec<DiskPattern>>, drives: &[Drive]) -> Result<String> {
    let mistake = |cause: String| config.mistake(named, cause);
    if !files::names_in(DATA_DIR)?.is_empty() {
        return Err(mistake("this node's metadata is on its boot disk already, and cannot be moved".into()));
    }
    let is_named = |drive: &&Drive| named.get_ref().iter().any(|pattern| pattern.matches_any(&drive.names()));
    let mut members = drives.iter().filter(is_named).filter(|drive| drive.label.as_deref() == Some(LABEL));
    if let Some(uuid) = members.find_map(|drive| drive.uuid.clone()) {
        // Only an array that this machine began may be given a new file system.
        if files::read_if_there(UNFINISHED)?.is_some_and(|begun| begun != uuid) {
            files::remove(UNFINISHED)?;
        }
        return Ok(uuid);
    }

    let pair = named.get_ref().iter().map(|pattern| the_one(pattern, drives));
    let mut pair = pair.collect::<Result<Vec<_>, _>>().map_err(mistake)?;
    pair.dedup_by_key(|drive| drive.name.clone());
    if pair.len() != 2 {
        return Err(mistake("both patterns match the same disk".into()));
    }
    if let Some((drive, _)) = pair.iter().zip(hardware::examine(&pair)?).find(|(_, holds)| *holds != Contents::Blank) {
        return Err(mistake(format!("{drive} is not blank")));
    }
    let uuid = files::random_uuid();
    files::write(UNFINISHED, &uuid, PRIVATE)?;
    let mut create = command!("mdadm", "--create", ARRAY, "--run", "--level=1", "--raid-devices=2", "--metadata=1.2");
    create.args(["--bitmap=internal", "--homehost=ballast", "--name=metadata", "--uuid", &uuid]);
    create.args(pair.iter().map(|drive| drive.device())).run()?;
    console::announce(&format!("Made the metadata mirror on {} and {}.", pair[0], pair[1]));
    Ok(uuid)
}

fn assemble(uuid: &str, drives: &[Drive]) -> Result<()> {
    if missing_members().is_some() {
        return Ok(());
    }
    let members: Vec<_> =
        drives.iter().filter(|drive| drive.uuid.as_deref() == Some(uuid)).map(Drive::device).collect();
    ensure!(!members.is_empty(), "neither disk of the metadata mirror is here: put one back, or rebuild the node");
    command!("mdadm", "--assemble", "--run", ARRAY).args(members).run().map(drop)
}

/// `None` if the array is not running.
fn missing_members() -> Option<u32> {
    files::read("/sys/block/md0/md/degraded").ok()?.parse().ok()
}

/// Puts a blank disk that the configuration names in the place of a lost half.
pub fn mend(config: &Config) -> Result<()> {
    let (Some(named), Some(1..)) = (&config.appliance.disks.metadata_mirror, missing_members()) else { return Ok(()) };
    let drives = Drive::all()?;
    let spares: Vec<_> = named.get_ref().iter().filter_map(|pattern| the_one(pattern, &drives).ok()).collect();
    if let Some((spare, _)) =
        spares.iter().zip(hardware::examine(&spares)?).find(|(_, holds)| *holds == Contents::Blank)
    {
        // One good half is enough to serve from, so a spare that does not fit stops nothing.
        match command!("mdadm", ARRAY, "--add", spare.device()).run() {
            Ok(_) => console::announce(&format!("Copying the metadata mirror onto {spare}.")),
            Err(error) => console::announce(&format!("Disk {spare} cannot join the metadata mirror: {error:#}")),
        }
    }
    Ok(())
}
