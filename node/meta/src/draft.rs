//! A store that no node runs on yet: filled from a backup, edited directly, and then given to one node.
//!
//! Every call blocks.

use crate::{
    Chunk, Entry, LogicError, RangeId, Role, RowSpan, Storage, Txn, View,
    key::{FIRST_DATA_ROW, Space},
    log::Position,
    machine::{
        directory,
        lifecycle::write_durably,
        records::{Holding, Identity, LocalRecord, ONLY, Progress, Stored},
    },
    range::{Descriptor, Replica, ReplicaId, StoreId},
    store::{self, Batch},
};
use ballast_types::NodeId;
use std::{collections::BTreeMap, ops::Bound};

const ENTRIES_PER_PAGE: usize = 512;

pub struct Draft {
    storage: Storage,
    /// By first row: the range's rows, and their size.
    ranges: BTreeMap<Vec<u8>, (RowSpan, u64)>,
}

impl Draft {
    /// `storage` must be blank.
    pub fn new(storage: Storage) -> Self {
        Self { storage, ranges: BTreeMap::new() }
    }

    /// Adds rows of the range that has `span`. The directory is left out: the new ranges publish their own.
    pub fn load(&mut self, span: &RowSpan, mut chunk: Chunk) -> Result<(), LogicError> {
        chunk.0.retain(|(key, _)| !(span.is_system() && key.first() == Some(&directory::TABLE)));
        let batch = chunk.into_batch(Space::FIRST, span).filter(|_| span.is_valid());
        let batch = batch.ok_or_else(|| LogicError::new("a row lies outside its range"))?;
        self.ranges.entry(span.start.clone()).or_insert((span.clone(), 0)).1 += store::size_bytes(&batch);
        self.storage.store.write(batch).map_err(LogicError::new)
    }

    /// The range that holds `row`, as it is now.
    pub fn view(&self, row: &[u8]) -> Result<View, LogicError> {
        let before = self.ranges.range::<[u8], _>((Bound::Unbounded, Bound::Included(row))).next_back();
        let span = before.map(|(_, (span, _))| span).filter(|span| span.contains(row));
        let span = span.ok_or_else(|| LogicError::new(format!("no range holds row {}", row.escape_ascii())))?;
        Ok(View::new(self.storage.store.snapshot(), Space::FIRST, span.clone()))
    }

    /// Changes the range that holds `row`, as a command would.
    pub fn edit<T>(&self, row: &[u8], work: impl FnOnce(&mut Txn) -> Result<T, LogicError>) -> Result<T, LogicError> {
        let mut txn = Txn::new(self.view(row)?, ballast_io::wall_clock());
        let output = work(&mut txn)?;
        self.storage.store.write(txn.finish()?).map_err(LogicError::new)?;
        Ok(output)
    }

    /// A table's entries outside the system range. They are read a page ahead, so edits may go on meanwhile.
    pub fn entries(&self, table: u8) -> impl Iterator<Item = Result<Entry, LogicError>> {
        let mut next = Some((FIRST_DATA_ROW.to_vec(), Vec::new()));
        let pages = std::iter::from_fn(move || {
            let (row, suffix) = next.take()?;
            let read = self.view(&row).and_then(|view| {
                let page = view.scan(table, (&row, &suffix)).take(ENTRIES_PER_PAGE).collect::<Result<Vec<_>, _>>()?;
                next = match page.get(ENTRIES_PER_PAGE - 1) {
                    Some(last) => Some((last.row.clone(), [&last.suffix[..], &[0]].concat())),
                    None => view.bounds().end.clone().map(|end| (end, Vec::new())),
                };
                Ok(page)
            });
            Some(read.map_or_else(|error| vec![Err(error)], |page| page.into_iter().map(Ok).collect()))
        });
        pages.flatten()
    }

    /// Makes `node` the only replica of each range, durably.
    pub fn finish(self, node: NodeId) -> Result<(), LogicError> {
        let identity = Identity { node, store: StoreId(ballast_io::random()), logs: 0, last_space: Space::FIRST };
        let mut batch = Batch::new();
        identity.save(&mut batch, ONLY);
        // The system range is first, and so gets its id.
        for (id, (span, size_bytes)) in (RangeId::SYSTEM.0..).zip(self.ranges.into_values()) {
            sole_replica(&identity, RangeId(id), span, size_bytes).save(&mut batch);
        }
        write_durably(&*self.storage.store, batch)
    }
}

/// A range that no other node has ever held.
pub(crate) fn sole_replica(identity: &Identity, id: RangeId, span: RowSpan, size_bytes: u64) -> Stored {
    let replica = Replica { id: ReplicaId::new(1, identity.node), store: identity.store, role: Role::Voter };
    let descriptor = Descriptor { id, span, version: 1, replicas: vec![replica], next_serial: 2 };
    let progress = Progress { applied: Position::FIRST, time: ballast_io::wall_clock(), size_bytes };
    Stored { holding: Holding::new(replica.id, Space::FIRST, descriptor, &progress), progress }
}
