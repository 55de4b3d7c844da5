//! Draining and removing disks and nodes, and refusing what would lose data or a majority.
//!
//! A drain moves everything off, and ends in the removal by itself. A removal is at once, and so is only for what is
//! already out of reach: repair then rebuilds its shards from the others.

use crate::{
    Condition, Core, DiskStatus,
    MembershipError::{self, NotFound, Refused, Unknown},
    NodeStatus, Status, member_disks, member_nodes,
};
use ballast_catalog::{Change, Consistency, MemberChange, MemberState, Protection, Snapshot};
use ballast_grid::Census;
use ballast_io::{now, sleep};
use ballast_types::{DiskId, NodeId};
use std::time::Duration;

const DRAIN_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A check may scan all the metadata, so it is followed by a rest this many times its length.
const REST_FACTOR: u32 = 10;

/// What a removal does about objects that could not be read afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataLoss {
    Refuse,
    Accept,
}

type Result<T = ()> = std::result::Result<T, MembershipError>;

impl Core {
    pub async fn drain_disk(&self, id: DiskId) -> Result {
        let (snapshot, status) = self.standing().await?;
        status.disk(id)?;
        check_room(&snapshot, &status, |disk| disk.id == id)?;
        self.change(MemberChange::SetDiskState(id, MemberState::Draining)).await
    }

    pub async fn drain_node(&self, id: NodeId) -> Result {
        let (snapshot, status) = self.standing().await?;
        check_voters(&snapshot, &status, status.member(id)?)?;
        check_room(&snapshot, &status, |disk| disk.node == id)?;
        self.change(MemberChange::SetNodeState(id, MemberState::Draining)).await
    }

    /// Calls a drain off.
    pub async fn resume_disk(&self, id: DiskId) -> Result {
        self.change(MemberChange::SetDiskState(id, MemberState::Active)).await
    }

    /// Calls a drain off, for the node and those of its disks that are not lost.
    pub async fn resume_node(&self, id: NodeId) -> Result {
        self.change(MemberChange::SetNodeState(id, MemberState::Active)).await?;
        let is_sound = |disk: &&DiskStatus| !matches!(disk.state, Condition::Missing | Condition::Failed);
        for disk in self.status().await.disks.iter().filter(|disk| disk.node == id).filter(is_sound) {
            self.resume_disk(disk.id).await?;
        }
        Ok(())
    }

    pub async fn remove_disk(&self, id: DiskId, loss: DataLoss) -> Result {
        let (_, status) = self.standing().await?;
        if status.disk(id)?.state == Condition::Up {
            return Err(Refused(format!(
                "disk {id} is up and in use: `ballast admin disk drain {id}` removes it safely"
            )));
        }
        self.check_readable_without(&[id], loss).await?;
        self.change(MemberChange::SetDiskState(id, MemberState::Removed)).await
    }

    pub async fn remove_node(&self, id: NodeId, loss: DataLoss) -> Result {
        let (_, status) = self.standing().await?;
        if status.member(id)?.state != Condition::Down {
            return Err(Refused(format!(
                "node {id} is up and in use: `ballast admin node drain {id}` removes it safely"
            )));
        }
        self.check_majority_without(id).await?;
        let disks: Vec<_> = status.disks.iter().filter(|disk| disk.node == id).map(|disk| disk.id).collect();
        self.check_readable_without(&disks, loss).await?;
        self.change(MemberChange::SetNodeState(id, MemberState::Removed)).await
    }

    pub(crate) async fn check_rebuild(&self, id: NodeId) -> Result {
        if self.standing().await?.1.member(id)?.state != Condition::Down {
            return Err(Refused(format!("node {id} is up, so it cannot be rebuilt: stop it first")));
        }
        self.check_majority_without(id).await
    }

    /// Removes each draining disk and node once nothing depends on it. Only the first node that is up does the work.
    pub(crate) async fn finish_drains(&self) {
        loop {
            let (snapshot, view, started) = (self.catalog.last_known(), self.peers.view(), now());
            let states =
                member_nodes(&snapshot).map(|node| node.state).chain(member_disks(&snapshot).map(|disk| disk.state));
            if !states.into_iter().any(|state| state == MemberState::Draining) {
                self.catalog.changed_since(snapshot.revision()).await;
                continue;
            }
            let first = member_nodes(&snapshot).find(|node| node.state == MemberState::Active && view.is_up(node.id));
            if first.is_some_and(|node| node.id == self.node.id())
                && let Err(error) = self.retire_what_is_empty().await
            {
                tracing::debug!(%error, "cannot finish a drain yet");
            }
            sleep(DRAIN_CHECK_INTERVAL.max(started.elapsed().min(Duration::from_secs(60)) * REST_FACTOR)).await;
        }
    }

