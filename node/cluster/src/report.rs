//! What each node says of itself, and the call that fetches it.

use crate::{Core, feeds::topology_of, mirror::Mirror};
use ballast_meta::{ReplicaStatus, Role};
use ballast_peer::{Liveness, Message, Service};
use ballast_types::{DiskId, Format, FormatLevel, NodeId};
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, rc::Rc, time::Duration};

const REPORT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LocalDisk {
    pub id: DiskId,
    pub path: String,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub shards: u64,
    pub failure: Option<String>,
}

/// What one node says of itself.
#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub release: String,
    pub format_level: FormatLevel,
    pub mirror: Option<Mirror>,
    pub ready: bool,
    pub disks: Vec<LocalDisk>,
    pub unused_devices: Vec<String>,
    pub out_of_reach: Vec<NodeId>,
    /// The disks that its next write could use.
    pub disks_in_sight: Vec<DiskId>,
    /// The nodes that its ranges plan with, or none while a change has yet to reach them.
    pub nodes_in_sight: Vec<NodeId>,
    pub repair_backlog: u64,
    pub ranges: RangeCounts,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RangeCounts {
    pub held: u64,
    pub led: u64,
    /// Led here, and short of a voter or being moved.
    pub unsettled: u64,
    pub leaderless: u64,
    /// Kept by no other node.
    pub alone: u64,
    /// Why replicas have stopped for good.
    pub failures: Vec<String>,
}

impl RangeCounts {
    fn of(status: &ballast_meta::Status, node: NodeId) -> Self {
        let count =
            |chosen: &dyn Fn(&ReplicaStatus) -> bool| status.replicas.iter().filter(|it| chosen(it)).count() as u64;
        Self {
            held: count(&|_| true),
            led: count(&|replica| replica.leader == Some(node)),
            unsettled: count(&|replica| replica.leader == Some(node) && !replica.is_settled),
            alone: count(&|replica| {
                replica.range.replicas.iter().all(|(holder, role)| *holder == node || *role == Role::Learner)
            }),
            leaderless: count(&|replica| replica.leader.is_none() && replica.failure.is_none()),
            failures: status.replicas.iter().filter_map(|replica| replica.failure.clone()).take(3).collect(),
        }
    }
}

#[derive(Serialize, Deserialize)]
enum Call {
    Report,
}

impl Format for Report {
    const NAME: &'static str = "a node's report";
}

impl Format for Call {
    const NAME: &'static str = "a request for a node's report";
}

impl Core {
    pub(crate) fn serve_status(self: &Rc<Self>) {
        let core = self.clone();
        self.peers.serve(Service::Cluster, move |_, request| {
            let core = core.clone();
            Box::pin(async move {
                match Call::decode(&request.head) {
                    Ok(Call::Report) => Message::new(core.report().await.encode()),
                    Err(_) => Message::default(),
                }
            })
        });
    }

    async fn report(&self) -> Report {
        let (view, topology) = (self.peers.view(), self.meta.topology());
        let is_current = *topology == topology_of(&self.catalog.last_known(), &view);
        Report {
            release: env!("CARGO_PKG_VERSION").into(),
            format_level: self.node.tuning.format_level,
            mirror: if let Some(watch) = &self.node.mirror { watch.look().await } else { None },
            ready: self.node.ready.is_initialized() && self.catalog.has_lease(),
            disks: self.node.bays.disks(),
            unused_devices: self.node.bays.unused(),
            out_of_reach: view
                .nodes
                .iter()
                .filter(|(_, node)| node.liveness != Liveness::Up)
                .map(|(id, _)| *id)
                .collect(),
            disks_in_sight: self.grid.inventory().disks().filter(|disk| disk.is_up).map(|disk| disk.id).collect(),
            nodes_in_sight: topology.members.iter().filter(|_| is_current).map(|member| member.id).collect(),
            repair_backlog: self.node.repair_backlog().await,
            ranges: RangeCounts::of(&self.meta.status().await, self.node.id()),
        }
    }

    /// From every node that is up and answers in time.
    pub(crate) async fn gather_reports(&self) -> BTreeMap<NodeId, Report> {
        let view = self.peers.view();
        let ask = async |node: NodeId| {
            let reply =
                self.peers.call(node, Service::Cluster, Message::new(Call::Report.encode()), REPORT_TIMEOUT).await;
            Some((node, Report::decode(&reply.ok()?.head).ok()?))
        };
        let reports = join_all(view.nodes.keys().copied().filter(|node| view.is_up(*node)).map(ask)).await;
        reports.into_iter().flatten().collect()
    }
}
