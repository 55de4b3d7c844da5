//! Finding out what a device holds before anything is written to it, and making it blank on demand.

use crate::{
    Identity, Problem, SetupError,
    geometry::BLOCK,
    medium::Medium,
    superblock::{MAGIC, Superblock},
};
use ballast_io::{BLOCK_BYTES, Buffer, Device};
use ballast_types::ClusterId;
use std::{io, ops::Range};

/// A device is blank if this many windows, spread evenly from end to end, are all zeros.
const WINDOWS: u64 = 256;
const WINDOW_BYTES: u64 = 1 << 20;

/// These only put a name to a refusal: anything that is not zeros is refused.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"XFSB", "an XFS file system"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"hsqs", "a SquashFS image"),
    (0, b"bluestore block device", "a Ceph BlueStore device"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (54, b"FAT1", "a FAT file system"),
    (82, b"FAT32", "a FAT file system"),
    (512, b"LABELONE", "an LVM physical volume"),
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (4086, b"SWAPSPACE2", "swap space"),
    (4096, b"\xfc\x4e\x2b\xa9", "a member of a Linux RAID array"),
    (32_769, b"CD001", "an ISO 9660 image"),
    (65_600, b"_BHRfS_M", "a Btrfs file system"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (510, b"\x55\xaa", "an MBR partition table or a boot sector"),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Probe {
    Blank,
    Ballast(Identity),
    /// What it looks like, as "an XFS file system".
    Foreign(String),
    /// A Ballast disk that cannot be identified.
    Damaged(String),
    TooNew(String),
}

impl Probe {
    /// Decides whether a node of `cluster` may use the device: `None` if it is blank, or else its identity. A node
    /// that has no cluster yet may use only blank devices. The error gives the cause and the cure.
    pub fn admit(self, device: &Device, cluster: Option<ClusterId>) -> Result<Option<Identity>, SetupError> {
        let problem = match self {
            Self::Blank => return Ok(None),
            Self::Ballast(identity) if Some(identity.cluster) == cluster => return Ok(Some(identity)),
            Self::Ballast(identity) => Problem::OtherCluster(identity.cluster),
            Self::Foreign(what) => Problem::Foreign(what),
            Self::Damaged(why) => Problem::Damaged(why),
            Self::TooNew(why) => Problem::TooNew(why),
        };
        Err(problem.on(device.name()))
    }
}

/// Writes nothing. It fails only if the device cannot be read.
pub async fn probe(device: &Device) -> Result<Probe, SetupError> {
    match find_superblock(&Medium::Device(device.clone())).await {
        Ok(superblock) => Ok(Probe::Ballast(superblock.identity)),
        Err(Problem::Blank) => Ok(Probe::Blank),
        Err(Problem::Foreign(what)) => Ok(Probe::Foreign(what)),
        Err(Problem::Damaged(why)) => Ok(Probe::Damaged(why)),
        Err(Problem::TooNew(why)) => Ok(Probe::TooNew(why)),
        Err(problem) => Err(problem.on(device.name())),
    }
}

pub(crate) async fn find_superblock(medium: &Medium) -> Result<Superblock, Problem> {
    let size_bytes = medium.size_bytes();
    if size_bytes < WINDOW_BYTES {
        return Err(Problem::TooSmall { size_bytes });
    }
    match Superblock::read(medium, 0).await {
        Ok(Some(front)) if front.complete => Ok(front),
        Ok(Some(_)) => Err(Problem::Blank),
        Ok(None) => look_past_front(medium).await,
        Err(unreadable @ Problem::Io(_)) => Superblock::read(medium, size_bytes - BLOCK).await?.ok_or(unreadable),
        Err(problem) => Err(problem),
    }
}

async fn look_past_front(medium: &Medium) -> Result<Superblock, Problem> {
    let start = medium.read_patiently(0, WINDOW_BYTES).await?;
    // A file system made over a Ballast disk may leave the back superblock standing, so signatures come first.
    if let Some((.., what)) = SIGNATURES.iter().find(|(offset, magic, _)| start[*offset..].starts_with(magic)) {
        return Err(Problem::Foreign((*what).into()));
    }
    if let Some(back) = Superblock::read(medium, medium.size_bytes() - BLOCK).await? {
        return Ok(back);
    }
    if start.starts_with(&MAGIC) {
        return Err(Problem::Damaged("neither copy of its superblock is intact".into()));
    }
    for window in windows(medium.size_bytes()) {
        if let Some(offset) = first_data(medium, &window).await? {
            return Err(Problem::Foreign(format!("data of an unknown kind, at offset {offset}")));
        }
    }
    Err(Problem::Blank)
}

fn windows(size_bytes: u64) -> impl DoubleEndedIterator<Item = Range<u64>> {
    let count = size_bytes.div_ceil(WINDOW_BYTES).min(WINDOWS);
    let last_block = size_bytes.saturating_sub(WINDOW_BYTES) / BLOCK;
    (0..count).map(move |window| {
        let start = last_block * window / (count - 1).max(1) * BLOCK;
        start..(start + WINDOW_BYTES).min(size_bytes)
    })
}

/// The offset of the window's first block that is not all zeros.
async fn first_data(medium: &Medium, window: &Range<u64>) -> io::Result<Option<u64>> {
    static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];
    let bytes = medium.read_patiently(window.start, window.end - window.start).await?;
    Ok(bytes.chunks(BLOCK_BYTES).position(|block| block != ZEROS).map(|block| window.start + block as u64 * BLOCK))
}

/// Makes any device blank, whatever it holds. Only what [`probe`] reads is zeroed: this is not a secure erase.
pub async fn wipe(device: &Device) -> Result<(), SetupError> {
    let medium = Medium::Device(device.clone());
    let zeros = Buffer::zeroed(WINDOW_BYTES as usize).freeze();
    let wiped = async {
        // The front goes last, so that a wipe that is cut short leaves a device that is still refused by name.
        for window in windows(device.size_bytes()).rev() {
            if !matches!(first_data(&medium, &window).await, Ok(None)) {
                device.write(window.start, vec![zeros.slice(..(window.end - window.start) as usize)]).await?;
            }
        }
        device.flush().await
    };
    wiped.await.map_err(|error| Problem::Io(error).on(device.name()))
}
