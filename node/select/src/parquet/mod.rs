//! Reads Parquet: the footer, then the needed columns of the needed row groups, a page of each at a time.
//!
//! The `parquet` crate decodes the metadata and the values. It reads by blocking calls and trusts the sizes in a file,
//! so pages are fetched, checked and decompressed here and then handed to it.

mod column;
mod fetch;
mod footer;
mod page;
mod pruning;
mod schema;
mod thrift;
mod usage;
mod values;

use crate::{
    error::{Code, Result, SelectError, excerpt},
    eval::Record,
    memory::MemoryPool,
    scan::Step,
    scratch::Scratch,
    sink::Sink,
    sql::Query,
    value::Value,
};
use bytes::Bytes;
use column::{Column, chunk_range};
use fetch::Fetch;
use footer::{Footer, FooterReader};
use parquet::{errors::ParquetError, file::metadata::ParquetMetaData};
use pruning::Pruner;
use schema::{Leaf, Schema};
use std::{
    collections::HashMap,
    fmt::Display,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};
use usage::Usage;

/// Shared among the columns that are read.
const READ_AHEAD_BYTES: usize = 8 << 20;
const MAX_COLUMN_READ_AHEAD_BYTES: usize = 1 << 20;
/// A column's decoder and batch.
const COLUMN_BYTES: usize = 16 << 10;
const WORK_PER_VALUE: usize = 16;

pub struct ParquetScan {
    state: State,
    usage: Usage,
    object_bytes: u64,
    /// Where a wanted row group may begin.
    range: Range<u64>,
}

enum State {
    Footer(FooterReader),
    Rows(Rows),
}

struct Rows {
    metadata: Box<ParquetMetaData>,
    /// The columns to read, each once.
    leaves: Vec<Leaf>,
    /// For each slot, an index into `leaves`.
    slot_leaves: Vec<usize>,
    /// How many of the first leaves make up `SELECT *`.
    whole_leaves: usize,
    next_group: usize,
    /// One for each leaf, in the current row group.
    columns: Vec<Column>,
    /// The rest of that group, counted from the start of the file.
    rows: Range<u64>,
    /// The column that asked for bytes.
    hungry: usize,
}

impl ParquetScan {
    pub fn new(object_bytes: u64, range: Option<Range<u64>>, memory: &MemoryPool) -> Self {
        let state = State::Footer(FooterReader::new(object_bytes));
        Self { state, usage: Usage::new(memory), object_bytes, range: range.unwrap_or(0..u64::MAX) }
    }

    pub fn feed(&mut self, bytes: Bytes) {
        match &mut self.state {
            State::Footer(footer) => footer.fetch.feed(bytes),
            State::Rows(rows) => rows.columns[rows.hungry].fetch.feed(bytes),
        }
    }

    pub fn bytes_processed(&self) -> u64 {
        self.usage.plain_bytes
    }

    pub fn advance(&mut self, sink: &mut Sink, scratch: &mut Scratch) -> Result<Step> {
        while !sink.wants_pause(scratch) {
            match &mut self.state {
                State::Footer(footer) => match footer.read(&mut self.usage)? {
                    Footer::Need(range) => return Ok(Step::Read(range)),
                    Footer::Decoded(schema, metadata) => {
                        self.state = State::Rows(Rows::new(&schema, metadata, &sink.query)?)
                    }
                },
                State::Rows(rows) if rows.rows.is_empty() => {
                    rows.columns.clear();
                    self.usage.end_row_group()?;
                    if rows.next_group == rows.metadata.num_row_groups() {
                        return Ok(Step::Done);
                    }
                    scratch.count(sink.query.work_per_record * WORK_PER_VALUE + rows.leaves.len() * COLUMN_BYTES);
                    rows.start_group(&self.range, self.object_bytes, &sink.query, &mut self.usage)?;
                }
                State::Rows(rows) => {
                    let needed = rows.read_row(&mut self.usage, sink, scratch);
                    if let Some(range) =
                        needed.map_err(|error| error.at(format_args!("Record {}", rows.rows.start + 1)))?
                    {
                        return Ok(Step::Read(range));
                    }
                }
            }
        }
        Ok(Step::Continue)
    }
}

