//! The devices of this node: opening its disks, taking blank ones in, and letting removed ones go.

use crate::{
    Core, MembershipError, Seat,
    node::on_each_core,
    record::Membership,
    report::LocalDisk,
    survey::{Finding, Survey, examine},
};
use ballast_catalog::{Change, MemberChange, MemberState, Outcome, Snapshot};
use ballast_disk::{Disk, Geometry, Identity, Options};
use ballast_io::{CoreHandle, Device, lock};
use ballast_types::DiskId;
use futures::future::join_all;
use std::{
    collections::BTreeMap,
    rc::Rc,
    sync::{Mutex, MutexGuard, PoisonError},
};

pub(crate) struct Bays {
    state: Mutex<State>,
    /// Held while the set of disks changes, so that two new disks cannot replace the same lost one.
    changing: lock::Mutex<()>,
    pub seats: Vec<CoreHandle<Seat>>,
    options: Options,
}

#[derive(Default)]
struct State {
    open: BTreeMap<DiskId, Disk>,
    /// Recognised, and would not open: its name, and why.
    broken: BTreeMap<DiskId, (String, String)>,
    blank: Vec<Device>,
    /// Given to the node and not in use: why, by name.
    unused: BTreeMap<String, String>,
}

impl Bays {
    pub async fn open(survey: Survey, member: &Membership, seats: Vec<CoreHandle<Seat>>, options: Options) -> Self {
        for (id, name) in member.disks.iter().filter(|(id, _)| !survey.members.contains_key(id)) {
            tracing::warn!(last_seen_as = name, "disk {id} is missing; the node starts without it");
        }
        survey.unusable.values().for_each(|cause| tracing::warn!("left alone: {cause}"));
        let state = Mutex::new(State { blank: survey.blank, unused: survey.unusable, ..State::default() });
        let bays = Self { state, changing: lock::Mutex::new(()), seats, options };
        let numbered = survey.members.into_iter().enumerate();
        join_all(numbered.map(|(position, (id, device))| bays.open_disk(position, id, device))).await;
        bays
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The cores take turns to be a disk's writer. A failure is kept for `status`, and returned.
    async fn open_disk(&self, position: usize, id: DiskId, device: Device) -> Result<(), String> {
        let (name, options) = (device.name(), self.options);
        let opened = self.seats[position % self.seats.len()].call(move |_| Disk::open(device, options)).await;
        match opened.map_err(|error| error.to_string()).and_then(|opened| opened.map_err(|error| error.to_string())) {
            Ok(disk) => {
                let mut state = self.state();
                state.broken.remove(&id);
                state.unused.remove(&name);
                state.open.insert(id, disk);
                Ok(())
            }
            Err(cause) => {
                tracing::warn!(cause, "disk {id} has failed; the node goes on without it");
                self.state().broken.insert(id, (name, cause.clone()));
                Err(cause)
            }
        }
    }

    /// Opens a disk in a node that is running.
    async fn bring_in(&self, id: DiskId, device: Device) -> Result<DiskId, MembershipError> {
        let position = self.state().open.len();
        self.open_disk(position, id, device).await.map_err(MembershipError::Refused)?;
        self.tell_cores(id).await;
        Ok(id)
    }

    /// Has each core's grid use the disk if it is open, and let go of it if not.
    async fn tell_cores(&self, id: DiskId) {
        let disk = self.state().open.get(&id).cloned();
        let tell = async move |core: Rc<Core>| match disk {
            Some(disk) => core.grid.attach_disk(id, disk),
            None => core.grid.detach_disk(id),
        };
        on_each_core(&self.seats, tell).await;
    }

    pub fn open_disks(&self) -> BTreeMap<DiskId, Disk> {
        self.state().open.clone()
    }

    pub async fn close(&self) {
        let disks = self.open_disks();
        // A disk that cannot take a checkpoint replays its journal at the next start.
        join_all(disks.values().map(Disk::close)).await;
    }

    pub fn disks(&self) -> Vec<LocalDisk> {
        let state = self.state();
        let open = state.open.iter().map(|(id, disk)| {
            let usage = disk.usage();
            let (capacity_bytes, used_bytes, shards) = (usage.capacity_bytes, usage.used_bytes, usage.shards);
            LocalDisk { id: *id, path: disk.device_name(), capacity_bytes, used_bytes, shards, failure: usage.failed }
        });
        let broken = state.broken.iter().map(|(id, (path, cause))| LocalDisk {
            id: *id,
            path: path.clone(),
            capacity_bytes: 0,
            used_bytes: 0,
            shards: 0,
            failure: Some(cause.clone()),
        });
        open.chain(broken).collect()
    }

    /// Why each device that is not in use is not.
    pub fn unused(&self) -> Vec<String> {
        let state = self.state();
        let blank = state.blank.iter().map(|device| format!("{} is blank, and waits to be taken in", device.name()));
        state.unused.values().cloned().chain(blank).collect()
    }
}

impl Core {
    /// Takes a device into this node while it runs: a blank one, or a disk of this node that was missing. The disk
    /// that it `replaces` is drained and then removed.
    pub async fn add_disk(&self, device: Device, replaces: Option<DiskId>) -> Result<DiskId, MembershipError> {
        let bays = &self.node.bays;
        let _changing = bays.changing.lock().await;
        let snapshot = self.catalog.current().await?;
        let id = match examine(Ok(device), Some(self.node.cluster())).await {
            Finding::Unusable(cause) => return Err(MembershipError::Refused(cause)),
            Finding::Blank(device) => self.take_blank(device, replaces).await?,
            Finding::Member(id, device) => {
                let is_open = bays.state().open.contains_key(&id);
                let objection = self.objection_to(&snapshot, id).or(is_open.then(|| "is open already".into()));
                if let Some(objection) = objection.or(replaces.map(|_| "so it cannot replace another".into())) {
                    return Err(MembershipError::Refused(format!("{} is disk {id}, {objection}", device.name())));
                }
                bays.bring_in(id, device).await?
            }
        };
        self.remember_disks().await;
        Ok(id)
    }

