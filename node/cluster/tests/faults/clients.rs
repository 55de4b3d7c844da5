//! Clients that read, write and delete a few keys through any node, and the checks at the end of their run.

use crate::{
    SECOND,
    history::{History, Step, Value},
    pick,
};
use ballast_catalog::{Change, Consistency, NewBucket};
use ballast_cluster::{Core, testing::SimCluster};
use ballast_grid::{Attributes, Conditions, ETag, ETagMatch, Encrypt, GridError, NewObject, Refusal, Result, Target};
use ballast_io::{self as io, Task, random_below};
use bytes::Bytes;
use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::Duration,
};

const KEYS: usize = 16;
const BUCKET: &str = "bucket";
/// Copies, one stripe, and a stripe followed by copies.
const SIZES: [usize; 4] = [100, 3000, 20_000, 34_000];

fn body(value: Value) -> Bytes {
    let mut bytes = value.to_le_bytes().repeat(SIZES[value as usize % SIZES.len()] / 4);
    (0..bytes.len()).step_by(1001).for_each(|at| bytes[at] ^= (at / 1001) as u8);
    bytes.into()
}

fn etag(value: Value) -> ETag {
    ETag { digest: u128::from(value).to_be_bytes(), parts: 0 }
}

/// Long keys make the ranges split.
async fn target(core: &Core, key: usize, consistency: Consistency) -> Result<Target> {
    let catalog = core.catalog.serving().await?.snapshot;
    Ok(Target::new(
        catalog.bucket(BUCKET).expect("its creation had returned"),
        &format!("{key:02}").repeat(200),
        consistency,
    ))
}

async fn read(core: Rc<Core>, key: usize, consistency: Consistency) -> Result<Option<Value>> {
    let object = match core.grid.object(&target(&core, key, consistency).await?, None).await {
        Err(GridError::Refused(Refusal::NoSuchKey)) => return Ok(None),
        found => found?,
    };
    let summary = object.version.summary;
    let (mut reader, mut bytes) = (object.reader(0..summary.size, object.cipher(None).await?), Vec::new());
    while let Some(chunk) = reader.next().await? {
        bytes.extend_from_slice(&chunk);
    }
    let value = u128::from_be_bytes(summary.etag.digest) as Value;
    assert!(bytes == body(value), "key {key} gave wrong bytes");
    Ok(Some(value))
}

async fn write(
    core: Rc<Core>,
    key: usize,
    consistency: Consistency,
    value: Option<Value>,
    only_if: Option<Option<Value>>,
) -> Result<()> {
    let target = target(&core, key, consistency).await?;
    let conditions = Conditions {
        if_match: only_if.flatten().map(|old| ETagMatch::OneOf(vec![etag(old).to_string()])),
        if_none_match: (only_if == Some(None)).then_some(ETagMatch::Any),
        ..Conditions::default()
    };
    let Some(value) = value else { return core.grid.delete_object(&target, None, conditions, false).await.map(drop) };
    let cipher = core.grid.new_cipher(&target, Encrypt::ByDefault)?;
    let mut writer = core.grid.writer(&target, cipher.as_ref(), &Attributes::default(), None);
    writer.write(body(value)).await?;
    let new = NewObject { etag: etag(value), conditions, ..NewObject::default() };
    core.grid.put_object(&target, writer.finish().await?, new).await.map(drop)
}

pub struct Clients {
    cluster: Rc<SimCluster>,
    consistency: Consistency,
    history: History,
    last_value: Cell<Value>,
    /// What some client last saw of each key, to make conditions from.
    seen: RefCell<[Option<Value>; KEYS]>,
    is_stopping: Cell<bool>,
    tasks: RefCell<Vec<Task<()>>>,
}

impl Clients {
    pub async fn start(
        cluster: &Rc<SimCluster>,
        consistency: Consistency,
        count: usize,
        longest_pause: Duration,
    ) -> Rc<Self> {
        let create = async |core: Rc<Core>| {
            let tenant = core.catalog.last_known().tenants().next().unwrap().id;
            core.catalog.change(Change::CreateBucket(NewBucket::private(BUCKET, tenant))).await.unwrap();
        };
        cluster.node(0).run(create).await;
        let clients = Rc::new(Self {
            cluster: cluster.clone(),
            consistency,
            history: History::default(),
            last_value: Cell::new(0),
            seen: RefCell::default(),
            is_stopping: Cell::new(false),
            tasks: RefCell::default(),
        });
        clients.tasks.replace((0..count).map(|_| io::spawn(clients.clone().work(longest_pause))).collect());
        // So that every run has something to lose.
        while clients.history.acknowledged_writes() < 5 {
            assert!(clients.last_value.get() < 200, "a healthy cluster takes no writes");
            io::sleep(longest_pause).await;
        }
        clients
    }

