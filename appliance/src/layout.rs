//! The boot disk: its partitions, and the names of the files on the EFI system partition.
//!
//! Each slot holds a squashfs followed by its dm-verity hashes, and has one boot entry: a unified kernel image whose
//! command line carries the root hash. systemd-boot starts the entry with the highest sequence number that has not
//! used up its one try.

use serde::{Deserialize, Serialize};
use std::{fmt, path::PathBuf};

/// A script for sfdisk.
pub const PARTITION_TABLE: &str = include_str!("../../image/partitions");
pub const ENTRY_DIRECTORY: &str = "EFI/Linux";
pub const BOOT_LOADER: &str = "EFI/BOOT/BOOTX64.EFI";
pub const LOADER_SETTINGS: &str = "loader/loader.conf";
/// On the EFI system partition, and on a configuration volume.
pub const CONFIG_FILE: &str = "ballast.toml";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Slot {
    A,
    B,
}

impl Slot {
    pub fn named(name: &str) -> Option<Self> {
        [Self::A, Self::B].into_iter().find(|slot| slot.to_string() == name)
    }

    pub fn other(self) -> Self {
        if self == Self::A { Self::B } else { Self::A }
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::A { "a" } else { "b" })
    }
}

#[derive(Clone, Copy)]
pub enum Partition {
    Esp,
    Root(Slot),
    State,
}

impl Partition {
    pub fn number(self) -> usize {
        match self {
            Self::Esp => 1,
            Self::Root(Slot::A) => 2,
            Self::Root(Slot::B) => 3,
            Self::State => 4,
        }
    }

    /// Its device, on the disk with this kernel name.
    pub fn on(self, disk: &str) -> PathBuf {
        let joint = if disk.ends_with(|last: char| last.is_ascii_digit()) { "p" } else { "" };
        format!("/dev/{disk}{joint}{}", self.number()).into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub sequence: u32,
    pub slot: Slot,
}

impl Entry {
    pub const FIRST: Self = Self { sequence: 1, slot: Slot::A };

    /// Reads a file name, with or without the count of tries that systemd-boot keeps in it.
    pub fn named(name: &str) -> Option<Self> {
        let stem = name.strip_prefix("ballast-")?.strip_suffix(".efi")?.split('+').next()?;
        let (sequence, slot) = stem.split_once('-')?;
        Some(Self { sequence: sequence.parse().ok()?, slot: Slot::named(slot)? })
    }

    pub fn confirmed_path(self) -> String {
        self.path("")
    }

    pub fn trial_path(self) -> String {
        self.path("+1")
    }

    fn path(self, tries: &str) -> String {
        format!("{ENTRY_DIRECTORY}/ballast-{:06}-{}{tries}.efi", self.sequence, self.slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_known_by_each_name_that_it_goes_through() {
        let entry = Entry { sequence: 12, slot: Slot::B };
        for path in [entry.trial_path(), "EFI/Linux/ballast-000012-b+0-1.efi".into(), entry.confirmed_path()] {
            assert_eq!(Entry::named(path.strip_prefix("EFI/Linux/").unwrap()), Some(entry));
        }
        for name in ["ballast-000012-b+1.draft", "ballast-000012-c.efi", "other.efi"] {
            assert_eq!(Entry::named(name), None);
        }
    }

    #[test]
    fn partitions_are_named_as_the_kernel_names_them() {
        assert_eq!(Partition::State.on("sda"), PathBuf::from("/dev/sda4"));
        assert_eq!(Partition::Root(Slot::B).on("nvme0n1"), PathBuf::from("/dev/nvme0n1p3"));
    }
}
