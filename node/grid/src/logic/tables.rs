//! The grid's tables, each with the type of its values. Numbers from 250 are scratch, for `reconcile`.

use super::{
    ledger::BucketState,
    upkeep::{Concern, Logbook},
};
use crate::{ContentId, Part, Row, Segment, Stamp, Task, Upload, Version, VersionId, record::Garbage};
use ballast_meta::{Entry, LogicError, Txn, View};
use ballast_types::Format;
use serde::{Deserialize, Serialize};
use std::marker::PhantomData;

/// A key's latest version, unless that is a delete marker. A listing reads this table alone.
pub const CURRENT: Table<Version> = Table::new(64);
/// Every other version and marker, newest first.
pub const HISTORY: Table<Version> = Table::new(65);
/// Where in `HISTORY` the null version is, if it is there.
pub const NULL_VERSIONS: Table<Stamp> = Table::new(66);
/// By piece and end offset.
pub const SEGMENTS: Table<Segment> = Table::new(67);
/// By upload id.
pub const UPLOADS: Table<Upload> = Table::new(68);
/// By upload id and part number.
pub const PARTS: Table<Part> = Table::new(69);
/// By content id: how many versions refer to it beyond the first.
pub const SHARES: Table<Number> = Table::new(70);
/// By content id: until when, in milliseconds, a reader needs it.
pub const PINS: Table<Number> = Table::new(71);
/// By content id and batch.
pub const GARBAGE: Table<Garbage> = Table::new(72);
/// At the bucket's first row in this range.
pub const BUCKETS: Table<BucketState> = Table::new(73);
/// At the range's first row, by blob writer: the highest serial that has been condemned.
pub const FENCES: Table<Number> = Table::new(74);
/// By piece and end offset: the segments that are in an interim place, or damaged.
pub const CONCERNS: Table<Concern> = Table::new(80);
/// At the range's first row.
pub const LOGBOOK: Table<Logbook> = Table::new(81);
/// By content id, while it is being restored or is restored: a version that has it.
pub const RESTORES: Table<VersionId> = Table::new(75);
/// Replication's queues: by the version's stamp for cross-grid, and one entry for each key for CloudMirror.
pub const CROSS_GRID_WAITING: Table<Task> = Table::new(90);
pub const CROSS_GRID_FAILED: Table<Task> = Table::new(91);
pub const MIRROR_WAITING: Table<Task> = Table::new(92);
pub const MIRROR_FAILED: Table<Task> = Table::new(93);

#[derive(Serialize, Deserialize)]
pub struct Number(pub u64);

impl Format for Number {
    const NAME: &'static str = "a counter";
}

pub struct Table<T> {
    pub number: u8,
    values: PhantomData<T>,
}

impl<T: Format> Table<T> {
    pub const fn new(number: u8) -> Self {
        Self { number, values: PhantomData }
    }

    pub fn get(&self, view: &View, row: &Row, suffix: &[u8]) -> Result<Option<T>, LogicError> {
        view.get(self.number, row, suffix)?.map(|value| Ok(T::decode(&value)?)).transpose()
    }

    pub fn put(&self, txn: &mut Txn, row: &Row, suffix: &[u8], value: &T) {
        txn.put(self.number, row, suffix, value.encode());
    }

    pub fn delete(&self, txn: &mut Txn, row: &Row, suffix: &[u8]) {
        txn.delete(self.number, row, suffix);
    }

    /// A row's values, in order of suffix.
    pub fn values<'a>(&self, view: &'a View, row: &Row) -> impl Iterator<Item = Result<T, LogicError>> + use<'a, T> {
        view.scan_row(self.number, row, &[]).map(|entry| Ok(T::decode(&entry?.value)?))
    }

    /// In a table keyed by id and position: the entries of `id`, from `position` on.
    pub fn entries_of<'a>(
        &self,
        view: &'a View,
        row: &Row,
        id: ContentId,
        position: u64,
    ) -> impl Iterator<Item = Result<(u64, T), LogicError>> + use<'a, T> {
        let entries = view.scan_row(self.number, row, &id.suffix(position)).map(|entry| Self::positioned(&entry?));
        entries
            .take_while(move |entry| !matches!(entry, Ok((other, ..)) if *other != id))
            .map(|entry| entry.map(|(_, position, value)| (position, value)))
    }

    /// Reads an entry of a table keyed by id and position.
    pub fn positioned(entry: &Entry) -> Result<(ContentId, u64, T), LogicError> {
        let damaged = || LogicError::new(format!("the key of {} is damaged", T::NAME));
        let (id, position) = ContentId::split_suffix(&entry.suffix).ok_or_else(damaged)?;
        Ok((id, position, T::decode(&entry.value)?))
    }
}
