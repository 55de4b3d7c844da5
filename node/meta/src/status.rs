//! What the ranges look like, for operators.

use crate::{
    Meta, MetaError, RangeId, ReadLevel, Role, RowSpan,
    lane::Lane,
    log::Position,
    machine::directory::MAX_PAGE,
    node::Shared,
    range::{Descriptor, ReplicaId, StoreId},
    router::PATIENCE,
};
use ballast_types::{NodeId, Timestamp};
use serde::{Deserialize, Serialize};
use std::{rc::Rc, sync::Arc};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RangeInfo {
    pub id: RangeId,
    pub span: RowSpan,
    pub replicas: Vec<(NodeId, Role)>,
}

impl RangeInfo {
    pub(crate) fn new(descriptor: &Descriptor) -> Self {
        let replicas = descriptor.replicas.iter().map(|replica| (replica.id.node(), replica.role)).collect();
        Self { id: descriptor.id, span: descriptor.span.clone(), replicas }
    }
}

/// A range as one of its replicas sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    pub range: RangeInfo,
    pub core: usize,
    pub leader: Option<NodeId>,
    /// On a leader: the replicas are where the topology wants them. Elsewhere: there is a leader.
    pub is_settled: bool,
    /// It sends and expects no heartbeats.
    pub is_quiet: bool,
    /// An estimate.
    pub size_bytes: u64,
    pub applied_index: u64,
    /// Why it has stopped for good.
    pub failure: Option<String>,
}

/// One node's replicas.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub replicas: Vec<ReplicaStatus>,
    /// Why the log or the store can no longer be written.
    pub failure: Option<String>,
}

impl Status {
    /// How many replicas have stopped, lack a leader, or lead a range whose replicas are still on the move.
    pub fn unsettled(&self) -> usize {
        self.replicas.iter().filter(|replica| !replica.is_settled).count()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NodeReport {
    pub store: StoreId,
    pub replicas: Vec<ReplicaReport>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ReplicaReport {
    pub status: ReplicaStatus,
    pub descriptor: Arc<Descriptor>,
    pub replica: ReplicaId,
    /// The end of its log.
    pub last: Position,
    /// Of the last write that it is known to have applied.
    pub time: Option<Timestamp>,
}

pub(crate) async fn report(node: &Shared) -> NodeReport {
    let mut replicas = Vec::new();
    for lane in node.lanes.iter().filter_map(|lane| lane.get()) {
        replicas.extend(lane.call(|lane: Rc<Lane>| std::future::ready(lane.report())).await.into_iter().flatten());
    }
    replicas.sort_by(|one, other| one.descriptor.span.start.cmp(&other.descriptor.span.start));
    NodeReport { store: node.store_id, replicas }
}

impl Meta {
    /// Of this node, on all its cores. It needs no other node.
    pub async fn status(&self) -> Status {
        let replicas = report(&self.router.node).await.replicas.into_iter().map(|replica| replica.status).collect();
        Status { replicas, failure: self.router.node.failure().cloned() }
    }

    /// Every range of the cluster, in order, as its leader last told the directory.
    pub async fn ranges(&self) -> Result<Vec<RangeInfo>, MetaError> {
        Ok(self.descriptors().await?.iter().map(RangeInfo::new).collect())
    }

    /// The ranges that would have no majority without `node` and the nodes that are down now. Removing it is safe
    /// only if there are none.
    pub async fn removal_check(&self, node: NodeId) -> Result<Vec<RangeInfo>, MetaError> {
        let (descriptors, view) = (self.descriptors().await?, self.router.peers.view());
        let is_endangered = |descriptor: &&Descriptor| {
            descriptor.voters().any(|voter| voter.id.node() == node)
                && !descriptor.is_majority(|voter| voter.id.node() != node && view.is_up(voter.id.node()))
        };
        Ok(descriptors.iter().filter(is_endangered).map(RangeInfo::new).collect())
    }

    /// A hole would hide a range from a check, so this waits for the directory to cover every row.
    async fn descriptors(&self) -> Result<Vec<Descriptor>, MetaError> {
        let (mut all, mut next_row, began) = (Vec::new(), Some(Vec::new()), ballast_io::now());
        while let Some(row) = next_row.clone() {
            for descriptor in self.router.directory(&row, MAX_PAGE, ReadLevel::Linearizable, PATIENCE).await? {
                if next_row.as_ref() == Some(&descriptor.span.start) {
                    next_row = descriptor.span.end.clone();
                    all.push(descriptor);
                }
            }
            if next_row == Some(row) {
                if began.elapsed() > PATIENCE {
                    return Err(MetaError::Unavailable);
                }
                ballast_io::sleep(crate::group::TICK).await;
            }
        }
        Ok(all)
    }
}
