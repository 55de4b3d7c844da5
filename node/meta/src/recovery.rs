//! The operator's way out for ranges that have lost their majority for good.
//!
//! The survivor with the longest log becomes its range's only replica, with every entry of that log taken as
//! committed. The range then grows again as a new one does.

use crate::{
    Meta, RangeId, RangeInfo, RowSpan,
    range::{Descriptor, Replica},
    status::{NodeReport, ReplicaReport},
    wire::{Call, Reply},
};
use ballast_types::{NodeId, Timestamp};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, time::Duration};

/// A recovered descriptor must outrank any that the lost majority went on to make.
pub(crate) const VERSION_LEAP: u64 = 1 << 32;
pub(crate) const SERIAL_LEAP: u32 = 1 << 12;
const REPORT_TIMEOUT: Duration = Duration::from_secs(5);
const FORCE_TIMEOUT: Duration = Duration::from_secs(60);
/// A survivor's log may hold splits, whose halves then need recovering too.
const MAX_ROUNDS: usize = 8;

#[derive(Clone, Debug, thiserror::Error)]
pub enum RecoveryError {
    #[error("node {0} is up: stop it for good, or do not name it as lost")]
    StillUp(NodeId),
    #[error("node {node} did not report its replicas ({cause}): start it, or name it as lost")]
    Silent { node: NodeId, cause: String },
    #[error("node {node} could not take over range {range}: {cause}")]
    Failed { node: NodeId, range: RangeId, cause: String },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoveredRange {
    /// As it was, before the recovery.
    pub range: RangeInfo,
    pub survivor: NodeId,
    /// Whether the lost replicas could have acknowledged a write by themselves.
    pub may_lose_writes: bool,
    /// The survivor holds the writes up to this time, at least.
    pub last_write: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Recovery {
    pub ranges: Vec<RecoveredRange>,
    /// Rows of which no replica is left. They stay unavailable.
    pub lost_rows: Vec<RowSpan>,
}

type Reports = BTreeMap<NodeId, NodeReport>;

impl Meta {
    /// Says what [`recover`](Self::recover) would do, and changes nothing.
    pub async fn plan_recovery(&self, lost: &[NodeId]) -> Result<Recovery, RecoveryError> {
        Ok(plan(&self.gather_reports(lost).await?))
    }

    /// Gives a majority back to each range that has none without `lost`. It needs no range to be available, and every
    /// other member to be up. The lost nodes must never run again with their old metadata.
    pub async fn recover(&self, lost: &[NodeId]) -> Result<Recovery, RecoveryError> {
        let mut done = Recovery::default();
        for _ in 0..MAX_ROUNDS {
            let Recovery { ranges, lost_rows } = self.plan_recovery(lost).await?;
            done.lost_rows = lost_rows;
            if ranges.is_empty() {
                break;
            }
            for RecoveredRange { range, survivor, .. } in &ranges {
                let force = Call::Force { range: range.id, span: range.span.clone() };
                let failed = |cause| RecoveryError::Failed { node: *survivor, range: range.id, cause };
                match self.router.call(*survivor, &force, FORCE_TIMEOUT).await {
                    Ok(Reply::Refused(cause)) => return Err(failed(cause)),
                    reply => _ = reply.map_err(|error| failed(error.to_string()))?,
                }
            }
            done.ranges.extend(ranges);
        }
        Ok(done)
    }

    async fn gather_reports(&self, lost: &[NodeId]) -> Result<Reports, RecoveryError> {
        let view = self.router.peers.view();
        if let Some(node) = lost.iter().find(|node| view.is_up(**node)) {
            return Err(RecoveryError::StillUp(*node));
        }
        let mut reports = Reports::new();
        for node in view.nodes.keys().copied().filter(|node| !lost.contains(node)) {
            let cause = match self.router.call(node, &Call::Report, REPORT_TIMEOUT).await {
                Ok(Reply::Report(mut report)) => {
                    report.replicas.retain(|replica| replica.descriptor.is_valid());
                    reports.insert(node, report);
                    continue;
                }
                Ok(_) => "it refused".into(),
                Err(error) => error.to_string(),
            };
            return Err(RecoveryError::Silent { node, cause });
        }
        Ok(reports)
    }
}

fn plan(reports: &Reports) -> Recovery {
    let mut by_range = BTreeMap::<RangeId, Vec<&ReplicaReport>>::new();
    for replica in reports.values().flat_map(|report| &report.replicas) {
        by_range.entry(replica.descriptor.id).or_default().push(replica);
    }
    let newest = |replicas: &Vec<&'_ ReplicaReport>| {
        replicas.iter().map(|replica| replica.descriptor.clone()).max_by_key(|descriptor| descriptor.version)
    };
    let mut ranges: Vec<_> = by_range.values().filter_map(|replicas| Some((newest(replicas)?, replicas))).collect();
    ranges.sort_by(|(one, _), (other, _)| one.span.start.cmp(&other.span.start));

    let (mut recovery, mut covered_to) = (Recovery::default(), Some(Vec::new()));
    for (position, (descriptor, replicas)) in ranges.iter().enumerate() {
        // A survivor that missed a split must not take back the rows of a half that survives elsewhere.
        let next_start = ranges.get(position + 1).map(|(next, _)| next.span.start.clone());
        let end = next_start.filter(|start| descriptor.span.contains(start)).or(descriptor.span.end.clone());
        let span = RowSpan { start: descriptor.span.start.clone(), end };
        if let Some(start) = std::mem::replace(&mut covered_to, span.end.clone()).filter(|start| *start < span.start) {
            recovery.lost_rows.push(RowSpan { start, end: Some(span.start.clone()) });
        }
        recovery.ranges.extend(rescue(descriptor, span, replicas, reports));
    }
    recovery.lost_rows.extend(covered_to.map(|start| RowSpan { start, end: None }));
    recovery
}

fn rescue(
    descriptor: &Descriptor,
    span: RowSpan,
    replicas: &[&ReplicaReport],
    reports: &Reports,
) -> Option<RecoveredRange> {
    let found = |voter: &Replica| replicas.iter().find(|replica| replica.replica == voter.id);
    // A replica that its store has not been sent yet will be, and can then vote.
    let is_awaited = |voter: &Replica| reports.get(&voter.id.node()).is_some_and(|report| report.store == voter.store);
    let survives = |voter: &Replica| found(voter).map_or(is_awaited(voter), |replica| replica.status.failure.is_none());
    if descriptor.is_majority(survives) {
        return None;
    }
    let best = replicas.iter().max_by_key(|replica| (replica.last, replica.status.failure.is_none()))?;
    let is_current = descriptor.replica(best.replica).is_some() && best.status.failure.is_none();
    Some(RecoveredRange {
        range: RangeInfo { span, ..RangeInfo::new(descriptor) },
        survivor: best.replica.node(),
        may_lose_writes: descriptor.is_majority(|voter| !survives(voter)) || !is_current,
        last_write: best.time,
    })
}
