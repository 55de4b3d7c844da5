//! Where a reader puts its records: filters them, then aggregates or projects them, up to the limit.

use crate::{
    error::Result,
    eval::{Accumulator, Record},
    output::Writer,
    request::Output,
    scratch::Scratch,
    sql::{Projection, Query},
};

/// A turn ends once this much output waits to be sent.
const PAUSE_BYTES: usize = 128 << 10;

pub struct Sink {
    pub query: Query,
    accumulators: Vec<Accumulator>,
    writer: Writer,
    records_left: u64,
}

impl Sink {
    pub fn new(query: Query, output: Output) -> Self {
        let aggregates = &query.aggregates;
        let accumulators = aggregates.iter().map(|each| Accumulator::new(each.function, aggregates.len())).collect();
        Self { accumulators, writer: Writer::new(output), records_left: query.limit.unwrap_or(u64::MAX), query }
    }

    pub fn reached_limit(&self) -> bool {
        self.records_left == 0
    }

    /// Readers ask before each record.
    #[inline]
    pub fn wants_pause(&self, scratch: &Scratch) -> bool {
        self.reached_limit() || scratch.turn_is_over() || self.writer.waiting_bytes() >= PAUSE_BYTES
    }

    /// `write_whole` writes all the record's fields, and is called only for `SELECT *`.
    #[inline]
    pub fn accept(&mut self, record: Record<'_>, write_whole: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        record.scratch.count(self.query.work_per_record);
        if let Some(filter) = &self.query.filter
            && record.truth(filter)? != Some(true)
        {
            return Ok(());
        }
        if !self.accumulators.is_empty() {
            let mut pairs = self.accumulators.iter_mut().zip(&self.query.aggregates);
            return pairs.try_for_each(|(accumulator, aggregate)| accumulator.take(&aggregate.argument, &record));
        }
        self.records_left -= 1;
        match &self.query.projections {
            Some(projections) => project(projections, record, &mut self.writer),
            None => self.writer.record(write_whole),
        }
    }

    /// At the end of the input, writes the one record of an aggregate query.
    pub fn finish(&mut self, scratch: &mut Scratch) -> Result<()> {
        if self.accumulators.is_empty() || self.reached_limit() {
            return Ok(());
        }
        scratch.start_record();
        let results = self.accumulators.iter().map(Accumulator::result).collect::<Result<Vec<_>>>()?;
        let projections = self.query.projections.as_deref().unwrap_or_default();
        project(projections, Record::new(&results, scratch), &mut self.writer)
    }

    pub fn take_records(&mut self) -> Vec<u8> {
        self.writer.take()
    }
}

fn project(projections: &[Projection], record: Record<'_>, writer: &mut Writer) -> Result<()> {
    writer.record(|writer| {
        projections
            .iter()
            .try_for_each(|projection| writer.field(Some(&projection.name), record.value(&projection.expr)?))
    })
}
