//! Opening a block device or a file for exclusive direct I/O. These calls block: make them before the cores start,
//! or on a `Worker`.

use super::bulk::DevicePace;
use crate::{BLOCK_BYTES, Buffer};
use rustix::fs::{self, FallocateFlags, FlockOperation};
use std::{
    fs::{File, OpenOptions},
    io::{self, Seek, SeekFrom},
    os::{
        fd::{AsRawFd, RawFd},
        unix::fs::{FileExt, FileTypeExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0} does not exist")]
    Missing(PathBuf),
    #[error("{0} is in use: unmount it, or stop the process that has it open")]
    Busy(PathBuf),
    #[error("{0} is on a file system without direct I/O: put it on ext4 or XFS, or use a block device")]
    NoDirectIo(PathBuf),
    #[error("{0} is neither a block device nor a regular file")]
    WrongKind(PathBuf),
    #[error("{path} has sectors of {sector_bytes} bytes: reformat it with sectors of 512 or 4096 bytes")]
    LargeSectors { path: PathBuf, sector_bytes: u32 },
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeviceKind {
    Block { sector_bytes: u32 },
    File,
}

/// How a new file gets its space. Both read as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewFile {
    /// Instant, but the first write to each block also makes the file system commit its journal.
    Reserved,
    /// Written through once, so that later flushes touch only the data.
    Zeroed,
}

#[derive(Clone)]
pub struct DeviceFile(Arc<Opened>);

struct Opened {
    file: File,
    path: PathBuf,
    kind: DeviceKind,
    size_bytes: u64,
    pace: DevicePace,
}

impl DeviceFile {
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let failed = |cause: io::Error| match cause.raw_os_error() {
            Some(libc::ENOENT | libc::ENXIO) => OpenError::Missing(path.into()),
            Some(libc::EBUSY | libc::EWOULDBLOCK) => OpenError::Busy(path.into()),
            Some(libc::EINVAL) => OpenError::NoDirectIo(path.into()),
            _ => OpenError::Io { action: "open", path: path.into(), cause },
        };
        let file_type = std::fs::metadata(path).map_err(failed)?.file_type();
        // On a block device O_EXCL fails if it is mounted or claimed. On a file it means nothing without O_CREAT.
        let flags = match (file_type.is_block_device(), file_type.is_file()) {
            (true, _) => libc::O_DIRECT | libc::O_EXCL,
            (_, true) => libc::O_DIRECT,
            _ => return Err(OpenError::WrongKind(path.into())),
        };
        let mut file = OpenOptions::new().read(true).write(true).custom_flags(flags).open(path).map_err(failed)?;
        let kind = if file_type.is_file() {
            fs::flock(&file, FlockOperation::NonBlockingLockExclusive).map_err(|errno| failed(errno.into()))?;
            DeviceKind::File
        } else {
            let sector_bytes = fs::ioctl_blksszget(&file).map_err(|errno| failed(errno.into()))?;
            if sector_bytes as usize > BLOCK_BYTES {
                return Err(OpenError::LargeSectors { path: path.into(), sector_bytes });
            }
            DeviceKind::Block { sector_bytes }
        };
        let end = file.seek(SeekFrom::End(0)).map_err(failed)?;
        let size_bytes = end - end % BLOCK_BYTES as u64;
        Ok(Self(Arc::new(Opened { file, path: path.into(), kind, size_bytes, pace: DevicePace::default() })))
    }

    /// Makes a file that only this user can read. It appears whole or not at all, and never replaces another.
    pub fn create(path: &Path, size_bytes: u64, contents: NewFile) -> Result<Self, OpenError> {
        let mut draft = path.as_os_str().to_owned();
        draft.push(".creating");
        let draft = Path::new(&draft);
        let made = fill(draft, size_bytes, contents).and_then(|()| std::fs::hard_link(draft, path));
        // Best effort: the outcome that matters is in `made`.
        _ = std::fs::remove_file(draft);
        let directory = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        made.and_then(|()| File::open(directory)?.sync_all()).map_err(|cause| match cause.raw_os_error() {
            Some(libc::EINVAL) => OpenError::NoDirectIo(path.into()),
            _ => OpenError::Io { action: "create", path: path.into(), cause },
        })?;
        Self::open(path)
    }

    pub fn path(&self) -> &Path {
        &self.0.path
    }

    pub fn kind(&self) -> DeviceKind {
        self.0.kind
    }

    pub fn size_bytes(&self) -> u64 {
        self.0.size_bytes
    }

    /// For offline tools that map the device into memory.
    pub fn as_file(&self) -> &File {
        &self.0.file
    }

    pub(super) fn pace(&self) -> &DevicePace {
        &self.0.pace
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.0.file.as_raw_fd()
    }
}

fn fill(path: &Path, size_bytes: u64, contents: NewFile) -> io::Result<()> {
    let mut options = OpenOptions::new();
    let file = options.write(true).create(true).truncate(true).mode(0o600).custom_flags(libc::O_DIRECT).open(path)?;
    let size_bytes = size_bytes - size_bytes % BLOCK_BYTES as u64;
    match fs::fallocate(&file, FallocateFlags::empty(), 0, size_bytes) {
        Err(rustix::io::Errno::OPNOTSUPP) => file.set_len(size_bytes)?,
        reserved => reserved?,
    }
    if contents == NewFile::Zeroed {
        let zeros = Buffer::zeroed(1 << 20);
        for offset in (0..size_bytes).step_by(zeros.len()) {
            file.write_all_at(&zeros[..(size_bytes - offset).min(zeros.len() as u64) as usize], offset)?;
        }
    }
    file.sync_all()
}