    /// Brings this node's devices into line with the catalog. An error is worth another try.
    pub(crate) async fn tend_disks(&self) -> Result<(), MembershipError> {
        let bays = &self.node.bays;
        let _changing = bays.changing.lock().await;
        let snapshot = self.catalog.current().await?;
        for disk in bays.disks() {
            if let Some(objection) = self.objection_to(&snapshot, disk.id) {
                self.let_go(disk, &objection).await;
            }
        }
        let waiting = bays.state().blank.clone();
        for device in waiting {
            let (name, replaces) = (device.name(), self.lost_disk_for(&device.name()).await?);
            let refusal = match self.take_blank(device, replaces).await {
                Ok(_) => None,
                Err(error @ MembershipError::Refused(_)) => Some(error),
                Err(error @ MembershipError::Catalog(ballast_catalog::CatalogError::Refused(_))) => Some(error),
                Err(error) => return Err(error),
            };
            bays.state().blank.retain(|device| device.name() != name);
            if let Some(error) = refusal {
                tracing::warn!(%error, "{name} was not taken in");
                bays.state().unused.insert(name.clone(), format!("{name} was not taken in: {error}"));
            }
        }
        self.remember_disks().await;
        Ok(())
    }

    /// Why this node may not use a disk of its cluster.
    fn objection_to(&self, snapshot: &Snapshot, id: DiskId) -> Option<String> {
        match snapshot.disk(id).filter(|disk| disk.state != MemberState::Removed) {
            Some(disk) if disk.node == self.node.id() => None,
            Some(disk) => Some(format!("which belongs to node {}: put it back there", disk.node)),
            None => Some("which has been removed: take it out, or erase it with `ballast disk format --force`".into()),
        }
    }

    async fn let_go(&self, LocalDisk { id, path, .. }: LocalDisk, objection: &str) {
        let bays = &self.node.bays;
        let cause = format!("{path} is disk {id}, {objection}");
        tracing::info!("not in use: {cause}");
        let open = {
            let mut state = bays.state();
            state.unused.insert(path, cause);
            state.broken.remove(&id);
            state.open.remove(&id)
        };
        bays.tell_cores(id).await;
        if let Some(disk) = open {
            // It is no longer ours to keep whole.
            _ = disk.close().await;
        }
    }

    /// The disk that a blank device stands in for: the lost one that had its name, or else any lost one.
    async fn lost_disk_for(&self, name: &str) -> Result<Option<DiskId>, MembershipError> {
        let (snapshot, known) = (self.catalog.current().await?, self.node.record.get().await.disks);
        let state = self.node.bays.state();
        let own = snapshot.disks().filter(|disk| disk.node == self.node.id() && disk.state == MemberState::Active);
        let lost = own.map(|disk| disk.id).filter(|id| !state.open.contains_key(id));
        Ok(lost.min_by_key(|id| known.get(id).is_none_or(|last| last != name)))
    }

    /// A crash between the two steps leaves an empty disk that is lost and a blank device, which then replaces it.
    async fn take_blank(&self, device: Device, replaces: Option<DiskId>) -> Result<DiskId, MembershipError> {
        let (node, capacity_bytes) = (self.node.id(), device.size_bytes());
        let catalog = self.catalog.current().await?;
        let was_active = replaces.filter(|old| catalog.disk(*old).is_some_and(|old| old.state == MemberState::Active));
        let change = Change::Member(MemberChange::AddDisk { node, capacity_bytes, replaces });
        let Outcome::Disk(record) = self.catalog.change(change).await? else {
            return Err(MembershipError::Unknown("the catalog did not name the new disk".into()));
        };
        let identity = Identity { cluster: self.node.cluster(), disk: record.id };
        if let Err(error) = ballast_disk::format(&device, identity, Geometry::for_size(capacity_bytes)).await {
            if let Some(old) = was_active {
                self.catalog.change(Change::Member(MemberChange::SetDiskState(old, MemberState::Active))).await?;
            }
            self.catalog.change(Change::Member(MemberChange::SetDiskState(record.id, MemberState::Removed))).await?;
            return Err(MembershipError::Refused(error.to_string()));
        }
        match replaces {
            Some(old) => tracing::info!("{} is now disk {}, and replaces disk {old}", device.name(), record.id),
            None => tracing::info!("{} is now disk {}", device.name(), record.id),
        }
        self.node.bays.bring_in(record.id, device).await
    }

    async fn remember_disks(&self) {
        let (snapshot, present) = (self.catalog.last_known(), self.node.bays.disks());
        let update = self.node.record.update(|member| {
            member.disks.extend(present.into_iter().map(|disk| (disk.id, disk.path)));
            member.past_names.extend(member.disks.values().cloned());
            member.disks.retain(|id, _| self.objection_to(&snapshot, *id).is_none());
        });
        if let Err(error) = update.await {
            self.node.fail(error.into());
        }
    }
}
