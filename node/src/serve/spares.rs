//! Finds the drives of this machine that could become disks, from what the kernel lists. None is opened.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeSet,
    fs, io,
    path::{Path, PathBuf},
};

/// The unit of `size` under /sys/block, whatever the drive's own.
const SECTOR_BYTES: u64 = 512;
/// Memory, optical and floppy drives.
const NOT_FOR_DISKS: [&str; 4] = ["ram", "zram", "sr", "fd"];

/// A drive with no partitions that nothing is known to use. Adding it still checks that it is blank.
#[derive(Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Spare {
    /// Under /dev/disk/by-id if it has a name there, which holds its serial number and outlasts a reboot.
    pub path: String,
    pub size_bytes: u64,
    pub model: String,
}

/// `root` holds sys, proc and dev.
pub fn find(root: &Path, taken: &[PathBuf]) -> io::Result<Vec<Spare>> {
    let tables = ["proc/mounts", "proc/swaps"].map(|table| text(root.join(table))).join("\n");
    let mounted = tables.lines().filter_map(|line| Some(root.join(line.split(' ').next()?.strip_prefix('/')?)));
    let in_use: BTreeSet<_> = mounted.chain(taken.iter().cloned()).filter_map(|it| it.canonicalize().ok()).collect();
    let links = entries(&root.join("dev/disk/by-id")).unwrap_or_default();
    let spare = |facts: PathBuf| {
        let name = facts.file_name()?.to_str()?;
        let device = root.join("dev").join(name).canonicalize().ok()?;
        let is_free = !NOT_FOR_DISKS.iter().any(|kind| name.starts_with(kind))
            && text(facts.join("ro")) == "0"
            && entries(&facts.join("holders")).ok()?.is_empty()
            && !entries(&facts).ok()?.iter().any(|entry| entry.join("partition").exists())
            && !in_use.contains(&device);
        let sectors: u64 = text(facts.join("size")).parse().ok().filter(|sectors| is_free && *sectors > 0)?;
        let link = links.iter().find(|link| link.canonicalize().is_ok_and(|target| target == device));
        Some(Spare {
            path: link.unwrap_or(&device).display().to_string(),
            size_bytes: sectors.saturating_mul(SECTOR_BYTES),
            model: text(facts.join("device/model")),
        })
    };
    Ok(entries(&root.join("sys/block"))?.into_iter().filter_map(spare).collect())
}

/// Empty if there is no such file.
fn text(path: PathBuf) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

fn entries(directory: &Path) -> io::Result<BTreeSet<PathBuf>> {
    fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_drive_that_nothing_uses_is_offered() {
        let directory = tempfile::tempdir().unwrap();
        let root = directory.path().canonicalize().unwrap();
        let write = |path: &str, text: &str| {
            fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            fs::write(root.join(path), text).unwrap();
        };
        for name in ["free", "parted", "held", "mounted", "swap", "ours", "locked", "empty", "zram0"] {
            fs::create_dir_all(root.join(format!("sys/block/{name}/holders"))).unwrap();
            write(&format!("dev/{name}"), "");
            write(&format!("sys/block/{name}/size"), if name == "empty" { "0\n" } else { "8\n" });
            write(&format!("sys/block/{name}/ro"), if name == "locked" { "1\n" } else { "0\n" });
        }
        write("sys/block/free/device/model", "Keel 9   \n");
        write("sys/block/parted/parted1/partition", "1");
        write("sys/block/held/holders/md0", "");
        write("proc/mounts", "proc /proc proc rw 0 0\n/dev/mounted /srv ext4 rw 0 0\n");
        write("proc/swaps", "Filename Type\n/dev/swap    partition\n");
        let link = root.join("dev/disk/by-id/ata-Keel_9_123");
        fs::create_dir_all(link.parent().unwrap()).unwrap();
        std::os::unix::fs::symlink("../../free", &link).unwrap();

        let spare = Spare { path: link.display().to_string(), size_bytes: 4096, model: "Keel 9".into() };
        assert_eq!(find(&root, &[root.join("dev/ours")]).unwrap(), [spare]);
    }
}
