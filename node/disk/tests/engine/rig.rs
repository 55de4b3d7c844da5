//! A simulated machine with one disk, and shards whose contents follow from their ids.

use ballast_disk::{
    Disk, DiskError, Geometry, Hint, Identity, NewShard, Options, Priority, SetupError, format,
    offline::{self, Damage},
};
use ballast_io::{self as io, Buffer, Device, sim};
use ballast_types::{BlobId, ClusterId, DiskId, ShardId};
use bytes::Bytes;
use std::sync::LazyLock;

pub const IDENTITY: Identity = Identity { cluster: ClusterId(7), disk: DiskId(3) };
pub const MIB: u64 = 1 << 20;

static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut buffer = Buffer::with_capacity(9 << 20);
    let mut state = 1u64;
    for _ in 0..buffer.capacity() / 8 {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        buffer.extend_from_slice(&(state ^ state >> 29).to_le_bytes());
    }
    buffer.freeze()
});

pub fn id(writer: u64, serial: u64) -> ShardId {
    ShardId { blob: BlobId { writer, serial }, index: (serial % 3) as u8 }
}

/// Aligned in memory for even serials, and not for odd ones.
pub fn contents(id: ShardId, len: u32) -> Bytes {
    let BlobId { writer, serial } = id.blob;
    let start = ((writer.wrapping_mul(31).wrapping_add(serial) % 251) * 4096 + serial % 2 * (serial % 4093)) as usize;
    NOISE.slice(start..start + len as usize)
}

pub fn owner(id: ShardId) -> Bytes {
    contents(id, if id.blob.serial % 17 == 16 { 1200 } else { (id.blob.serial % 40) as u32 })
}

pub fn shard(id: ShardId, len: u32) -> NewShard {
    let mut data = contents(id, len);
    let first = data.split_to([0, 100, 65_536][id.blob.serial as usize % 3].min(data.len()));
    NewShard { id, owner: owner(id), data: vec![first, data] }
}

pub async fn put(disk: &Disk, id: ShardId, len: u32) -> Result<Hint, DiskError> {
    disk.put(shard(id, len), Priority::Client).await
}

/// Panics on wrong bytes.
pub async fn read_whole(disk: &Disk, id: ShardId, hint: Option<Hint>, len: u32) -> Result<(), DiskError> {
    let parts = disk.read(id, hint, 0..len).await?;
    assert!(parts.concat() == contents(id, len), "shard {id} came back with wrong bytes");
    Ok(())
}

#[derive(Clone, Copy)]
pub struct Rig {
    pub machine: sim::Machine,
    pub medium: sim::Disk,
    pub geometry: Geometry,
    pub options: Options,
}

impl Rig {
    pub async fn new(size_bytes: u64, geometry: Geometry, options: Options) -> Self {
        let machine = sim::Machine::new();
        let rig = Self { machine, medium: machine.add_disk(size_bytes), geometry, options };
        format(&rig.device(), IDENTITY, geometry).await.unwrap();
        rig
    }

    pub async fn tiny() -> Self {
        Self::new(3 * MIB, Geometry::tiny(), Options::tiny()).await
    }

    /// One of several small disks, which between them have deep indexes, aligned records and a journal that wraps.
    pub async fn varied() -> Self {
        let checkpoint_keys = [8, 64, 100_000][io::random_below(3) as usize];
        let options = Options { cache_bytes: 4096 << io::random_below(6), checkpoint_keys };
        let (size_bytes, geometry) = match io::random_below(4) {
            0 => (
                3 * MIB,
                Geometry { extent_bytes: 64 << 10, piece_bytes: 8 << 10, page_entries: 8, ..Geometry::tiny() },
            ),
            1 => (7 * MIB, Geometry { extent_bytes: 512 << 10, piece_bytes: 64 << 10, ..Geometry::tiny() }),
            2 => (2 * MIB, Geometry { extent_bytes: 64 << 10, piece_bytes: 4 << 10, ..Geometry::tiny() }),
            _ => (5 * MIB / 2, Geometry::tiny()),
        };
        Self::new(size_bytes, geometry, options).await
    }

    pub fn device(self) -> Device {
        self.medium.into()
    }

    /// The handle works from the test's own machine, as it would from another core.
    pub async fn try_open(self) -> Result<Disk, SetupError> {
        self.machine.spawn(Disk::open(self.device(), self.options)).await
    }

    pub async fn open(self) -> Disk {
        self.try_open().await.unwrap()
    }

    pub async fn reopen(self) -> Disk {
        self.machine.lose_power();
        self.open().await
    }

    pub fn crash(self) {
        if io::random_below(3) == 0 { self.machine.kill() } else { self.machine.lose_power() }
    }

    pub async fn damage(self) -> Vec<Damage> {
        let mut findings = Vec::new();
        offline::verify(&self.device(), |damage| findings.push(damage)).await.unwrap();
        findings
    }

    /// Where a shard's first bytes lie on the device. They must lie in only one place.
    pub fn find(self, id: ShardId) -> u64 {
        let (image, needle) = (self.medium.contents(), contents(id, 64));
        let at = (0..image.len() - 64).find(|at| image[*at] == needle[0] && image[*at..].starts_with(&needle));
        at.expect("the shard is on the disk") as u64
    }
}
