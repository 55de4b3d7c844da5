//! The data directory: its lock, and its small files. These calls block.

use anyhow::{Context, Result, bail};
use ballast_cluster::once_released;
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, ErrorKind, Write},
    net::SocketAddr,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

pub const ADMIN_TOKEN: &str = "admin-token";
const ADDRESSES: &str = "addresses.json";
const LOCK: &str = "lock";

/// Where a running node listens, with the ports that it was given in place of 0.
#[derive(Clone, Serialize, Deserialize)]
pub struct Addresses {
    pub s3: String,
    pub s3_tls: Option<String>,
    pub admin: String,
    /// Plain HTTP on loopback, which `ballast admin --data-dir` uses.
    pub local_admin: String,
    pub peer: SocketAddr,
    pub pid: u32,
}

#[derive(Clone, Copy)]
pub enum Readers {
    Owner,
    Anyone,
}

pub struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    /// Makes the directory if it is missing, and keeps other nodes out of it.
    pub fn lock(path: &Path) -> Result<Self> {
        let cannot = || format!("cannot use {} as the data directory; choose another with --data-dir", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(cannot)?;
        let path = path.canonicalize().with_context(cannot)?;
        // The directory's own name must be durable before anything in it is. An unreadable parent is not new.
        for parent in path.ancestors().skip(1).filter_map(|parent| File::open(parent).ok()) {
            _ = parent.sync_all();
        }
        let lock = File::options().create(true).append(true).open(path.join(LOCK)).with_context(cannot)?;
        match once_released(|| lock.try_lock(), |error| matches!(error, TryLockError::WouldBlock)) {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("another node is running in {}: stop it, or give this one its own --data-dir", path.display())
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(cannot),
        }
        let directory = Self { path, _lock: lock };
        directory.withdraw_addresses();
        Ok(directory)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// `None` if the file does not exist.
    pub fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        match fs::read(self.path.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read.map(Some).map_err(|error| self.naming("read", name, error)),
        }
    }

    /// Durable on return. After a crash the file is the old one or the new one, whole.
    pub fn write(&self, name: &str, contents: &[u8], readers: Readers) -> io::Result<()> {
        let draft = self.path.join(format!("{name}.new"));
        let mode = match readers {
            Readers::Owner => 0o600,
            Readers::Anyone => 0o644,
        };
        let write = || {
            // A draft that a crash left would keep its old mode.
            _ = fs::remove_file(&draft);
            let mut file = File::options().write(true).create_new(true).mode(mode).open(&draft)?;
            file.write_all(contents)?;
            file.sync_all()?;
            fs::rename(&draft, self.path.join(name))?;
            File::open(&self.path)?.sync_all()
        };
        write().map_err(|error| self.naming("write", name, error))
    }

    /// The text of a private file, which `make` supplies the first time.
    pub fn read_or_make(&self, name: &str, make: impl FnOnce() -> Result<String>) -> Result<String> {
        if let Some(bytes) = self.read(name)? {
            return Ok(String::from_utf8_lossy(&bytes).into_owned());
        }
        let text = make()?;
        self.write(name, text.as_bytes(), Readers::Owner)?;
        Ok(text)
    }

    pub fn publish_addresses(&self, addresses: &Addresses) -> Result<()> {
        Ok(self.write(ADDRESSES, &serde_json::to_vec_pretty(addresses)?, Readers::Anyone)?)
    }

    pub fn withdraw_addresses(&self) {
        // Readers also check the lock, so a file that stays misleads nobody.
        _ = fs::remove_file(self.path.join(ADDRESSES));
    }

    fn naming(&self, action: &str, name: &str, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot {action} {}: {error}", self.path.join(name).display()))
    }
}

/// The addresses of the node that runs in `path`. Those of a dead one may be another program's by now.
pub fn running_node(path: &Path) -> Result<Addresses> {
    let shown = path.display();
    let lock = match File::open(path.join(LOCK)) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("{shown} is not a node's data directory: name one with --data-dir, or a node with --endpoint")
        }
        lock => lock.with_context(|| format!("cannot read {shown}; run this as the node's user"))?,
    };
    if lock.try_lock_shared().is_ok() {
        bail!("no node is running in {shown}: start it with `ballast serve`");
    }
    let addresses =
        fs::read(path.join(ADDRESSES)).with_context(|| format!("the node in {shown} is not listening yet"))?;
    Ok(serde_json::from_slice(&addresses)?)
}
