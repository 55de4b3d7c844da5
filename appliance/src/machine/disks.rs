//! Which disks the node may use. Its user can open only the devices that are handed to it here.

use super::{
    Boot, console,
    hardware::{self, Contents, Drive},
    node,
    profile::Profile,
};
use crate::{
    config::{Config, DiskPattern, Disks},
    files::{self, PUBLIC},
};
use anyhow::{Context, Result};
use std::{os::unix::fs::chown, path::PathBuf};

/// One empty file for each arrival that has been looked at.
const SEEN: &str = "/run/ballast/seen";

#[derive(Default)]
pub struct Handed {
    /// Blank, and to be taken in.
    pub to_take: Vec<PathBuf>,
    /// Perhaps this node's own. Only the node can tell.
    pub formatted: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blanks {
    Take,
    Offer,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    All,
    NewArrivals,
}

/// Hands the node the chosen disks that are blank or Ballast's, and tells the console of each disk once.
pub fn hand_over(config: &Config, blanks: Blanks, scope: Scope) -> Result<Handed> {
    let (boot, drives) = (Boot::current()?, Drive::all()?);
    let profile = Profile::choose(config, &drives)?;
    let seen = files::names_in(SEEN)?;
    let is_new = |drive: &Drive| hardware::arrival(&drive.name).is_some_and(|arrival| !seen.contains(&arrival));
    let in_scope = drives.iter().filter(|drive| drive.name != boot.disk && (scope == Scope::All || is_new(drive)));
    let chosen: Vec<_> = in_scope.filter(|drive| is_chosen(&config.appliance.disks, drive)).collect();

    let mut handed = Handed::default();
    for (drive, contents) in chosen.iter().zip(hardware::examine(&chosen)?) {
        let path = drive.lasting_path();
        if !matches!(contents, Contents::Other(_)) {
            chown(drive.device(), Some(node::USER_ID), None).with_context(|| format!("cannot hand over {drive}"))?;
            profile.tune_disk(drive);
        }
        let news = match contents {
            Contents::Other(what) => format!("{what}, and is left alone."),
            Contents::Blank if blanks == Blanks::Offer => {
                format!("is blank. To use it: ballast admin disk add {}", path.display())
            }
            Contents::Blank => {
                handed.to_take.push(path);
                "is blank, and is being taken.".into()
            }
            Contents::Ballast => {
                handed.formatted.push(path);
                "is a Ballast disk.".into()
            }
        };
        if is_new(drive) {
            console::announce(&format!("Disk {drive} {news}"));
            let arrival = hardware::arrival(&drive.name).unwrap_or_default();
            files::write(format!("{SEEN}/{arrival}"), "", PUBLIC)?;
        }
    }
    Ok(handed)
}

fn is_chosen(settings: &Disks, drive: &Drive) -> bool {
    let names = drive.names();
    let any_matches = |patterns: &[DiskPattern]| patterns.iter().any(|pattern| pattern.matches_any(&names));
    let is_for_metadata = settings.metadata_mirror.as_ref().is_some_and(|mirror| any_matches(mirror.get_ref()));
    let is_included = settings.include.as_deref().map_or(!drive.is_on_usb(), any_matches);
    is_included && !any_matches(&settings.exclude) && !is_for_metadata
}

/// The one drive that a pattern names. The error is the cause, for the caller to place in the file.
pub fn the_one<'a>(pattern: &DiskPattern, drives: &'a [Drive]) -> Result<&'a Drive, String> {
    match drives.iter().filter(|drive| pattern.matches_any(&drive.names())).collect::<Vec<_>>()[..] {
        [drive] => Ok(drive),
        ref found => {
            let all = drives.iter().map(Drive::to_string).collect::<Vec<_>>().join(", ");
            Err(format!("{:?} must match one disk, and matches {} of: {all}", pattern.0, found.len()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disks_are_chosen_by_any_of_their_names() {
        let drive = |name: &str, serial: &str, tran: &str| Drive {
            name: name.into(),
            serial: Some(serial.into()),
            tran: Some(tran.into()),
            links: vec![format!("/dev/disk/by-id/{tran}-MODEL_{serial}").into()],
            ..Drive::default()
        };
        let drives = [
            drive("nvme0n1", "N1", "nvme"),
            drive("sda", "S1", "sas"),
            drive("sdb", "S2", "sas"),
            drive("sdc", "U1", "usb"),
        ];
        for (settings, wanted) in [
            ("", "nvme0n1 sda sdb"),
            ("include = []", ""),
            ("include = ['/dev/disk/by-id/sas-*', 'U1']\nexclude = ['/dev/sdb']", "sda sdc"),
            ("exclude = [' s1 ']", "nvme0n1 sdb"),
            ("metadata_mirror = ['S1', 'S2']", "nvme0n1"),
        ] {
            let settings = toml::from_str(settings).unwrap();
            let chosen: Vec<_> =
                drives.iter().filter(|drive| is_chosen(&settings, drive)).map(|drive| &*drive.name).collect();
            assert_eq!(chosen.join(" "), wanted);
        }
        assert_eq!(the_one(&DiskPattern("S2".into()), &drives).unwrap().name, "sdb");
        assert!(the_one(&DiskPattern("S?".into()), &drives).is_err());
    }
}