    async fn work(self: Rc<Self>, longest_pause: Duration) {
        while !self.is_stopping.get() {
            // Half of the steps race for two keys.
            let key = random_below(pick(&[2, KEYS as u64])) as usize;
            let (value, seen) = (Some(self.last_value.replace(self.last_value.get() + 1)), self.seen.borrow()[key]);
            match random_below(10) {
                0..=2 => _ = self.read(key).await,
                3..=5 => _ = self.write(key, value, None).await,
                6..=7 => _ = self.write(key, value, Some(seen)).await,
                8 => _ = self.write(key, None, seen.map(Some)).await,
                _ => _ = self.write(key, None, None).await,
            }
            io::sleep(longest_pause.mul_f64(random_below(100) as f64 / 100.0)).await;
        }
    }

    /// `None` if no node is up, or the one that was asked died.
    async fn read(&self, key: usize) -> Option<Result<Option<Value>>> {
        let nodes = Some(self.cluster.serving()).filter(|nodes| !nodes.is_empty())?;
        let (began, consistency) = (self.history.tick(), self.consistency);
        let outcome = pick(&nodes).try_run(async move |core| read(core, key, consistency).await).await?;
        if let Ok(value) = outcome {
            self.seen.borrow_mut()[key] = value;
            self.history.record(key, began, Step::Read(value));
        }
        Some(outcome)
    }

    /// A write that is said to have failed for sure is left out of the history, so that any trace of it is caught.
    async fn write(&self, key: usize, value: Option<Value>, only_if: Option<Option<Value>>) -> Option<bool> {
        let nodes = Some(self.cluster.serving()).filter(|nodes| !nodes.is_empty())?;
        let (began, consistency) = (self.history.tick(), self.consistency);
        let applied =
            match pick(&nodes).try_run(async move |core| write(core, key, consistency, value, only_if).await).await {
                Some(Ok(())) => Some(true),
                Some(Err(GridError::Refused(Refusal::PreconditionFailed | Refusal::NoSuchKey))) => Some(false),
                Some(Err(error)) if !error.is_outcome_unknown() => return None,
                Some(Err(_)) | None => None,
            };
        if applied == Some(true) {
            self.seen.borrow_mut()[key] = value;
        }
        self.history.record(key, began, Step::Write { value, only_if, applied });
        applied
    }

    /// Stops the clients, reads every key, and checks the history. Gives what the keys hold.
    pub async fn check(&self) -> Vec<Value> {
        self.is_stopping.set(true);
        futures::future::join_all(self.tasks.take()).await;
        self.cluster.wait_healthy().await;
        let mut values = Vec::new();
        for key in 0..KEYS {
            values.extend(self.read_surely(key).await);
        }
        self.history.check(KEYS);
        values
    }

    async fn read_surely(&self, key: usize) -> Option<Value> {
        let mut last = None;
        for _ in 0..10 {
            match self.read(key).await {
                Some(Ok(value)) => return value,
                failure => last = failure,
            }
            io::sleep(SECOND).await;
        }
        panic!("key {key} cannot be read from a healthy cluster: {last:?}");
    }

    /// As `check`, and then the disks must hold full protection for what is left, and not a shard more.
    pub async fn finish(&self) {
        let values = self.check().await;
        // 2+1 for a stripe, and two copies for what is small.
        let wanted: u64 = values.iter().map(|value| [2, 2, 3, 5][*value as usize % SIZES.len()]).sum();
        let began = io::now();
        loop {
            let status = self.cluster.serving()[0].run(async |core| core.status().await).await;
            let shards: u64 = status.disks.iter().map(|disk| disk.shards).sum();
            if shards == wanted && status.health == ballast_cluster::Health::Ok {
                return self.check_that_ranges_split(values.len()).await;
            }
            assert!(began.elapsed() < 300 * SECOND, "{shards} shards, where {wanted} are wanted: {status:#?}");
            io::sleep(3 * SECOND).await;
        }
    }

    /// A run that ends with few keys may never have had enough.
    async fn check_that_ranges_split(&self, keys: usize) {
        let began = io::now();
        let count = async |core: Rc<Core>| core.meta.ranges().await.map_or(0, |ranges| ranges.len());
        while keys >= KEYS / 2 && self.cluster.serving()[0].run(count).await <= 2 {
            assert!(began.elapsed() < 60 * SECOND, "{keys} keys, and no range has split");
            io::sleep(SECOND).await;
        }
    }
}
