//! Backups of the metadata and the cluster key, and making a node from one.
//!
//! - `take`: reads a running cluster, a page at a time.
//! - `archive`: the file, which seals those pages under a passphrase.
//! - `parts`: what the pages hold, and in which order.
//! - `restore`: from a backup and the disks to a data directory.

mod archive;
mod parts;
mod restore;
mod take;

pub use archive::{ArchiveError, ArchiveWriter, Passphrase};
pub use parts::{Backup, Manifest};
pub use restore::{Restore, RestoreError, Restored};
pub use take::{BackupError, BackupPage};
