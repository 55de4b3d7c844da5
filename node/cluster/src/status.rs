//! The state of the whole cluster, judged afresh from the reports of the nodes that answer.

use crate::{Core, member_disks, member_nodes, mirror, report::Report};
use ballast_catalog::{MemberState, Protection, RestoreHold, Snapshot};
use ballast_grid::Scheme;
use ballast_meta::{RangeInfo, Role};
use ballast_types::{DiskId, FormatLevel, NodeId};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::SocketAddr};

const MAX_CLOCK_OFFSET_MILLIS: u64 = 2_000;
const NEARLY_FULL_PERCENT: u128 = 90;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Every node and disk is up, and nothing awaits repair.
    Ok,
    Degraded,
    /// Some requests to this node cannot succeed.
    Unavailable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    Up,
    Starting,
    /// For a disk: its node is down.
    Down,
    Missing,
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Status {
    pub health: Health,
    pub cluster: String,
    /// The node that answered.
    pub node: NodeId,
    /// Whether that node has left the cluster, and so shows only what it last knew.
    pub node_removed: bool,
    pub protection: String,
    pub nodes: Vec<NodeStatus>,
    pub disks: Vec<DiskStatus>,
    pub repair_backlog: u64,
    /// Why the health is not `ok`.
    pub problems: Vec<String>,
    /// Worth a look, whatever the health.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct NodeStatus {
    pub id: NodeId,
    pub site: String,
    pub address: SocketAddr,
    pub state: Condition,
    pub draining: bool,
    pub release: Option<String>,
    /// The newest formats that its release reads.
    pub format_level: Option<FormatLevel>,
    /// Of metadata ranges.
    pub replicas: u64,
    pub ranges_led: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct DiskStatus {
    pub id: DiskId,
    pub node: NodeId,
    pub path: Option<String>,
    pub state: Condition,
    pub draining: bool,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub shards: u64,
}

impl Core {
    /// It answers even when the cluster has no majority, from this node's last copy of the catalog.
    pub async fn status(&self) -> Status {
        let reports = self.gather_reports().await;
        let snapshot = self.catalog.last_known();
        let mut status = Status {
            health: Health::Ok,
            cluster: self.node.cluster().to_string(),
            node: self.node.id(),
            node_removed: self.node.removed.is_initialized(),
            protection: String::new(),
            nodes: Vec::new(),
            disks: Vec::new(),
            repair_backlog: reports.values().fold(0, |sum, report| report.repair_backlog.saturating_add(sum)),
            problems: Vec::new(),
            warnings: Vec::new(),
        };
        self.judge_service(&mut status, &reports).await;
        self.list_nodes(&mut status, &snapshot, &reports);
        list_disks(&mut status, &snapshot, &reports);
        self.judge_protection(&mut status, snapshot.settings().protection);
        let gap_hours = self.catalog.age_clock_gap().as_secs() / 3600;
        if gap_hours > 0 {
            status.warnings.push(format!(
                "lifecycle and ILM rules run late, as their clock and this node's are {gap_hours} h apart: \
                 check the time, then run `ballast admin ilm confirm-clock`"
            ));
        }
        status.warnings.extend(snapshot.restore_hold().map(hold_warning));
        if status.repair_backlog > 0 {
            status.degrade(format!("{} items await repair or a check", status.repair_backlog));
        }
        status
    }

    async fn judge_service(&self, status: &mut Status, reports: &BTreeMap<NodeId, Report>) {
        let has_disk = |report: &Report| report.disks.iter().any(|disk| disk.failure.is_none());
        let cause = if self.node.removed.is_initialized() {
            "this node has been removed from the cluster"
        } else if !self.catalog.has_lease() {
            "this node cannot reach a majority of the system range"
        } else if !self.node.ready.is_initialized() {
            "this node is starting"
        } else if self.has_range_without_majority(reports).await {
            "some metadata ranges have lost their majority"
        } else if !reports.values().any(has_disk) {
            "no disk is up"
        } else {
            return;
        };
        status.health = Health::Unavailable;
        status.problems.push(cause.into());
    }

    async fn has_range_without_majority(&self, reports: &BTreeMap<NodeId, Report>) -> bool {
        if self.peers.view().nodes.len() == reports.len() {
            return false;
        }
        let is_stuck = |range: &RangeInfo| {
            let voters = range.replicas.iter().filter(|(_, role)| *role != Role::Learner);
            voters.clone().filter(|(node, _)| reports.contains_key(node)).count() * 2 <= voters.count()
        };
        self.meta.ranges().await.is_ok_and(|ranges| ranges.iter().any(is_stuck))
    }

    fn judge_protection(&self, status: &mut Status, wanted: Protection) {
        let inventory = self.grid.inventory();
        let scheme = inventory.scheme(wanted);
        let (meant, losses) = match scheme {
            Scheme::Copies(count) => (Protection::Copies(count), count.saturating_sub(1)),
            Scheme::Stripe { data, parity } => (Protection::Stripe { data, parity }, parity),
        };
        status.protection = if wanted == meant { wanted.to_string() } else { format!("{wanted} ({meant})") };
        if losses == 0 {
            status.warnings.push("each object has one copy, and is lost with its disk: add a disk or a node".into());
        }
        if scheme.width() > inventory.active_disks() && !status.disks.is_empty() {
            status.degrade(format!(
                "{meant} needs {} disks, and {} take data",
                scheme.width(),
                inventory.active_disks()
            ));
        }
    }

    fn list_nodes(&self, status: &mut Status, snapshot: &Snapshot, reports: &BTreeMap<NodeId, Report>) {
        let view = self.peers.view();
        for node in member_nodes(snapshot) {
            let (id, report, health) = (node.id, reports.get(&node.id), view.node(node.id));
            let state =
                report.map_or(Condition::Down, |report| if report.ready { Condition::Up } else { Condition::Starting });
            let draining = node.state == MemberState::Draining;
            match report {
                None => {
                    let trouble = health.and_then(|health| health.trouble.as_deref()).unwrap_or(if node.shut_out {
                        "a recovery shut it out"
                    } else {
                        "it sent no report"
                    });
                    status.degrade(format!("node {id} is down ({trouble})"));
                }
                Some(report) => status.note_report(id, report, reports),
            }
            if draining {
                status.degrade(format!("node {id} is draining"));
            }
            let offset = health.filter(|_| report.is_some()).map_or(0, |health| health.clock_offset_millis);
            if offset.unsigned_abs() > MAX_CLOCK_OFFSET_MILLIS {
                status.warnings.push(format!("the clock of node {id} is {offset:+} ms from this node's: run NTP"));
            }
            status.nodes.push(NodeStatus {
                id,
                site: node.site.clone(),
                address: node.address,
                state,
                draining,
                release: report.map(|report| report.release.clone()),
                format_level: report.map(|report| report.format_level),
                replicas: report.map_or(0, |report| report.ranges.held),
                ranges_led: report.map_or(0, |report| report.ranges.led),
            });
        }
    }
}

fn hold_warning(RestoreHold { backup_time }: &RestoreHold) -> String {
    format!(
        "restored from the backup of {backup_time}: no space is freed, and lifecycle rules, ILM and replication wait, \
         until `ballast admin backup accept`"
    )
}

fn list_disks(status: &mut Status, snapshot: &Snapshot, reports: &BTreeMap<NodeId, Report>) {
    for disk in member_disks(snapshot) {
        let (id, node, report) = (disk.id, disk.node, reports.get(&disk.node));
        let local = report.and_then(|report| report.disks.iter().find(|local| local.id == id));
        let state = match (report, local.map(|local| &local.failure)) {
            (None, _) => Condition::Down,
            (Some(_), None) => {
                status.degrade(format!("disk {id} of node {node} is missing"));
                Condition::Missing
            }
            (Some(_), Some(Some(cause))) => {
                status.degrade(format!("disk {id} of node {node} has failed: {cause}"));
                Condition::Failed
            }
            (Some(_), Some(None)) => {
                let is_blind =
                    |report: &Report| !report.disks_in_sight.contains(&id) && !report.out_of_reach.contains(&node);
                if let Some((other, _)) = reports.iter().find(|(_, report)| report.ready && is_blind(report)) {
                    status.degrade(format!("node {other} has not heard of disk {id} yet"));
                }
                Condition::Up
            }
        };
        let draining = disk.state == MemberState::Draining;
        if draining {
            status.degrade(format!("disk {id} of node {node} is draining"));
        }
        let (capacity_bytes, used_bytes) =
            local.map_or((disk.capacity_bytes, 0), |it| (it.capacity_bytes, it.used_bytes));
        if u128::from(used_bytes) * 100 > u128::from(capacity_bytes) * NEARLY_FULL_PERCENT {
            status.warnings.push(format!("disk {id} of node {node} is more than {NEARLY_FULL_PERCENT}% full"));
        }
        let (path, shards) = (local.map(|local| local.path.clone()), local.map_or(0, |local| local.shards));
        status.disks.push(DiskStatus { id, node, path, state, draining, capacity_bytes, used_bytes, shards });
    }
}

impl Status {
    fn degrade(&mut self, problem: String) {
        if self.health == Health::Ok {
            self.health = Health::Degraded;
        }
        self.problems.push(problem);
    }

    fn note_report(&mut self, id: NodeId, report: &Report, reports: &BTreeMap<NodeId, Report>) {
        if !report.ready {
            self.degrade(format!("node {id} is starting, or cut off from the system range"));
        }
        for other in report.out_of_reach.iter().filter(|other| reports.contains_key(other)) {
            self.degrade(format!("node {id} cannot reach node {other}"));
        }
        if report.ready && !reports.keys().all(|other| report.nodes_in_sight.contains(other)) {
            self.degrade(format!("the metadata ranges of node {id} have not heard of a change yet"));
        }
        if report.ranges.unsettled > 0 {
            self.degrade(format!(
                "{} metadata ranges led by node {id} are short of a replica",
                report.ranges.unsettled
            ));
        }
        if report.ranges.leaderless > 0 {
            self.degrade(format!("{} metadata replicas on node {id} know no leader", report.ranges.leaderless));
        }
        let cure = if report.ranges.alone > 0 { "; if a restart does not cure it, see `ballast backup`" } else { "" };
        for cause in &report.ranges.failures {
            self.degrade(format!("a metadata replica on node {id} has stopped: {cause}{cure}"));
        }
        self.warnings.extend(mirror::warning(id, report.mirror, report.ranges.alone > 0));
        self.warnings.extend(report.unused_devices.iter().map(|cause| format!("on node {id}, {cause}")));
    }
}
