//! The nodes that may hold replicas, as the layer above knows them.

use crate::RowSpan;
use ballast_types::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberState {
    Active,
    /// Expected back. It keeps its replicas, and gets no more.
    Down,
    /// Up, and giving its replicas away.
    Draining,
    /// Down for so long that its replicas are made again elsewhere. Its site still counts as one of the cluster's.
    Dead,
    /// Removed.
    Gone,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: NodeId,
    pub site: String,
    pub state: MemberState,
}

/// Rows whose voters all stand in one site, so that it carries on when cut off.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HomeSpan {
    pub span: RowSpan,
    pub site: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    /// Removed nodes too. A range with a replica on a node that is not listed waits for a newer topology.
    pub members: Vec<Member>,
    /// For each range: 3 or 5.
    pub voters: usize,
    pub homes: Vec<HomeSpan>,
}

impl Topology {
    pub(crate) fn site(&self, node: NodeId) -> Option<&str> {
        self.members.iter().find(|member| member.id == node).map(|member| member.site.as_str())
    }

    /// Whether the cluster means to keep nodes in more than one site.
    pub(crate) fn has_several_sites(&self) -> bool {
        let staying = self.members.iter().filter(|member| member.state != MemberState::Draining);
        are_several(staying.filter(|member| member.state != MemberState::Gone).map(|member| member.site.as_str()))
    }
}

pub(crate) fn are_several<'a>(mut sites: impl Iterator<Item = &'a str>) -> bool {
    sites.next().is_some_and(|first| sites.any(|site| site != first))
}
