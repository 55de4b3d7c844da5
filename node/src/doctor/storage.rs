//! The data directory, and the disks that a start would be given or would look for.

use super::{Finding, Verdict};
use crate::{
    admin::output::size,
    config::{Config, DiskPath, MIN_DISK_BYTES},
    data_dir::running_node,
    serve,
};
use ballast_disk::Problem;
use ballast_io::{Device, DeviceFile, OpenError};
use ballast_types::ClusterId;
use rustix::{
    fs::{Access, Mode, OFlags},
    io::Errno,
};
use std::{
    fs,
    io::ErrorKind,
    path::{self, Path},
};

const ENOUGH_FREE_BYTES: u64 = 1 << 30;
const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;
const RAMFS_MAGIC: rustix::fs::FsWord = 0x8584_58f6;
const BETTER_PLACE: &str = "put it on ext4 or XFS, on a local device";

pub fn data_directory(path: &Path) -> Finding {
    let path = path::absolute(path).unwrap_or_else(|_| path.into());
    // A start makes the directory and its parents.
    let existing = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(&path);
    match free_bytes_in(existing) {
        Err(finding) => finding,
        Ok(free) if free < ENOUGH_FREE_BYTES => Finding::warning(
            format!("{} has only {} free, and the metadata grows there", path.display(), size(free)),
            "make room, or choose another with --data-dir",
        ),
        Ok(free) => Finding::ok(format!("{}, with {} free", path.display(), size(free))),
    }
}

/// Fails unless the directory can hold a node's files.
fn free_bytes_in(directory: &Path) -> Result<u64, Finding> {
    let name = directory.display();
    let unusable = |errno: Errno| {
        let cause = format!("this user cannot make files in {name}: {}", std::io::Error::from(errno));
        Finding::failed(cause, "make it a directory that belongs to the node's user, and run this as that user")
    };
    rustix::fs::access(directory.join("."), Access::WRITE_OK).map_err(unusable)?;
    let space = rustix::fs::statfs(directory).map_err(unusable)?;
    if [TMPFS_MAGIC, RAMFS_MAGIC].contains(&space.f_type) {
        return Err(Finding::failed(format!("{name} is in memory, so a reboot would lose it"), BETTER_PLACE));
    }
    // The file has no name, so nothing is left behind.
    match rustix::fs::open(directory, OFlags::TMPFILE | OFlags::RDWR | OFlags::DIRECT, Mode::RUSR) {
        Err(Errno::INVAL) => Err(Finding::failed(format!("{name} does not support direct I/O"), BETTER_PLACE)),
        Err(Errno::OPNOTSUPP) => Err(Finding::warning(format!("{name} is on an unusual file system"), BETTER_PLACE)),
        Err(Errno::NOSPC) | Ok(_) => Ok(space.f_bavail.saturating_mul(space.f_bsize.unsigned_abs())),
        Err(errno) => Err(unusable(errno)),
    }
}

pub fn disks(config: &Config) -> Vec<Finding> {
    let cluster = match serve::cluster_in(config.data_dir()) {
        Ok(cluster) => cluster,
        Err(error) => return vec![Finding::failed(format!("{error:#}"), "run this as the node's user")],
    };
    let given: Vec<_> = config.disks.iter().map(|disk| disk.0.clone()).collect();
    let is_given = |path: &Path| given.iter().any(|disk| path::absolute(&disk.path).is_ok_and(|given| given == path));
    let earlier = serve::remembered_paths(config).into_iter().filter(|path| !is_given(path));
    let node =
        Node { cluster, is_joining: config.join.is_some(), pid: running_node(config.data_dir()).ok().map(|it| it.pid) };

    let mut findings: Vec<_> = given.iter().map(|disk| node.examine(disk)).collect();
    // A start passes over a remembered path that no longer leads to its disk.
    let lenient = |finding: Finding| Finding { verdict: finding.verdict.min(Verdict::Warning), ..finding };
    findings.extend(earlier.map(|path| lenient(node.examine(&DiskPath { path, size_bytes: None }))));
    if findings.is_empty() {
        findings.push(Finding::ok("none is given, so the node uses a file in its data directory"));
    }
    findings
}

