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
    /// Removed, or down for so long that its replicas are made again elsewhere.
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
    /// A node that is not listed is taken to be `Down`: it may have joined since this was made.
    pub members: Vec<Member>,
    /// For each range: 3 or 5.
    pub voters: usize,
    pub homes: Vec<HomeSpan>,
}