    async fn retire_what_is_empty(&self) -> Result {
        let (snapshot, status) = self.standing().await?;
        // A shard that no record names yet may belong to an upload that is about to commit.
        let holds_none = |id| status.disk(id).is_ok_and(|disk| disk.state != Condition::Up || disk.shards == 0);
        let draining = member_disks(&snapshot).filter(|disk| disk.state == MemberState::Draining);
        let candidates: Vec<_> = draining.filter(|disk| holds_none(disk.id)).collect();
        if !candidates.is_empty() {
            let census = self.census(&candidates.iter().map(|disk| disk.id).collect::<Vec<_>>()).await?;
            for disk in candidates.iter().filter(|disk| census.shards_on(disk.id) == 0) {
                self.change(MemberChange::RetireDisk { id: disk.id, draining_since: disk.state_since }).await?;
                tracing::info!("disk {} is drained, and has been removed", disk.id);
            }
        }
        let snapshot = self.catalog.current().await?;
        for node in member_nodes(&snapshot).filter(|node| node.state == MemberState::Draining) {
            if !member_disks(&snapshot).any(|disk| disk.node == node.id) && self.holds_no_replica(node.id).await? {
                self.change(MemberChange::RetireNode(node.id)).await?;
                tracing::info!("node {} is drained, and has been removed", node.id);
            }
        }
        Ok(())
    }

    async fn census(&self, disks: &[DiskId]) -> Result<Census> {
        self.grid.census(disks).await.map_err(|error| Unknown(error.to_string()))
    }

    async fn check_readable_without(&self, disks: &[DiskId], loss: DataLoss) -> Result {
        if loss == DataLoss::Accept {
            return Ok(());
        }
        match self.census(disks).await? {
            Census { unreadable: 0, .. } => Ok(()),
            Census { unreadable, example, .. } => Err(Refused(format!(
                "{unreadable} objects could not be read without it, such as {}: bring it or another lost disk back, or \
                 pass --accept-data-loss",
                example.unwrap_or_default()
            ))),
        }
    }

    async fn check_majority_without(&self, id: NodeId) -> Result {
        match self.meta.removal_check(id).await.map_err(|error| Unknown(error.to_string()))?.len() {
            0 => Ok(()),
            count => Err(Refused(format!(
                "{count} metadata ranges have no majority without node {id}: bring nodes back, or see `ballast admin recover`"
            ))),
        }
    }

    async fn holds_no_replica(&self, id: NodeId) -> Result<bool> {
        let ranges = self.meta.ranges().await.map_err(|error| Unknown(error.to_string()))?;
        Ok(ranges.iter().flat_map(|range| &range.replicas).all(|(node, _)| *node != id))
    }

    async fn standing(&self) -> Result<(std::sync::Arc<Snapshot>, Status)> {
        Ok((self.catalog.current().await?, self.status().await))
    }

    async fn change(&self, change: MemberChange) -> Result {
        Ok(self.catalog.change(Change::Member(change)).await.map(drop)?)
    }
}

/// Whether the nodes that stay can hold the metadata that `leaving` gives up.
fn check_voters(snapshot: &Snapshot, status: &Status, leaving: &NodeStatus) -> Result {
    let staying: Vec<_> = status.nodes.iter().filter(|node| node.id != leaving.id && !node.draining).collect();
    let up = staying.iter().filter(|node| node.state == Condition::Up).count();
    if up * 2 <= staying.len() {
        return Err(Refused(format!(
            "{up} of the {} nodes that would stay are up, which is no majority: add a node, or bring one back",
            staying.len()
        )));
    }
    let votes_there = |bucket: &&std::sync::Arc<ballast_catalog::Bucket>| {
        bucket.consistency == Consistency::StrongSite && bucket.home_site == leaving.site
    };
    match snapshot.buckets().find(votes_there).filter(|_| staying.iter().all(|node| node.site != leaving.site)) {
        Some(bucket) => Err(Refused(format!(
            "node {} is the last of site {}, where the strong-site bucket {} votes: change the bucket's consistency first",
            leaving.id, leaving.site, bucket.name
        ))),
        None => Ok(()),
    }
}

/// Whether the disks that stay can hold the data, protected as the cluster asks.
fn check_room(snapshot: &Snapshot, status: &Status, is_leaving: impl Fn(&DiskStatus) -> bool) -> Result {
    let (leaving, others): (Vec<_>, Vec<_>) = status.disks.iter().partition(|disk| disk.draining || is_leaving(disk));
    let staying: Vec<_> = others.into_iter().filter(|disk| disk.state == Condition::Up).collect();
    let protection = snapshot.settings().protection;
    let width = match protection {
        Protection::Auto => 1,
        Protection::Copies(count) => usize::from(count),
        Protection::Stripe { data, parity } => usize::from(data) + usize::from(parity),
    };
    if staying.len() < width {
        return Err(Refused(format!(
            "{} disks would stay up, and protection {protection} needs {width}: add a disk first",
            staying.len()
        )));
    }
    let to_move: u128 = leaving.iter().map(|disk| u128::from(disk.used_bytes)).sum();
    let free: u128 = staying.iter().map(|disk| u128::from(disk.capacity_bytes.saturating_sub(disk.used_bytes))).sum();
    if to_move > free {
        let (to_move, free) = (to_move >> 20, free >> 20);
        return Err(Refused(format!(
            "{to_move} MiB must move, and the other disks have {free} MiB free: add a disk first"
        )));
    }
    Ok(())
}

impl Status {
    fn disk(&self, id: DiskId) -> Result<&DiskStatus> {
        self.disks.iter().find(|disk| disk.id == id).ok_or_else(|| NotFound(format!("disk {id}")))
    }

    fn member(&self, id: NodeId) -> Result<&NodeStatus> {
        self.nodes.iter().find(|node| node.id == id).ok_or_else(|| NotFound(format!("node {id}")))
    }
}
