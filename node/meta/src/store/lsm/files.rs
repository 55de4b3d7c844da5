//! What `lsm-tree` takes on trust when it opens a directory.
//!
//! The file `current` holds the number and the checksum of the file that lists the tables. The tree never compares
//! that checksum, takes a directory without `current` for a new one, and deletes every table that is not listed.
//! It also allocates for as many sections as a table claims to have, before it compares that table's checksum.

use lsm_tree::{
    checksum::ChecksummedWriter,
    file::{CURRENT_VERSION_FILE, TABLES_FOLDER},
};
use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::Path,
};

/// A table ends with its magic, two versions, a checksum, and the offset and length of its list of sections.
const TRAILER_BYTES: usize = 38;
const MAX_SECTIONS: u32 = 1024;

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
    for table in fs::read_dir(&tables)? {
        let table = table?;
        if count_sections(&table.path()).is_some_and(|count| count > MAX_SECTIONS) {
            return Err(damaged(&format!("table {} claims too many sections", table.file_name().display())));
        }
    }
    // A killed process may have renamed `current` into place and not flushed that, and the log will be cut behind it.
    File::open(directory)?.sync_all()
}

/// `None` if the tree would not get as far as the count: it refuses such a table, or deletes it as unfinished.
fn count_sections(table: &Path) -> Option<u32> {
    let (file, mut trailer, mut head) = (File::open(table).ok()?, [0; TRAILER_BYTES], [0; 8]);
    file.read_exact_at(&mut trailer, file.metadata().ok()?.len().checked_sub(TRAILER_BYTES as u64)?).ok()?;
    let offset = trailer.strip_prefix(b"SFA!")?.last_chunk::<16>()?.first_chunk()?;
    file.read_exact_at(&mut head, u64::from_le_bytes(*offset)).ok()?;
    head.strip_prefix(b"TOC!")?.try_into().ok().map(u32::from_le_bytes)
}
