//! The machine's whole disks: what they are called, and what they hold. Nothing here writes to one.

use crate::{
    files,
    tool::{Run, command},
};
use anyhow::{Context, Result};
use ballast_disk::Probe;
use ballast_io::{Device, DeviceFile};
use futures::future::join_all;
use serde::Deserialize;
use std::{
    collections::BTreeSet,
    fmt, fs,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

const PROBE_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_SETTLE_ROUNDS: u32 = 30;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Drive {
    /// The kernel's, such as sda. It may be another drive's after a reboot.
    pub name: String,
    pub size: u64,
    pub rota: bool,
    pub tran: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub wwn: Option<String>,
    /// Of what it holds, as blkid sees it.
    pub label: Option<String>,
    pub uuid: Option<String>,
    #[serde(rename = "type")]
    pub kind: String,
    /// Its links under /dev/disk/by-id, then those under by-path.
    #[serde(skip)]
    pub links: Vec<PathBuf>,
}

impl Drive {
    /// Each drive once, however many paths lead to it.
    pub fn all() -> Result<Vec<Self>> {
        #[derive(Deserialize)]
        struct Listing {
            blockdevices: Vec<Drive>,
        }
        let columns = "NAME,SIZE,ROTA,TRAN,MODEL,SERIAL,WWN,LABEL,UUID,TYPE";
        let listing = command!("lsblk", "--json", "--bytes", "--nodeps", "--output", columns).run()?;
        let mut drives = serde_json::from_str::<Listing>(&listing).context("cannot read what lsblk says")?.blockdevices;
        let mut seen = BTreeSet::new();
        drives.retain(|drive| drive.kind == "disk" && drive.size > 0);
        drives.retain(|drive| drive.wwn.is_none() || seen.insert((drive.wwn.clone(), drive.serial.clone())));
        for directory in ["/dev/disk/by-id", "/dev/disk/by-path"].map(Path::new) {
            for link in files::names_in(directory)?.iter().map(|name| directory.join(name)) {
                let target = fs::read_link(&link).unwrap_or_default();
                if let Some(drive) = drives.iter_mut().find(|drive| target.ends_with(&drive.name)) {
                    drive.links.push(link);
                }
            }
        }
        Ok(drives)
    }

    pub fn device(&self) -> PathBuf {
        Path::new("/dev").join(&self.name)
    }

    /// The path that an operator can match to the drive's label, if it has one.
    pub fn lasting_path(&self) -> PathBuf {
        let serial = self.serial.as_deref().unwrap_or_default();
        let by_serial = self.links.iter().rfind(|link| link.to_string_lossy().ends_with(&format!("_{serial}")));
        let is_plain =
            |link: &&PathBuf| link.to_string_lossy().chars().all(|c| c.is_ascii_alphanumeric() || "/-_.:".contains(c));
        by_serial.into_iter().chain(&self.links).find(is_plain).cloned().unwrap_or_else(|| self.device())
    }

    /// All that a pattern in the configuration may match.
    pub fn names(&self) -> Vec<String> {
        let paths = self.links.iter().cloned().chain([self.device()]).map(|path| path.display().to_string());
        let labels = [&self.serial, &self.model, &self.wwn].into_iter().flatten().map(|label| label.trim().to_owned());
        paths.chain(labels).chain([self.name.clone()]).collect()
    }

    pub fn is_on_usb(&self) -> bool {
        self.tran.as_deref() == Some("usb")
    }
}

impl fmt::Display for Drive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:.1} GiB", self.name, self.size as f64 / f64::from(1 << 30))?;
        [&self.model, &self.serial].into_iter().flatten().try_for_each(|label| write!(f, ", {}", label.trim()))?;
        f.write_str(")")
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Contents {
    Blank,
    Ballast,
    /// What it holds, or why that cannot be told: "holds an XFS file system".
    Other(String),
}

/// By the node's own test of what is blank.
pub fn examine(drives: &[&Drive]) -> Result<Vec<Contents>> {
    let examine_one = async |drive: &&Drive| {
        let device = Device::from(DeviceFile::open(&drive.device())?);
        let probed = ballast_io::timeout(PROBE_TIMEOUT, ballast_disk::probe(&device)).await;
        anyhow::Ok(match probed.ok().context("it does not answer")?? {
            Probe::Blank => Contents::Blank,
            Probe::Ballast(_) => Contents::Ballast,
            Probe::Foreign(what) => Contents::Other(format!("holds {what}")),
            Probe::Damaged(why) | Probe::TooNew(why) => Contents::Other(format!("is a Ballast disk, but {why}")),
        })
    };
    let outcomes = ballast_io::block_on(async { join_all(drives.iter().map(examine_one)).await })?;
    let unreadable = |error| Contents::Other(format!("cannot be read: {error:#}"));
    Ok(outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(unreadable)).collect())
}

/// The number that the kernel gave a block device when it appeared, and gives no other during this boot.
pub fn arrival(name: &str) -> Option<String> {
    files::read(format!("/sys/block/{name}/diskseq")).ok()
}

pub fn arrivals() -> Result<BTreeSet<String>> {
    Ok(files::names_in("/sys/block")?.iter().filter_map(|name| arrival(name)).collect())
}

/// Waits until no disk has appeared for `calm`: USB and SAS devices come some time after their drivers.
pub fn settle(calm: Duration) -> Result<()> {
    for _ in 0..MAX_SETTLE_ROUNDS {
        // A dying disk can hold udev up, and must not keep the others from serving.
        _ = command!("udevadm", "settle", "--timeout=60").run();
        let before = arrivals()?;
        thread::sleep(calm);
        if arrivals()? == before {
            break;
        }
    }
    Ok(())
}
