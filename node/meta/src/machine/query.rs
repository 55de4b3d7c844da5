//! Running a batch of queries on one snapshot.

use super::{
    contain_panic, directory,
    records::{Holding, LocalRecord},
};
use crate::{
    LogicError, Logics, MetaError, View,
    export::Holder,
    range::RangeId,
    store::Store,
    wire::{Outcome, Query},
};
use ballast_types::Format;
use std::collections::{BTreeMap, btree_map::Entry};

pub(crate) fn answer(store: &dyn Store, logics: &Logics, queries: &[(RangeId, Query)]) -> Vec<Outcome> {
    let snapshot = store.snapshot();
    let mut views = BTreeMap::new();
    let mut answer_one = |range: RangeId, query: &Query| -> Result<Outcome, LogicError> {
        // The bounds come from the snapshot itself, as the range may have split or left since the query was queued.
        let view = match views.entry(range) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(
                Holding::load(&*snapshot, range.0)?
                    .map(|holding| View::new(snapshot.clone(), holding.space, holding.descriptor.span)),
            ),
        };
        let Some(view) = view.as_ref().filter(|view| view.bounds().contains(query.row())) else {
            return Ok(Outcome::NotHere);
        };
        let reply = contain_panic(|| match query {
            Query::Logic { row, query } => logics.of(view.bounds()).query(view, row, query),
            Query::Directory { row, limit } => directory::page(view, row, *limit),
            Query::Holder { .. } => Ok(Holder(Holding::require(&*snapshot, range.0)?.replica.node(), range).encode()),
        })?;
        Ok(Outcome::Done(reply.into()))
    };
    let outcomes = queries.iter().map(|(range, query)| answer_one(*range, query));
    outcomes.map(|outcome| outcome.unwrap_or_else(|error| Outcome::Failed(MetaError::Query(error)))).collect()
}