/// What is known of the node that the disks are for.
struct Node {
    cluster: Option<ClusterId>,
    is_joining: bool,
    pid: Option<u32>,
}

impl Node {
    fn examine(&self, disk: &DiskPath) -> Finding {
        let name = disk.path.display();
        match DeviceFile::open(&disk.path) {
            Ok(file) => self.probe(&file.into()),
            Err(OpenError::Missing(_)) => match disk.size_bytes.filter(|_| !disk.path.starts_with("/dev")) {
                Some(size_bytes) => file_to_be(&disk.path, size_bytes),
                None => Finding::failed(
                    format!("{name} does not exist"),
                    "check its path, or give a file a size, as in :8GiB",
                ),
            },
            Err(busy @ OpenError::Busy(_)) => match self.pid.map(|pid| is_open_in(pid, &disk.path)) {
                Some(Some(true)) => Finding::ok(format!("{name} is in use by the running node")),
                Some(None) => Finding::warning(
                    format!("{name} is in use, perhaps by the running node"),
                    "see `ballast admin disk list`",
                ),
                Some(Some(false)) | None => Finding::refusal(busy),
            },
            Err(OpenError::Io { cause, .. }) if cause.kind() == ErrorKind::PermissionDenied => Finding::failed(
                format!("this user may not open {name}"),
                "make the node's user its owner, with a udev rule for a device, and run this as that user",
            ),
            Err(error @ OpenError::Io { .. }) => {
                Finding::failed(error, "look in `dmesg`, and replace the disk if it has failed")
            }
            Err(error @ OpenError::WrongKind(_)) => Finding::failed(error, "check its path"),
            Err(error) => Finding::refusal(error),
        }
    }

    fn probe(&self, device: &Device) -> Finding {
        let (name, size_bytes) = (device.name(), device.size_bytes());
        if size_bytes < MIN_DISK_BYTES {
            return Finding::refusal(format!("{name} {}", Problem::TooSmall { size_bytes }));
        }
        let Ok(probed) = ballast_io::block_on(ballast_disk::probe(device)) else {
            return Finding::warning(format!("{name} was not read"), "mend io_uring first");
        };
        match probed.and_then(|probed| probed.admit(device, self.cluster)) {
            Ok(None) => Finding::ok(format!("{name}, {}, is blank", size(size_bytes))),
            Ok(Some(identity)) => {
                Finding::ok(format!("{name}, {}, is disk {} of this cluster", size(size_bytes), identity.disk))
            }
            Err(error) => match error.problem {
                Problem::OtherCluster(cluster) if self.is_joining && self.cluster.is_none() => Finding::warning(
                    format!("{name} is a disk of cluster {cluster}"),
                    "join with a token that rebuilds its node, or erase it with `ballast disk format --force`",
                ),
                Problem::TooNew(_) => Finding::failed(error, "install that release"),
                Problem::Io(_) => Finding::failed(error, "look in `dmesg`, and replace the disk if it has failed"),
                _ => Finding::refusal(error),
            },
        }
    }
}

fn file_to_be(path: &Path, size_bytes: u64) -> Finding {
    let directory = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let (name, wanted) = (path.display(), size(size_bytes));
    match free_bytes_in(directory) {
        Err(finding) => finding,
        Ok(free) if free < size_bytes => Finding::failed(
            format!("{name} needs {wanted}, and {} is free", size(free)),
            "make room, or give it a smaller size",
        ),
        Ok(_) => Finding::ok(format!("{name} will be made, at {wanted}")),
    }
}

/// `None` if the process may not be looked into.
fn is_open_in(pid: u32, path: &Path) -> Option<bool> {
    let (path, descriptors) = (path.canonicalize().ok()?, fs::read_dir(format!("/proc/{pid}/fd")).ok()?);
    let targets: Vec<_> = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok()).collect();
    (!targets.is_empty()).then(|| targets.contains(&path))
}
