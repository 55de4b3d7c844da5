//! Whether a node's metadata lies on a Linux md mirror, which counts as a second copy of it.

use ballast_io::Worker;
use ballast_types::NodeId;
use serde::{Deserialize, Serialize};
use std::{fs, io, os::unix::fs::MetadataExt, path::PathBuf};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Mirror {
    devices: u32,
    /// Failed, absent, or still being copied onto.
    lacking: u32,
}

pub(crate) struct MirrorWatch {
    directory: PathBuf,
    worker: Worker,
}

impl MirrorWatch {
    pub fn new(directory: PathBuf) -> io::Result<Self> {
        Ok(Self { directory, worker: Worker::new("mirror", 1)? })
    }

    /// `None` unless the directory's file system lies directly on an md RAID 1.
    pub async fn look(&self) -> Option<Mirror> {
        let directory = self.directory.clone();
        let look = move || {
            let device = fs::metadata(directory).ok()?.dev();
            let array = format!("/sys/dev/block/{}:{}/md", libc::major(device), libc::minor(device));
            let read = |name: &str| Some(fs::read_to_string(format!("{array}/{name}")).ok()?.trim().to_owned());
            read("level").filter(|level| level == "raid1")?;
            Some(Mirror { devices: read("raid_disks")?.parse().ok()?, lacking: read("degraded")?.parse().ok()? })
        };
        self.worker.run(look).await
    }
}

/// `is_alone` says that the node holds metadata which no other node does.
pub(crate) fn warning(node: NodeId, mirror: Option<Mirror>, is_alone: bool) -> Option<String> {
    let (devices, lacking) = mirror.map_or((1, 0), |mirror| (mirror.devices, mirror.lacking));
    if is_alone && devices.saturating_sub(lacking) < 2 {
        let cure = if lacking > 0 {
            "mend its mirror"
        } else {
            "add nodes, or put its data directory on a mirror, and take backups"
        };
        return Some(format!("metadata has only one copy, on node {node}, and every object needs it: {cure}"));
    }
    (lacking > 0).then(|| format!("the metadata mirror of node {node} lacks {lacking} of its {devices} devices"))
}
