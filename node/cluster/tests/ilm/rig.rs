//! A cluster with one bucket, one key and a cloud in memory.

use ballast_catalog::{
    Change, CloudPool, CloudService, Connection, Consistency, EndpointChange, EndpointId, EndpointRole, IlmChange,
    IlmFilter, IlmPolicy, IlmRule, Ingest, LocalPlacement, NewBucket, Period, ReferenceTime, Settings, StoragePool,
};
use ballast_cluster::{
    Core,
    testing::{NodeSpec, SimCluster},
};
use ballast_grid::{Attributes, GridError, NewObject, Object, Refusal, Result, Target};
use ballast_io::{now, sleep};
use ballast_remote::MemoryStore;
use bytes::Bytes;
use std::{rc::Rc, sync::Arc, time::Duration};

pub const SECOND: Duration = Duration::from_secs(1);

pub struct Rig {
    pub cluster: Rc<SimCluster>,
    pub cloud: MemoryStore,
}

/// On the disks, and in the cloud.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holdings {
    pub shards: u64,
    pub cloud_objects: usize,
}

/// It has one period, and matches everything.
pub fn rule(protection: Option<&str>, cloud_pool: Option<EndpointId>) -> IlmRule {
    let placement = |text: &str| LocalPlacement { protection: text.parse().unwrap(), pool: StoragePool::default() };
    IlmRule {
        name: "rule".into(),
        filter: IlmFilter::default(),
        reference: ReferenceTime::Ingest,
        ingest: Ingest::Balanced,
        periods: vec![Period { from_day: 0, layout: protection.into_iter().map(placement).collect(), cloud_pool }],
        delete_on_day: None,
    }
}

impl Rig {
    /// The nodes share three disks.
    pub async fn start(nodes: usize) -> Self {
        let (cloud, mut spec) =
            (MemoryStore::default(), NodeSpec { disk_bytes: vec![3 << 20; 3 / nodes], ..NodeSpec::default() });
        spec.tuning.grid.simulated_cloud = Some(cloud.clone());
        let rig = Self { cluster: SimCluster::start(Settings::default(), vec![spec; nodes]).await, cloud };
        let tenant = rig.run(async |core| core.catalog.last_known().tenants().next().unwrap().id).await;
        rig.change(Change::CreateBucket(NewBucket::private("bucket", tenant))).await;
        rig
    }

    /// On the first node.
    pub async fn run<T: 'static>(&self, work: impl AsyncFnOnce(Rc<Core>) -> T + 'static) -> T {
        self.cluster.node(0).run(work).await
    }

    pub async fn change(&self, change: Change) {
        self.run(async |core| core.catalog.change(change).await).await.unwrap();
    }

    pub async fn activate(&self, rules: impl Into<Vec<IlmRule>>) {
        let policy = IlmPolicy { source: String::new(), rules: rules.into() };
        self.change(Change::Ilm(IlmChange::Activate(Some(Arc::new(policy))))).await;
    }

    pub async fn add_cloud_pool(&self, name: &'static str, storage_class: Option<&str>) -> EndpointId {
        let storage_class = storage_class.map(Into::into);
        let role = EndpointRole::CloudPool(CloudPool { service: CloudService::S3, bucket: name.into(), storage_class });
        let keyring = self.run(async |core| core.catalog.keyring().unwrap()).await;
        let connection = Connection::new(String::new(), String::new(), String::new(), b"", &keyring);
        self.change(Change::Endpoint(EndpointChange::Add { name: name.into(), role, connection })).await;
        self.run(async move |core| core.catalog.last_known().endpoint_named(name).unwrap().id).await
    }

    /// Of the nodes that are up.
    pub fn holdings(&self) -> Holdings {
        let cores = self.cluster.nodes().into_iter().filter_map(|node| node.core());
        let shards = cores.flat_map(|core| core.grid.local_disks()).map(|(_, disk)| disk.usage().shards).sum();
        Holdings { shards, cloud_objects: self.cloud.contents().objects.len() }
    }

    pub async fn put(&self, body: &Bytes) -> Result<()> {
        let body = body.clone();
        self.run(async |core| put(&core, body, Attributes::default()).await).await
    }

    /// `None` if there is no such key.
    pub async fn get(&self) -> Result<Option<Bytes>> {
        self.run(async |core| {
            let Some(object) = find(&core).await? else { return Ok(None) };
            let (mut reader, mut body) = (object.reader(0..object.version.summary.size, None), Vec::new());
            while let Some(bytes) = reader.next().await? {
                body.extend(bytes);
            }
            Ok(Some(body.into()))
        })
        .await
    }

    pub async fn restart(&self) {
        let down: Vec<_> = self.cluster.nodes().into_iter().filter(|node| !node.is_running()).collect();
        for node in &down {
            node.start().await.expect("the node starts");
        }
        for node in &down {
            node.wait_ready().await;
        }
    }
}

pub fn target(core: &Core) -> Target {
    Target::new(core.catalog.last_known().bucket("bucket").unwrap(), "key", Consistency::StrongGlobal)
}

pub async fn put(core: &Core, body: Bytes, attributes: Attributes) -> Result<()> {
    let target = target(core);
    let mut writer = core.grid.writer(&target, None, &attributes, Some(body.len() as u64));
    writer.write(body).await?;
    core.grid
        .put_object(&target, writer.finish().await?, NewObject { attributes, ..NewObject::default() })
        .await
        .map(drop)
}

pub async fn find(core: &Core) -> Result<Option<Object>> {
    match core.grid.object(&target(core), None).await {
        Err(GridError::Refused(Refusal::NoSuchKey)) => Ok(None),
        found => found.map(Some),
    }
}

pub fn random_body(len: usize) -> Bytes {
    let mut body = vec![0; len];
    ballast_io::fill_random(&mut body);
    body.into()
}

/// Whether it came to be so in time.
pub async fn within(limit: Duration, is_so: impl AsyncFn() -> bool) -> bool {
    let began = now();
    while !is_so().await {
        if began.elapsed() > limit {
            return false;
        }
        sleep(SECOND).await;
    }
    true
}
