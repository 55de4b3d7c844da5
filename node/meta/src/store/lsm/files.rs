//! What `lsm-tree` takes on trust when it opens a directory.
//!
//! The file `current` holds the number and the checksum of the file that lists the tables. The tree never compares
//! that checksum, takes a directory without `current` for a new one, and deletes every table that is not listed.

use lsm_tree::{
    checksum::ChecksummedWriter,
    file::{CURRENT_VERSION_FILE, TABLES_FOLDER},
};
use std::{
    fs::{self, File},
    io,
    path::Path,
};

fn damaged(cause: &str) -> io::Error {
    io::Error::other(format!("its files are damaged ({cause})"))
}

/// Succeeds if the store is new, or its list of tables is sound and durable.
pub(super) fn check(directory: &Path) -> io::Result<()> {
    let (current, tables) = (directory.join(CURRENT_VERSION_FILE), directory.join(TABLES_FOLDER));
    if !current.try_exists()? {
        let has_tables = tables.try_exists()? && fs::read_dir(&tables)?.next().is_some();
        return if has_tables { Err(damaged("`current` is missing")) } else { Ok(()) };
    }
    let current = fs::read(&current)?;
    let (number, checksum) = current.split_first_chunk::<8>().ok_or_else(|| damaged("`current` is cut short"))?;
    let name = format!("v{}", u64::from_le_bytes(*number));
    let mut hasher = ChecksummedWriter::new(io::sink());
    io::copy(&mut File::open(directory.join(&name))?, &mut hasher)?;
    if !checksum.starts_with(&hasher.checksum().into_u128().to_le_bytes()) {
        return Err(damaged(&format!("`{name}` does not match its checksum")));
    }
    // A killed process may have renamed `current` into place and not flushed that, and the log will be cut behind it.
    File::open(directory)?.sync_all()
}
