//! Which replicas this node holds, and on which lane. Each core reads its own copy.

use crate::{
    RowSpan,
    machine::records::Holding,
    range::{Descriptor, RangeId, ReplicaId},
    wire::Route,
};
use ballast_types::NodeId;
use std::{ops::Bound, sync::Arc};

#[derive(Clone, Debug)]
pub(crate) struct Local {
    pub descriptor: Arc<Descriptor>,
    pub replica: ReplicaId,
    pub lane: usize,
    pub leader: Option<NodeId>,
    /// Why the replica has stopped for good.
    pub failure: Option<String>,
}

impl Local {
    pub fn new(holding: &Holding, lane: usize) -> Self {
        let failure = holding.is_given_up.then(|| "its log was lost".into());
        Self { descriptor: Arc::new(holding.descriptor.clone()), replica: holding.replica, lane, leader: None, failure }
    }

    pub fn route(&self) -> Route {
        Route { descriptor: self.descriptor.clone(), leader: self.leader }
    }
}

/// Invariant: no two replicas share a row.
#[derive(Clone, Default)]
pub(crate) struct Registry {
    by_id: imbl::OrdMap<RangeId, Local>,
    by_start: imbl::OrdMap<Vec<u8>, RangeId>,
}

impl Registry {
    pub fn get(&self, range: RangeId) -> Option<&Local> {
        self.by_id.get(&range)
    }

    pub fn all(&self) -> impl Iterator<Item = &Local> {
        self.by_id.values()
    }

    pub fn holding(&self, row: &[u8]) -> Option<&Local> {
        let (_, range) = self.by_start.get_prev(row)?;
        self.get(*range).filter(|local| local.descriptor.span.contains(row))
    }

    pub fn overlapping<'a>(&'a self, span: &'a RowSpan) -> impl Iterator<Item = &'a Local> {
        let later = self.by_start.range::<_, [u8]>((Bound::Excluded(span.start.as_slice()), Bound::Unbounded));
        let inside = later.take_while(|(start, _)| span.contains(start)).filter_map(|(_, range)| self.get(*range));
        self.holding(&span.start).into_iter().chain(inside)
    }

    /// A range's start never changes.
    pub fn insert(&mut self, local: Local) {
        self.by_start.insert(local.descriptor.span.start.clone(), local.descriptor.id);
        self.by_id.insert(local.descriptor.id, local);
    }

    pub fn change(&mut self, range: RangeId, change: impl FnOnce(&mut Local)) {
        self.by_id.get_mut(&range).map(change);
    }

    pub fn remove(&mut self, range: RangeId) {
        if let Some(local) = self.by_id.remove(&range) {
            self.by_start.remove(&local.descriptor.span.start);
        }
    }

    /// Among the first `lanes`, the one with the fewest replicas, and not `avoided` if another has as few.
    pub fn emptiest_lane(&self, lanes: usize, avoided: Option<usize>) -> usize {
        let mut counts = vec![0; lanes];
        self.all().for_each(|local| counts.get_mut(local.lane).into_iter().for_each(|count| *count += 1));
        (0..lanes).min_by_key(|lane| (counts[*lane], Some(*lane) == avoided)).unwrap_or(0)
    }
}
