//! Going on without nodes that took a majority with them for good.

use crate::{
    Core,
    MembershipError::{self, NotFound, Refused, Unknown},
    member_nodes,
};
use ballast_catalog::{CatalogError, Change, MemberChange, Snapshot};
use ballast_grid::Row;
use ballast_io::{sleep, timeout};
use ballast_meta::RowSpan;
use ballast_types::NodeId;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, time::Duration};

const SHUT_OUT_PATIENCE: Duration = Duration::from_secs(120);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Recovery {
    pub lost_nodes: Vec<NodeId>,
    pub ranges: Vec<RescuedRange>,
    /// What no surviving node has a replica of. It stays unavailable.
    pub lost_keys: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct RescuedRange {
    pub keys: String,
    /// The node whose replica becomes the truth.
    pub survivor: NodeId,
    /// Whether the lost nodes could have acknowledged a write by themselves.
    pub may_lose_writes: bool,
    /// The survivor holds the writes up to this time, at least.
    pub safe_until: Option<String>,
}

impl Core {
    /// Says what [`recover`](Self::recover) would do, and changes nothing.
    pub async fn plan_recovery(&self, nodes: &[NodeId], sites: &[String]) -> Result<Recovery, MembershipError> {
        let lost = self.name_lost(nodes, sites)?;
        let plan = self.meta.plan_recovery(&lost).await.map_err(|error| Refused(error.to_string()))?;
        Ok(describe(&self.catalog.last_known(), lost, plan))
    }

    /// Gives each range a majority among the other nodes, and shuts the lost ones out. Their disks drain: whatever the
    /// others can rebuild is rebuilt, and the rest waits for those disks. If it fails part of the way, run it again.
    pub async fn recover(&self, nodes: &[NodeId]) -> Result<Recovery, MembershipError> {
        let lost = self.name_lost(nodes, &[])?;
        let done = self.meta.recover(&lost).await.map_err(|error| Refused(error.to_string()))?;
        tracing::warn!(?lost, ranges = done.ranges.len(), "recovered metadata ranges that had no majority");
        let unfinished =
            |_| Unknown("the ranges are recovered, but the lost nodes are not shut out: run this again".into());
        timeout(SHUT_OUT_PATIENCE, futures::future::try_join_all(lost.iter().map(|node| self.shut_out(*node))))
            .await
            .map_err(unfinished)??;
        Ok(describe(&self.catalog.last_known(), lost, done))
    }

    /// The system range may take a moment to find its feet.
    async fn shut_out(&self, node: NodeId) -> Result<(), MembershipError> {
        while self.catalog.last_known().node(node).is_some_and(|node| !node.shut_out) {
            match self.catalog.change(Change::Member(MemberChange::ShutOut(node))).await {
                Err(error @ CatalogError::Refused(_)) => return Err(error.into()),
                _ => sleep(RETRY_PAUSE).await,
            }
        }
        Ok(())
    }

    fn name_lost(&self, nodes: &[NodeId], sites: &[String]) -> Result<Vec<NodeId>, MembershipError> {
        let (snapshot, members) = (self.catalog.last_known(), self.peers.mesh().members());
        let is_known =
            |id: &NodeId| members.nodes.contains_key(id) || member_nodes(&snapshot).any(|node| node.id == *id);
        if let Some(unknown) = nodes.iter().find(|id| !is_known(id)) {
            return Err(NotFound(format!("node {unknown}")));
        }
        let mut lost: BTreeSet<_> = nodes.iter().copied().collect();
        for site in sites {
            let mut there = member_nodes(&snapshot).filter(|node| node.site == *site).peekable();
            there.peek().ok_or_else(|| NotFound(format!("site {site:?}")))?;
            lost.extend(there.map(|node| node.id));
        }
        Ok(lost.into_iter().collect())
    }
}

fn describe(snapshot: &Snapshot, lost_nodes: Vec<NodeId>, recovery: ballast_meta::Recovery) -> Recovery {
    let rescued = |range: ballast_meta::RecoveredRange| RescuedRange {
        keys: keys_in(snapshot, &range.range.span),
        survivor: range.survivor,
        may_lose_writes: range.may_lose_writes,
        safe_until: range.last_write.map(|time| time.to_string()),
    };
    let lost_keys = recovery.lost_rows.iter().map(|span| keys_in(snapshot, span)).collect();
    Recovery { lost_nodes, ranges: recovery.ranges.into_iter().map(rescued).collect(), lost_keys }
}

fn keys_in(snapshot: &Snapshot, span: &RowSpan) -> String {
    if span.is_system() {
        return "tenants, access keys, buckets and members".into();
    }
    let name = |row: &[u8]| {
        let row = Row::from(row);
        let bucket = row.bucket()?;
        let bucket = snapshot.bucket_by_id(bucket).map_or_else(|| format!("(bucket {bucket})"), |it| it.name.clone());
        Some(format!("{bucket}/{}", row.key()))
    };
    match (name(&span.start), span.end.as_deref().and_then(name)) {
        (None, None) => "all objects".into(),
        (None, Some(end)) => format!("objects before {end}"),
        (Some(start), None) => format!("objects from {start}"),
        (Some(start), Some(end)) => format!("objects from {start}, before {end}"),
    }
}
