//! How replicas enter and leave the store. What the log will rely on is flushed before the call returns.

use super::records::{self, Garbage, Holding, Identity, LocalRecord, ONLY, Progress, Stored, Tombstone};
use crate::{
    LogicError, RowSpan,
    key::Space,
    range::{Descriptor, RangeId, Replica, ReplicaId, Role, StoreId},
    recovery::{SERIAL_LEAP, VERSION_LEAP},
    store::{Batch, Pairs, Store},
};
use ballast_types::NodeId;

const SWEPT_AT_ONCE: usize = 2048;

/// Takes a new space for a snapshot. It counts as garbage until the snapshot is installed. Returns `None` if the
/// replica has got to `index` already.
pub(crate) fn stage(
    store: &dyn Store,
    descriptor: &Descriptor,
    replica: ReplicaId,
    index: u64,
) -> Result<Option<Garbage>, LogicError> {
    let snapshot = store.snapshot();
    let held = Stored::find(&*snapshot, descriptor.id)?;
    if records::is_buried(&*snapshot, descriptor.id, replica)?
        || held.as_ref().is_some_and(|held| held.holding.replica > replica)
    {
        return Err(LogicError::new("the replica has been removed"));
    }
    if held.is_some_and(|held| held.holding.replica == replica && held.progress.applied.index >= index) {
        return Ok(None);
    }
    let mut identity = Identity::require(&*snapshot, ONLY)?;
    let next = identity.last_space.0.checked_add(1).filter(|next| *next < u32::MAX);
    identity.last_space = Space(next.ok_or_else(|| LogicError::new("the store has no spaces left"))?);
    let mut batch = Batch::new();
    identity.save(&mut batch, ONLY);
    let staged = Garbage::add(&mut batch, identity.last_space, descriptor);
    drop(snapshot);
    store.write(batch).map_err(LogicError::new)?;
    Ok(Some(staged))
}

/// Puts a received snapshot in place of whatever the node held of the range, unless that is as new. Returns the
/// replica as it now stands, and the rows that are left over.
pub(crate) fn install(
    store: &dyn Store,
    staged: Garbage,
    new: Stored,
) -> Result<(Option<Stored>, Option<Garbage>), LogicError> {
    let (snapshot, range) = (store.snapshot(), new.range());
    let old = Stored::find(&*snapshot, range)?;
    let age = |stored: &Stored| (stored.holding.replica, stored.progress.applied.index);
    let is_needless = old.as_ref().is_some_and(|old| age(old) >= age(&new))
        || records::is_buried(&*snapshot, range, new.holding.replica)?;
    drop(snapshot);
    let mut batch = Batch::new();
    let outcome = if is_needless {
        (old, Some(staged))
    } else {
        Garbage::delete(&mut batch, staged.id);
        new.save(&mut batch);
        (Some(new), old.map(|old| Garbage::add(&mut batch, old.holding.space, &old.holding.descriptor)))
    };
    write_durably(store, batch)?;
    Ok(outcome)
}

pub(crate) fn destroy(store: &dyn Store, range: RangeId) -> Result<Garbage, LogicError> {
    let holding = Holding::require(&*store.snapshot(), range.0)?;
    let mut batch = Batch::new();
    Holding::delete(&mut batch, range.0);
    Progress::delete(&mut batch, range.0);
    Tombstone(holding.replica).save(&mut batch, range.0);
    let garbage = Garbage::add(&mut batch, holding.space, &holding.descriptor);
    write_durably(store, batch)?;
    Ok(garbage)
}

/// Makes this node's replica the range's only one, under a new id, and gives up its rows from `end` on.
pub(crate) fn make_sole_replica(
    store: &dyn Store,
    range: RangeId,
    end: Option<Vec<u8>>,
    node: NodeId,
    store_id: StoreId,
) -> Result<(Stored, Option<Garbage>), LogicError> {
    let (mut stored, mut batch) = (Stored::load(&*store.snapshot(), range)?, Batch::new());
    let Stored { holding, progress } = &mut stored;
    let descriptor = &mut holding.descriptor;
    let serial = descriptor.next_serial.saturating_add(SERIAL_LEAP).min(u32::MAX - 1);
    holding.replica = ReplicaId::new(serial, node);
    descriptor.replicas = vec![Replica { id: holding.replica, store: store_id, role: Role::Voter }];
    (descriptor.next_serial, descriptor.version) = (serial + 1, descriptor.version + VERSION_LEAP);
    let garbage = end.filter(|end| descriptor.span.can_split_at(end)).map(|end| {
        let span = RowSpan { start: end.clone(), end: descriptor.span.end.replace(end) };
        Garbage::add(&mut batch, holding.space, &Descriptor { span, ..descriptor.clone() })
    });
    (holding.installed_index, holding.is_given_up) = (progress.applied.index, false);
    stored.save(&mut batch);
    write_durably(store, batch)?;
    Ok((stored, garbage))
}

pub(crate) fn write_durably(store: &dyn Store, batch: Batch) -> Result<(), LogicError> {
    store.write(batch).and_then(|()| store.flush()).map_err(LogicError::new)
}

/// Deletes some of the garbage's `pairs`, and its record after the last. Returns whether any are left.
pub(crate) fn sweep_some(store: &dyn Store, garbage: &Garbage, pairs: &mut Pairs<'_>) -> Result<bool, LogicError> {
    let doomed = pairs.take(SWEPT_AT_ONCE).map(|pair| Ok((pair?.0.to_vec(), None)));
    let mut batch = doomed.collect::<Result<Batch, LogicError>>()?;
    let has_more = batch.len() == SWEPT_AT_ONCE;
    if !has_more {
        Garbage::delete(&mut batch, garbage.id);
    }
    store.write(batch).map_err(LogicError::new)?;
    Ok(has_more)
}
