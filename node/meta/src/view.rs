//! A range's rows as a [`Logic`](crate::Logic) reads and writes them.

use crate::{
    LogicError, RowSpan, Value,
    key::{self, MAX_KEY_BYTES, MAX_ROW_BYTES, Space},
    store::{Batch, Pairs, Snapshot},
};
use ballast_types::Timestamp;
use std::{collections::btree_map, iter::Peekable, ops::Deref, sync::Arc};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub row: Vec<u8>,
    pub suffix: Value,
    pub value: Value,
}

/// One range at one moment.
pub struct View {
    snapshot: Arc<dyn Snapshot>,
    space: Space,
    bounds: RowSpan,
    /// Lies over the snapshot.
    writes: Batch,
}

impl View {
    pub(crate) fn new(snapshot: Arc<dyn Snapshot>, space: Space, bounds: RowSpan) -> Self {
        Self { snapshot, space, bounds, writes: Batch::new() }
    }

    pub fn bounds(&self) -> &RowSpan {
        &self.bounds
    }

    /// A row outside the bounds is an error, as only another range knows it.
    pub fn get(&self, table: u8, row: &[u8], suffix: &[u8]) -> Result<Option<Value>, LogicError> {
        let key = self.key(table, row, suffix)?;
        match self.writes.get(&key) {
            Some(written) => Ok(written.clone()),
            None => self.snapshot.get(&key),
        }
    }

    /// The table's entries from this row and suffix (or the range's start, if that is later) to the range's end.
    pub fn scan(&self, table: u8, (row, suffix): (&[u8], &[u8])) -> Scan<'_> {
        let start = self.space.key(table, row, suffix).max(self.space.key(table, &self.bounds.start, &[]));
        self.scan_keys(start, self.space.span_end(table, &self.bounds))
    }

    /// As [`scan`](Self::scan), but ending before `end_row`. It never steps over deleted entries beyond that.
    pub fn scan_until(&self, table: u8, (row, suffix): (&[u8], &[u8]), end_row: &[u8]) -> Scan<'_> {
        let start = self.space.key(table, row, suffix).max(self.space.key(table, &self.bounds.start, &[]));
        self.scan_keys(start, self.space.key(table, end_row, &[]).min(self.space.span_end(table, &self.bounds)))
    }

    /// One row's entries from `from_suffix` on.
    pub fn scan_row(&self, table: u8, row: &[u8], from_suffix: &[u8]) -> Scan<'_> {
        match self.key(table, row, from_suffix) {
            Ok(start) => self.scan_keys(start, self.space.row_end(table, row)),
            Err(error) => Scan::only(Box::new(std::iter::once(Err(error)))),
        }
    }

    fn scan_keys(&self, mut start: Vec<u8>, mut end: Vec<u8>) -> Scan<'_> {
        start.truncate(MAX_KEY_BYTES);
        end.truncate(MAX_KEY_BYTES);
        if start >= end {
            return Scan::only(Box::new(std::iter::empty()));
        }
        let written = self.writes.range::<Vec<u8>, _>(&start..&end).peekable();
        Scan { stored: self.snapshot.scan(start, end).peekable(), written }
    }

    fn key(&self, table: u8, row: &[u8], suffix: &[u8]) -> Result<Vec<u8>, LogicError> {
        let key = self.space.key(table, row, suffix);
        if row.len() > MAX_ROW_BYTES || key.len() >= MAX_KEY_BYTES {
            return Err(LogicError::new(format!("a key of {} bytes in table {table} is too long", key.len())));
        }
        if !self.bounds.contains(row) {
            return Err(LogicError::new(format!("row {} is outside its range", row.escape_ascii())));
        }
        Ok(key)
    }
}

/// Entries in ascending order, read as they are asked for.
pub struct Scan<'a> {
    stored: Peekable<Pairs<'a>>,
    written: Peekable<btree_map::Range<'a, Vec<u8>, Option<Value>>>,
}

impl<'a> Scan<'a> {
    fn only(stored: Pairs<'a>) -> Self {
        Self { stored: stored.peekable(), written: btree_map::Range::default().peekable() }
    }

    fn next_pair(&mut self) -> Option<Result<(Value, Value), LogicError>> {
        loop {
            let Some((written_key, _)) = self.written.peek() else { return self.stored.next() };
            match self.stored.peek() {
                Some(Ok((key, _))) if **key == ***written_key => _ = self.stored.next(),
                Some(Ok((key, _))) if **key > ***written_key => {}
                Some(_) => return self.stored.next(),
                None => {}
            }
            if let (key, Some(value)) = self.written.next()? {
                return Some(Ok((key.as_slice().into(), value.clone())));
            }
        }
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<Entry, LogicError>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.next_pair()?.and_then(|(key, value)| {
            let (row, suffix_at) = key::decode(&key).ok_or_else(|| LogicError::new("a stored key is damaged"))?;
            Ok(Entry { row, suffix: key[suffix_at..].into(), value })
        }))
    }
}

/// A view that sees its own writes. They reach the store together, with the index of the entry that made them.
pub struct Txn {
    view: View,
    pub(crate) time: Timestamp,
    misuse: Option<LogicError>,
}

impl Txn {
    pub(crate) fn new(view: View, time: Timestamp) -> Self {
        Self { view, time, misuse: None }
    }

    /// Stamped on the entry by the leader. It goes back only when a clock is set back by over a minute.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// A row outside the bounds fails the command, as an error from `apply` would.
    pub fn put(&mut self, table: u8, row: &[u8], suffix: &[u8], value: impl AsRef<[u8]>) {
        self.write(table, row, suffix, Some(value.as_ref().into()));
    }

    pub fn delete(&mut self, table: u8, row: &[u8], suffix: &[u8]) {
        self.write(table, row, suffix, None);
    }

    fn write(&mut self, table: u8, row: &[u8], suffix: &[u8], value: Option<Value>) {
        match self.view.key(table, row, suffix) {
            Ok(key) => _ = self.view.writes.insert(key, value),
            Err(error) => self.misuse = Some(error),
        }
    }

    pub(crate) fn narrow(&mut self, bounds: RowSpan) {
        self.view.bounds = bounds;
    }

    pub(crate) fn finish(self) -> Result<Batch, LogicError> {
        self.misuse.map_or(Ok(self.view.writes), Err)
    }
}

impl Deref for Txn {
    type Target = View;

    fn deref(&self) -> &View {
        &self.view
    }
}