impl Rows {
    fn new(schema: &Schema, metadata: Box<ParquetMetaData>, query: &Query) -> Result<Self> {
        let mut leaves = if query.projections.is_none() { schema.top_level()? } else { Vec::new() };
        let whole_leaves = leaves.len();
        let mut positions: HashMap<_, _> = leaves.iter().enumerate().map(|(at, leaf)| (leaf.index, at)).collect();
        let mut slot_leaves = Vec::new();
        for leaf in schema.resolve(&query.columns)? {
            slot_leaves.push(*positions.entry(leaf.index).or_insert_with(|| {
                leaves.push(leaf);
                leaves.len() - 1
            }));
        }
        Ok(Self {
            metadata,
            leaves,
            slot_leaves,
            whole_leaves,
            next_group: 0,
            columns: Vec::new(),
            rows: 0..0,
            hungry: 0,
        })
    }

    /// Leaves no rows to read if the group is not needed.
    fn start_group(&mut self, range: &Range<u64>, object_bytes: u64, query: &Query, usage: &mut Usage) -> Result<()> {
        let group = self.metadata.row_group(self.next_group);
        self.next_group += 1;
        self.rows.end += group.num_rows() as u64;
        let start = group.columns().iter().filter_map(chunk_range).map(|chunk| chunk.start).min().unwrap_or(0);
        let leaves: Vec<_> = self.slot_leaves.iter().map(|&leaf| &self.leaves[leaf]).collect();
        let pruner = Pruner { group, leaves: &leaves };
        if !range.contains(&start) || query.filter.as_ref().is_some_and(|filter| pruner.rules_out(filter)) {
            self.rows.start = self.rows.end;
        }
        if self.rows.is_empty() {
            return Ok(());
        }
        let read_ahead_bytes = (READ_AHEAD_BYTES / self.leaves.len().max(1)).min(MAX_COLUMN_READ_AHEAD_BYTES);
        usage.exchange(0, self.leaves.len() * (COLUMN_BYTES + read_ahead_bytes))?;
        for leaf in &self.leaves {
            let chunk = group.columns().get(leaf.index).ok_or_else(|| damaged("a row group lacks a column"))?;
            self.columns.push(Column::new(chunk, leaf, object_bytes, read_ahead_bytes)?);
        }
        self.hungry = 0;
        Ok(())
    }

    /// Delivers a row, or gets closer to that, or says which bytes it needs.
    fn read_row(&mut self, usage: &mut Usage, sink: &mut Sink, scratch: &mut Scratch) -> Result<Option<Range<u64>>> {
        while let Some(column) = self.columns.get_mut(self.hungry) {
            if !column.has_row() {
                return column.load(usage, scratch).map_err(|error| in_column(error, &self.leaves[self.hungry]));
            }
            self.hungry += 1;
        }
        scratch.start_record();
        self.deliver(sink, scratch)?;
        self.columns.iter_mut().for_each(Column::next_row);
        self.rows.start += 1;
        self.hungry = 0;
        Ok(None)
    }

    fn deliver(&self, sink: &mut Sink, scratch: &Scratch) -> Result<()> {
        scratch.count(self.columns.len() * WORK_PER_VALUE);
        let value = |leaf: usize| {
            let value = self.columns[leaf].value().map_err(|error| in_column(error, &self.leaves[leaf]))?;
            scratch.spend(value.text_bytes()).map(|()| value)
        };
        let slots = scratch.arena.alloc_slice_fill_copy(self.slot_leaves.len(), Value::Missing);
        for (slot, &leaf) in slots.iter_mut().zip(&self.slot_leaves) {
            *slot = value(leaf)?;
        }
        sink.accept(Record::new(slots, scratch), |writer| {
            (0..self.whole_leaves).try_for_each(|leaf| writer.field(Some(&self.leaves[leaf].name), value(leaf)?))
        })
    }
}

fn in_column(error: SelectError, leaf: &Leaf) -> SelectError {
    error.at(format_args!("Column {}", excerpt(&leaf.name)))
}

fn damaged(cause: impl Display) -> SelectError {
    Code::ParquetParsingError.because(format!("The object cannot be read as Parquet: {cause}."))
}

/// Calls the `parquet` crate, which panics on some damaged input.
fn guarded<T>(call: impl FnOnce() -> Result<T, ParquetError>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(call)).map_err(|_| damaged("its data is damaged"))?.map_err(damaged)
}
