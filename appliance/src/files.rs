//! Reading, writing and hashing files, with errors that name them.

use anyhow::{Context, Result};
use ring::digest;
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::Path,
};

pub const PRIVATE: u32 = 0o600;
pub const PUBLIC: u32 = 0o644;

pub fn open(path: impl AsRef<Path>) -> Result<File> {
    File::open(&path).with_context(|| format!("cannot read {}", path.as_ref().display()))
}

/// The text of a file, trimmed.
pub fn read(path: impl AsRef<Path>) -> Result<String> {
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.as_ref().display()))?;
    Ok(text.trim().to_owned())
}

pub fn read_if_there(path: impl AsRef<Path>) -> Result<Option<String>> {
    if exists(&path)? { read(path).map(Some) } else { Ok(None) }
}

/// As [`read_if_there`], in another user's directory, where a link could lead to a file that only root may read.
pub fn read_unless_linked(path: impl AsRef<Path>) -> Result<Option<String>> {
    match File::options().read(true).custom_flags(libc::O_NOFOLLOW).open(&path).and_then(io::read_to_string) {
        Ok(text) => Ok(Some(text.trim().to_owned())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path.as_ref().display())),
    }
}

/// The lines of a file that are neither empty nor comments.
pub fn read_list(path: impl AsRef<Path>) -> Result<Vec<String>> {
    Ok(read(path)?.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(String::from).collect())
}

/// Unlike [`Path::exists`], it does not take a failing disk for a missing file.
pub fn exists(path: impl AsRef<Path>) -> Result<bool> {
    fs::exists(&path).with_context(|| format!("cannot look for {}", path.as_ref().display()))
}

/// Makes the directory if need be. Durable on return; after a crash the file is the old one or the new one, whole.
pub fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    write_from(path, contents.as_ref(), mode)
}

pub fn write_from(path: impl AsRef<Path>, mut contents: impl Read, mode: u32) -> Result<()> {
    let path = path.as_ref();
    let (directory, draft) = (path.parent().unwrap_or(path), path.with_extension("draft"));
    let mut write = || {
        fs::create_dir_all(directory)?;
        // Never through a link that the node's user has left in its own directory.
        _ = fs::remove_file(&draft);
        let mut file = File::options().write(true).create_new(true).mode(PRIVATE).open(&draft)?;
        io::copy(&mut contents, &mut file)?;
        if mode != PRIVATE {
            file.set_permissions(fs::Permissions::from_mode(mode))?;
        }
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(directory)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub fn remove(path: impl AsRef<Path>) -> Result<()> {
    match fs::remove_file(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {}", path.as_ref().display())),
    }
}

/// The names in a directory, in order. One that does not exist has none.
pub fn names_in(directory: impl AsRef<Path>) -> Result<Vec<String>> {
    let list =
        || fs::read_dir(&directory)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect();
    let mut names: Vec<_> = match list() {
        Err::<_, io::Error>(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        names => names.with_context(|| format!("cannot list {}", directory.as_ref().display()))?,
    };
    names.sort();
    Ok(names)
}

pub fn random_hex(bytes: usize) -> String {
    let mut random = vec![0; bytes];
    ballast_io::fill_random(&mut random);
    hex::encode(random)
}

pub fn random_uuid() -> String {
    [4, 2, 2, 2, 6].map(random_hex).join("-")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub bytes: u64,
    pub sha256: [u8; 32],
}

impl Digest {
    pub fn of(contents: impl Read) -> io::Result<Self> {
        Self::of_copy(contents, io::sink())
    }

    pub fn of_copy(mut from: impl Read, mut to: impl Write) -> io::Result<Self> {
        let (mut hash, mut buffer) = (digest::Context::new(&digest::SHA256), vec![0; 1 << 20]);
        let mut digest = Self { bytes: 0, sha256: [0; 32] };
        while let count @ 1.. = from.read(&mut buffer)? {
            hash.update(&buffer[..count]);
            to.write_all(&buffer[..count])?;
            digest.bytes += count as u64;
        }
        digest.sha256.copy_from_slice(hash.finish().as_ref());
        Ok(digest)
    }
}

#[test]
fn a_link_in_another_users_directory_is_not_read() {
    let directory = tempfile::tempdir().unwrap();
    let [secret, link, missing] = ["secret", "link", "missing"].map(|name| directory.path().join(name));
    write(&secret, "text\n", PRIVATE).unwrap();
    std::os::unix::fs::symlink(&secret, &link).unwrap();
    assert_eq!(read_unless_linked(secret).unwrap().as_deref(), Some("text"));
    assert_eq!(read_unless_linked(missing).unwrap(), None);
    assert!(read_unless_linked(link).is_err());
}
