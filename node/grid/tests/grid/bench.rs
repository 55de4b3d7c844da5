//! One node with simulated disks, and shorthand for what tests do with it.

use ballast_catalog::{
    Bucket, BucketSetting, Catalog, Change, Consistency, Credentials, MemberChange, NewBucket, Outcome, Settings,
    SystemLogic,
};
use ballast_disk::{Disk, Geometry, Identity};
use ballast_grid::{
    Cipher, Conditions, Deleted, ETag, Encrypt, Grid, GridError, NewObject, ObjectLogic, Options, Piece, Refusal,
    Result, Target, Version, VersionId,
};
use ballast_io::{self as io, sim};
use ballast_meta::{Logics, Meta};
use ballast_remote::MemoryStore;
use ballast_types::{ClusterId, DiskId, NodeId, TenantId};
use bytes::Bytes;
use std::{rc::Rc, sync::Arc, time::Duration};

pub const SEGMENT_BYTES: usize = 32 << 10;
pub const ORPHAN_GRACE: Duration = Duration::from_secs(20);

pub struct Bench {
    pub grid: Rc<Grid>,
    pub disks: Vec<sim::Disk>,
    pub tenant: TenantId,
    /// Stands for every cloud pool.
    pub cloud: MemoryStore,
}

impl Bench {
    /// With a bucket named `b`.
    pub async fn new(disks: usize) -> Self {
        Self::with(disks, 16 << 20, Settings::default()).await
    }

    pub async fn with(disks: usize, disk_bytes: u64, settings: Settings) -> Self {
        let meta = Meta::simulated(Logics { system: Arc::new(SystemLogic), data: Arc::new(ObjectLogic) }).await;
        let peers = ballast_peer::testing::alone();
        let catalog = Catalog::simulated(meta.clone(), peers.clone(), settings).await.unwrap();
        let tenant = catalog.create_tenant("tenant", &Credentials::random()).await.unwrap();
        let cloud = MemoryStore::default();
        let options = Options {
            segment_bytes: SEGMENT_BYTES,
            small_object_bytes: 2000,
            write_budget_segments: 4,
            read_budget_segments: 4,
            orphan_grace: ORPHAN_GRACE,
            orphan_sweep_interval: ORPHAN_GRACE,
            scans_ilm: false,
            simulated_cloud: Some(cloud.clone()),
        };
        let grid = Grid::start(catalog, meta, peers, options);
        let machine = sim::Machine::new();
        let bench = Self { grid, disks: (0..disks).map(|_| machine.add_disk(disk_bytes)).collect(), tenant, cloud };
        for disk in &bench.disks {
            bench.take_in(*disk).await;
        }
        bench.grid.watch_disks();
        bench.create_bucket(NewBucket::private("b", tenant)).await;
        bench
    }

    pub async fn take_in(&self, disk: sim::Disk) {
        let add = MemberChange::AddDisk { node: NodeId(1), capacity_bytes: disk.size_bytes(), replaces: None };
        let Ok(Outcome::Disk(record)) = self.grid.catalog.change(Change::Member(add)).await else { panic!("no disk") };
        let identity = Identity { cluster: ClusterId(1), disk: record.id };
        ballast_disk::format(&disk.into(), identity, Geometry::tiny()).await.unwrap();
        self.grid.attach_disk(record.id, Disk::open(disk.into(), ballast_disk::Options::tiny()).await.unwrap());
    }

    pub fn disk_id(&self, index: usize) -> DiskId {
        self.grid.catalog.last_known().disks().nth(index).unwrap().id
    }

    pub async fn create_bucket(&self, new: NewBucket) {
        self.grid.catalog.change(Change::CreateBucket(new)).await.unwrap();
    }

    /// Makes `b` anew, with Object Lock.
    pub async fn lock_bucket(&self) {
        self.grid.delete_bucket(&self.bucket()).await.unwrap();
        self.create_bucket(NewBucket { object_lock: true, ..NewBucket::private("b", self.tenant) }).await;
    }

    pub fn bucket(&self) -> Arc<Bucket> {
        self.grid.catalog.last_known().bucket("b").unwrap().clone()
    }

    pub async fn configure(&self, setting: BucketSetting) {
        self.grid.reconfigure_bucket(&self.bucket(), setting).await.unwrap();
    }

    pub fn target(&self, key: &str) -> Target {
        Target::new(&self.bucket(), key, Consistency::ReadAfterNewWrite)
    }

    pub async fn piece(&self, target: &Target, cipher: Option<&Cipher>, body: &Bytes) -> Result<Piece> {
        let mut writer = self.grid.writer(target, cipher, &Default::default(), None);
        for chunk in body.chunks(10_000) {
            writer.write(body.slice_ref(chunk)).await?;
        }
        writer.finish().await
    }

    pub async fn put(&self, key: &str, body: &Bytes) -> Result<Version> {
        self.put_with(key, body, NewObject::default()).await
    }

    pub async fn put_with(&self, key: &str, body: &Bytes, new: NewObject) -> Result<Version> {
        let target = self.target(key);
        let cipher = self.grid.new_cipher(&target, Encrypt::ByDefault)?;
        let piece = self.piece(&target, cipher.as_ref(), body).await?;
        self.grid.put_object(&target, piece, NewObject { etag: etag_of(body), ..new }).await
    }

    pub async fn get(&self, key: &str, id: Option<VersionId>) -> Result<Bytes> {
        let object = self.grid.object(&self.target(key), id).await?;
        read_all(object.reader(0..object.version.summary.size, object.cipher(None).await?)).await
    }

    pub async fn delete(&self, key: &str, id: Option<VersionId>) -> Result<Deleted> {
        self.grid.delete_object(&self.target(key), id, Conditions::default(), false).await
    }

    pub fn shards(&self) -> u64 {
        self.grid.local_disks().iter().map(|(_, disk)| disk.usage().shards).sum()
    }

    /// Waits out the grace of dropped content, but not that of orphans.
    pub async fn shards_after_collection(&self) -> u64 {
        io::sleep(Duration::from_secs(9)).await;
        self.shards()
    }
}

pub async fn read_all(mut reader: ballast_grid::Reader) -> Result<Bytes> {
    let mut body = Vec::new();
    while let Some(bytes) = reader.next().await? {
        body.extend_from_slice(&bytes);
    }
    Ok(body.into())
}

pub fn random_body(len: usize) -> Bytes {
    let mut body = vec![0; len];
    io::fill_random(&mut body);
    body.into()
}

/// Enough to tell random bodies apart.
pub fn etag_of(body: &[u8]) -> ETag {
    ETag { digest: std::array::from_fn(|index| body.get(index).copied().unwrap_or(0)), parts: 0 }
}

#[track_caller]
pub fn refusal<T>(outcome: Result<T>) -> Refusal {
    match outcome {
        Err(GridError::Refused(refusal)) => refusal,
        Err(other) => panic!("failed, where a refusal was expected: {other}"),
        Ok(_) => panic!("succeeded, where a refusal was expected"),
    }
}
