//! The catalog in a backup, and what a restore changes in it before any node runs on it.

use super::edit::{Edit, RECORDS};
use crate::{
    Catalog, CatalogError, ClusterKey, Disk, Ilm, KeyError, Keyring, MemberState, Node, Refusal, RestoreHold, Snapshot,
    records::{Key, Record},
};
use ballast_meta::{Chunk, LogicError, SYSTEM_ROW, Txn, View};
use ballast_peer::Fingerprint;
use ballast_types::{BucketId, DiskId, Format, NodeId};
use std::{collections::BTreeMap, sync::Arc};

/// Nodes and disks that came after the backup had ids, which must not be given out again.
const MEMBER_ID_LEAP: u32 = 1000;
const BUCKET_ID_LEAP: u64 = 1 << 32;

impl Catalog {
    /// If `chunk` has the wrapping keys: the cluster key that opens them.
    pub async fn key_for(&self, chunk: &Chunk) -> Result<Option<ClusterKey>, CatalogError> {
        let record = chunk.get(RECORDS, SYSTEM_ROW, &Key::SealedKeys().to_suffix());
        let Some(Record::SealedKeys(sealed)) = record.map(|bytes| Record::decode(bytes)).transpose()? else {
            return Ok(None);
        };
        Ok(Some(self.shared.vault.find(sealed.cluster_key).await?.ok_or(Refusal::KeyRotatedMeanwhile)?))
    }
}

impl Snapshot {
    /// Straight from the rows of the system range, with no keyring.
    pub fn of_rows(view: &View) -> Result<Self, LogicError> {
        let mut snapshot = Self::default();
        for entry in view.scan_row(RECORDS, SYSTEM_ROW, &[]) {
            snapshot.put(Record::decode(&entry?.value)?);
        }
        Ok(snapshot)
    }

    pub fn check_cluster_key(&self, key: &ClusterKey) -> Result<(), KeyError> {
        Keyring::open(self.sealed_keys.as_ref().ok_or(KeyError::NotLoaded)?, key.clone()).map(drop)
    }
}

/// One new node that takes the place of all those in a backup.
pub struct Heir {
    pub key: Fingerprint,
    /// The disks that it has, with their sizes. The backup need not know them all.
    pub disks: BTreeMap<DiskId, u64>,
    /// The highest that any shard on them belongs to.
    pub last_bucket: BucketId,
    pub hold: RestoreHold,
}

impl Heir {
    /// Removes every node of `old`, and gives their disks to the heir. Those that it does not have are drained.
    pub fn succeed(self, txn: &mut Txn, old: &Snapshot) -> Result<Arc<Node>, LogicError> {
        let mut edit = Edit::begin(txn)?;
        self.leap(&mut edit);
        let members = || old.nodes().filter(|node| node.state != MemberState::Removed);
        let eldest = members().next().ok_or_else(|| LogicError::new("the catalog has no node"))?;
        let edition = old.nodes().map(|node| node.edition).max().unwrap_or(0) + 1;
        for node in members() {
            edit.put(Node { state: MemberState::Removed, edition, ..Node::clone(node) });
        }
        edit.counters.last_node += 1;
        let (id, key, state) = (NodeId(edit.counters.last_node), self.key, MemberState::Active);
        let heir = edit.put(Node { id, key, state, shut_out: false, edition, ..Node::clone(eldest) });
        if let Some(grade) = old.ilm().grades.get(&eldest.id) {
            let mut ilm = Ilm::clone(old.ilm());
            ilm.grades.insert(id, grade.clone());
            edit.put(ilm);
        }
        self.hand_over_disks(&mut edit, old, id);
        old.absences.keys().for_each(|node| edit.delete(Key::Absence(*node)));
        old.join_tokens.keys().for_each(|digest| edit.delete(Key::JoinToken(*digest)));
        edit.put(self.hold);
        edit.commit();
        Ok(heir)
    }

    fn leap(&self, edit: &mut Edit) {
        let past = |last: u32| last.saturating_add(MEMBER_ID_LEAP / 2).next_multiple_of(MEMBER_ID_LEAP);
        let (time, counters) = (edit.time(), &mut edit.counters);
        counters.last_node = past(counters.last_node);
        counters.last_disk = past(self.disks.keys().fold(counters.last_disk, |last, id| last.max(id.0)));
        // By the clock too, so that two restores of one backup do not count alike.
        let last_bucket = counters.last_bucket.max(self.last_bucket.0).saturating_add(BUCKET_ID_LEAP);
        counters.last_bucket = last_bucket.max(time.as_millis());
    }

    fn hand_over_disks(&self, edit: &mut Edit, old: &Snapshot, node: NodeId) {
        let state_since = edit.revision();
        for disk in old.disks().filter(|disk| disk.state != MemberState::Removed) {
            let state = if self.disks.contains_key(&disk.id) { disk.state } else { MemberState::Draining };
            edit.put(Disk { node, state, state_since, ..Disk::clone(disk) });
        }
        for (&id, &capacity_bytes) in self.disks.iter().filter(|(id, _)| old.disk(**id).is_none()) {
            edit.put(Disk { id, node, capacity_bytes, state: MemberState::Active, state_since });
        }
    }
}
