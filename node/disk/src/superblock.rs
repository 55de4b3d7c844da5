//! The superblock, which names a disk and fixes its geometry, and the formatting that writes it.

use crate::{
    Geometry, Probe, Problem, SetupError,
    checkpoint::Checkpoint,
    envelope,
    geometry::{BLOCK, Layout, SIDES, Side},
    journal,
    medium::Medium,
    probe,
};
use ballast_io::Device;
use ballast_types::{ClusterId, DiskId, Format};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) const MAGIC: [u8; 8] = *b"BALLAST\0";
const TAG: u64 = u64::from_le_bytes(MAGIC);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub cluster: ClusterId,
    pub disk: DiskId,
}

/// It fits the first sector of its block, so a power cut cannot tear it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Superblock {
    pub identity: Identity,
    pub geometry: Geometry,
    pub size_bytes: u64,
    pub salt: u32,
    /// False while a format is under way. Such a device counts as blank.
    pub complete: bool,
}

impl Format for Superblock {
    const NAME: &'static str = "the superblock";
}

impl Superblock {
    pub fn layout(&self) -> Result<Layout, Problem> {
        Layout::new(self.geometry, self.size_bytes, self.salt)
    }

    pub fn sealed(&self) -> Bytes {
        envelope::seal(0, TAG, self)
    }

    /// `None` if the block at `offset` is not an intact superblock.
    pub async fn read(medium: &Medium, offset: u64) -> Result<Option<Self>, Problem> {
        Ok(envelope::open(0, TAG, &medium.read_patiently(offset, BLOCK).await?)?)
    }

    /// The copies that no longer say what `self` does.
    pub async fn spoiled_sides(&self, medium: &Medium, layout: &Layout) -> Vec<Side> {
        let mut spoiled = Vec::new();
        for side in SIDES {
            if Self::read(medium, layout.superblock_offset(side)).await.ok().flatten() != Some(*self) {
                spoiled.push(side);
            }
        }
        spoiled
    }
}

/// Makes a blank device an empty disk, and refuses any other. A crash leaves it blank or formatted.
pub async fn format(device: &Device, identity: Identity, geometry: Geometry) -> Result<(), SetupError> {
    let problem = match probe(device).await? {
        Probe::Blank => return write_empty_disk(device, identity, geometry).await.map_err(|why| why.on(device.name())),
        Probe::Ballast(found) => Problem::Foreign(format!("disk {} of Ballast cluster {}", found.disk, found.cluster)),
        Probe::Foreign(what) => Problem::Foreign(what),
        Probe::Damaged(why) => Problem::Damaged(why),
        Probe::TooNew(why) => Problem::TooNew(why),
    };
    Err(problem.on(device.name()))
}

async fn write_empty_disk(device: &Device, identity: Identity, geometry: Geometry) -> Result<(), Problem> {
    let salt = ballast_io::random() as u32;
    let begun = Superblock { identity, geometry, size_bytes: device.size_bytes(), salt, complete: false };
    let layout = begun.layout()?;
    device.write_durably(0, vec![begun.sealed()]).await?;
    journal::format(device, &layout).await?;
    Checkpoint::empty(&layout).write(device, &layout).await?;
    let complete = Superblock { complete: true, ..begun }.sealed();
    for side in [Side::Back, Side::Front] {
        device.write_durably(layout.superblock_offset(side), vec![complete.clone()]).await?;
    }
    Ok(())
}
