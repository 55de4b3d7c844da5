//! One core's grid, and what it is made of.

use crate::{
    Activity, Inventory, Row, SegmentAddress,
    api::quota::Allowances,
    background,
    data::{hedge::ReadHealth, shards::Shards, stripe::Codes},
    ilm::{layouts::Pools, throttle::Throttle},
    logic::garbage::Abandon,
    remotes::CloudStores,
    upkeep::{self, Upkeep},
};
use ballast_catalog::{Catalog, Revision};
use ballast_disk::Disk;
use ballast_io::{self as io, Instant, channel, lock::Semaphore};
use ballast_meta::Meta;
use ballast_peer::Peers;
use ballast_remote::MemoryStore;
use ballast_types::{BlobId, DiskId};
use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

/// How long one reading of the disks' states serves.
const INVENTORY_LIFE: Duration = Duration::from_millis(200);
/// Reports beyond this are dropped; the scrub finds them again.
const MAX_DAMAGE_REPORTS: usize = 4096;
/// Those beyond this are left to the search for orphans.
const MAX_ABANDONED_WRITES: usize = 4096;
const MAX_ACCESS_UPDATES: usize = 256;

#[derive(Clone, Debug)]
pub struct Options {
    /// The most plain bytes in a segment. A multiple of `CHUNK_BYTES`, or else far smaller, for simulations.
    pub segment_bytes: usize,
    /// Objects up to this size take copies in place of a stripe.
    pub small_object_bytes: usize,
    /// Each core's memory for uploads, in segments. Uploads that find none left go on in short segments.
    pub write_budget_segments: usize,
    /// Each core's memory for reading ahead, in segments. Downloads that find none left go on in short reads.
    pub read_budget_segments: usize,
    /// How long written shards may stay unknown to the metadata before their space is taken back.
    pub orphan_grace: Duration,
    /// The least time between two searches of a disk for orphans.
    pub orphan_sweep_interval: Duration,
    /// Off for tests that make each pass themselves, by a clock of their own.
    pub scans_ilm: bool,
    /// In a simulation, stands for every cloud pool.
    pub simulated_cloud: Option<MemoryStore>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            segment_bytes: 4 << 20,
            small_object_bytes: 200_000,
            write_budget_segments: 24,
            read_budget_segments: 16,
            orphan_grace: Duration::from_secs(120),
            orphan_sweep_interval: Duration::from_secs(86_400),
            scans_ilm: true,
            simulated_cloud: None,
        }
    }
}

pub struct Grid {
    pub catalog: Rc<Catalog>,
    pub meta: Rc<Meta>,
    pub peers: Rc<Peers>,
    pub(crate) options: Options,
    pub(crate) shards: Rc<Shards>,
    pub(crate) codes: Codes,
    pub(crate) pools: Pools,
    pub(crate) ilm_throttle: Throttle,
    pub(crate) cloud_stores: CloudStores,
    pub(crate) read_health: ReadHealth,
    pub(crate) allowances: Allowances,
    pub(crate) upkeep: Upkeep,
    pub(crate) activity: RefCell<Activity>,
    pub(crate) write_budget: Arc<Semaphore>,
    pub(crate) read_budget: Arc<Semaphore>,
    pub(crate) access_updates: Arc<Semaphore>,
    pub(crate) abandoned: channel::Sender<(Row, Abandon)>,
    damage: (channel::Sender<SegmentAddress>, channel::Receiver<SegmentAddress>),
    inventory: RefCell<Option<(Instant, Revision, Rc<Inventory>)>>,
    last_blob: Cell<BlobId>,
}

impl Grid {
    /// Call on each core. It serves other nodes, and collects and expires in the ranges that this core leads.
    pub fn start(catalog: Rc<Catalog>, meta: Rc<Meta>, peers: Rc<Peers>, options: Options) -> Rc<Self> {
        let mut writer = [0; 8];
        io::fill_random(&mut writer);
        let (abandoned, to_abandon) = channel::bounded(MAX_ABANDONED_WRITES);
        let grid = Rc::new(Self {
            shards: Shards::start(catalog.clone(), peers.clone()),
            codes: Codes::default(),
            pools: Pools::default(),
            ilm_throttle: Throttle::default(),
            cloud_stores: CloudStores::default(),
            read_health: ReadHealth::default(),
            allowances: Allowances::default(),
            upkeep: Upkeep::default(),
            activity: RefCell::default(),
            write_budget: Arc::new(Semaphore::new(options.write_budget_segments)),
            read_budget: Arc::new(Semaphore::new(options.read_budget_segments)),
            access_updates: Arc::new(Semaphore::new(MAX_ACCESS_UPDATES)),
            damage: channel::bounded(MAX_DAMAGE_REPORTS),
            inventory: RefCell::default(),
            last_blob: Cell::new(BlobId { writer: u64::from_le_bytes(writer), serial: 0 }),
            abandoned,
            catalog,
            meta,
            peers,
            options,
        });
        background::start_for_ranges(&grid, to_abandon);
        upkeep::start_for_ranges(&grid);
        grid
    }

    /// Call on one core of each node. It reports the node's disks to the cluster, and sweeps them for orphans.
    pub fn watch_disks(self: &Rc<Self>) {
        background::start_for_disks(self);
        upkeep::start_for_disks(self);
    }

    /// Call on every core, for each of the node's disks.
    pub fn attach_disk(&self, id: DiskId, disk: Disk) {
        self.shards.local.borrow_mut().insert(id, disk);
        self.inventory.take();
    }

    pub fn detach_disk(&self, id: DiskId) {
        self.shards.local.borrow_mut().remove(&id);
        self.inventory.take();
    }

    pub fn local_disks(&self) -> Vec<(DiskId, Disk)> {
        self.shards.local.borrow().iter().map(|(id, disk)| (*id, disk.clone())).collect()
    }

    /// Every disk of the cluster, as of a moment ago.
    pub fn inventory(&self) -> Rc<Inventory> {
        let (mut cached, revision) = (self.inventory.borrow_mut(), self.catalog.last_known().revision());
        cached.take_if(|(made, made_from, _)| made.elapsed() > INVENTORY_LIFE || *made_from != revision);
        cached.get_or_insert_with(|| (io::now(), revision, Rc::new(Inventory::take(self)))).2.clone()
    }

    /// The segments in which this core's reads have met a missing or corrupt shard.
    pub(crate) fn damage_reports(&self) -> channel::Receiver<SegmentAddress> {
        self.damage.1.clone()
    }

    pub(crate) fn report_damage(&self, address: &SegmentAddress) {
        self.activity.borrow_mut().damage_met += 1;
        _ = self.damage.0.try_send(address.clone());
    }

    pub(crate) fn new_blob(&self) -> BlobId {
        self.last_blob.update(|last| BlobId { serial: last.serial + 1, ..last });
        self.last_blob.get()
    }
}
