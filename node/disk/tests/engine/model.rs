//! What a disk must hold, given what its clients were told, and the clients that keep it up to date.

use crate::rig::{Rig, contents, id, owner, read_whole, shard};
use ballast_disk::{Disk, DiskError, Hint, Priority};
use ballast_io::{self as io, Task, random_below};
use ballast_types::ShardId;
use futures::future::join_all;
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    time::Duration,
};

#[derive(Clone, Copy)]
pub struct Known {
    pub len: u32,
    pub hint: Option<Hint>,
    /// False while a put or delete has not been answered.
    pub is_certain: bool,
}

/// A shard that is not in `shards` was never put, or was refused, or has been deleted.
#[derive(Default)]
pub struct Model {
    pub shards: RefCell<BTreeMap<ShardId, Known>>,
    pub bytes_put: Cell<u64>,
    pub refusals: Cell<u64>,
    /// Whether clients accept errors that a faulty device explains.
    pub expects_faults: Cell<bool>,
    serial: Cell<u64>,
}

impl Model {
    /// Starts clients on the disk's machine. They keep it nearly full, so that compaction runs all the time.
    pub fn start_clients(self: &Rc<Self>, rig: Rig, disk: &Disk) -> Vec<Task<()>> {
        let start = |_| rig.machine.spawn(self.clone().client(disk.clone(), io::random()));
        (0..2 + random_below(8)).map(start).collect()
    }

    async fn client(self: Rc<Self>, disk: Disk, writer: u64) {
        while disk.usage().failed.is_none() {
            let usage = disk.usage();
            let puts_in_ten = if usage.used_bytes < usage.capacity_bytes / 10 * 9 { 7 } else { 4 };
            match random_below(10) {
                roll if roll < puts_in_ten => _ = self.put(&disk, writer, random_len(&disk)).await,
                8.. => self.read_some(&disk).await,
                _ => self.delete(&disk, (0..=random_below(2)).filter_map(|_| self.pick()).collect()).await,
            }
            io::sleep(Duration::from_micros(random_below(500))).await;
        }
    }

    fn pick(&self) -> Option<ShardId> {
        let shards = self.shards.borrow();
        let chosen = shards.iter().nth(random_below(shards.len() as u64) as usize);
        chosen.filter(|(_, known)| known.is_certain).map(|(id, _)| *id)
    }

    fn excuse(&self, error: &DiskError) {
        let is_fault = matches!(error, DiskError::Failed(_) | DiskError::Unreadable(_) | DiskError::Corrupt);
        assert!(is_fault && self.expects_faults.get(), "unexpected error: {error}");
    }

    /// Returns false if the disk was full.
    pub async fn put(&self, disk: &Disk, writer: u64, len: u32) -> bool {
        let id = id(writer, self.serial.replace(self.serial.get() + 1));
        self.shards.borrow_mut().insert(id, Known { len, hint: None, is_certain: false });
        let priority = if random_below(5) == 0 { Priority::Background } else { Priority::Client };
        match disk.put(shard(id, len), priority).await {
            Ok(hint) => {
                self.shards.borrow_mut().insert(id, Known { len, hint: Some(hint), is_certain: true });
                self.bytes_put.set(self.bytes_put.get() + u64::from(len));
            }
            Err(DiskError::Full) => {
                self.shards.borrow_mut().remove(&id);
                self.refusals.set(self.refusals.get() + 1);
                return false;
            }
            Err(error) => self.excuse(&error),
        }
        true
    }

    pub async fn delete(&self, disk: &Disk, ids: Vec<ShardId>) {
        for id in &ids {
            self.shards.borrow_mut().entry(*id).and_modify(|known| known.is_certain = false);
        }
        match disk.delete(ids.clone()).await {
            Ok(()) => ids.iter().for_each(|id| _ = self.shards.borrow_mut().remove(id)),
            Err(error) => self.excuse(&error),
        }
    }

    async fn read_some(&self, disk: &Disk) {
        let Some(id) = self.pick() else { return };
        let Known { len, hint, .. } = self.shards.borrow()[&id];
        let start = random_below(u64::from(len) + 1) as u32;
        let end = start + random_below(u64::from(len - start) + 1) as u32;
        match disk.read(id, hint.filter(|_| random_below(2) == 0), start..end).await {
            Ok(parts) => {
                assert!(parts.concat() == contents(id, len)[start as usize..end as usize], "wrong bytes of {id}")
            }
            Err(DiskError::Missing) => {
                assert!(self.shards.borrow().get(&id).is_none_or(|known| !known.is_certain), "{id} went missing");
            }
            Err(error) => self.excuse(&error),
        }
    }

    /// Compares a quiet disk with the model, and settles what was uncertain. Returns the shards that are corrupt.
    pub async fn compare(&self, disk: &Disk) -> Result<Vec<ShardId>, String> {
        let mut listed = BTreeMap::new();
        while let page = disk.list(listed.keys().next_back().copied(), 50).await.map_err(|error| error.to_string())?
            && !page.is_empty()
        {
            listed.extend(page.into_iter().map(|stored| (stored.id, stored)));
        }
        self.shards
            .borrow_mut()
            .retain(|id, known| std::mem::replace(&mut known.is_certain, true) || listed.contains_key(id));
        let shards = self.shards.borrow().clone();
        if let Some(id) = listed.keys().find(|id| !shards.contains_key(id)) {
            return Err(format!("{id} was revived"));
        }
        let reads = shards
            .iter()
            .map(|(id, known)| read_whole(disk, *id, known.hint.filter(|_| random_below(2) == 0), known.len));
        let mut corrupt = Vec::new();
        for ((id, known), outcome) in shards.iter().zip(join_all(reads).await) {
            let stored = listed.get(id).ok_or(format!("{id} was lost"))?;
            assert!(
                stored.len == known.len && (stored.damaged || stored.owner == owner(*id)),
                "{id} is listed wrongly"
            );
            match outcome {
                Ok(()) => {}
                Err(DiskError::Corrupt) => corrupt.push(*id),
                Err(error) => return Err(format!("{id} cannot be read: {error}")),
            }
        }
        assert_eq!(disk.usage().shards, shards.len() as u64);
        Ok(corrupt)
    }

    pub async fn assert_matches(&self, disk: &Disk) {
        assert_eq!(self.compare(disk).await, Ok(Vec::new()));
    }

    pub async fn delete_all(&self, disk: &Disk) {
        let ids = self.shards.borrow().keys().copied().collect();
        self.delete(disk, ids).await;
        assert_eq!((disk.usage().used_bytes, disk.usage().shards), (0, 0), "space has leaked");
    }
}

pub fn random_len(disk: &Disk) -> u32 {
    let piece = u64::from(disk.geometry().piece_bytes);
    let len = match random_below(10) {
        0 => piece * random_below(3),
        1..=3 => random_below(300),
        4..=7 => random_below(piece),
        _ => random_below(piece * 5),
    };
    len as u32
}
