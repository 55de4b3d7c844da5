//! Checking every live byte of a disk, and that its index and its table of extents agree.
//!
//! It reads with direct I/O: through a memory map, a bad sector would be a signal instead of a finding.

use super::Inspection;
use crate::{
    DiskError, Options, SetupError, index::entry, medium::Medium, record::Record, recovery::Recovered, space::Role,
};
use ballast_io::Device;
use ballast_types::ShardId;
use futures::{StreamExt, stream};
use serde::Serialize;

const RECORDS_PER_SCAN: usize = 1024;
const RECORDS_AT_ONCE: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
pub enum Damage {
    #[error("shard {shard}, at offset {offset}: {error}")]
    Record { shard: ShardId, offset: u64, error: DiskError },
    #[error("page {page} of index extent {extent} has {copies} of its 2 copies spoiled")]
    IndexPage { extent: u32, page: u32, copies: usize },
    #[error("part of the index is lost: {0}")]
    IndexLost(DiskError),
    #[error("extent {extent} is counted as holding {counted}, and the index has {found} in it")]
    Miscounted { extent: u32, counted: u32, found: u64 },
}

#[derive(Clone, Debug, Serialize)]
pub struct Verification {
    pub disk: Inspection,
    pub records: u64,
    pub record_bytes: u64,
    pub index_pages: u64,
    /// How often `report` was called.
    pub findings: u64,
}

/// Hands each finding to `report` as it is made. It fails only if a node could not open the disk.
pub async fn verify(device: &Device, report: impl FnMut(Damage)) -> Result<Verification, SetupError> {
    let medium = Medium::Device(device.clone());
    let recovered =
        Recovered::read(&medium, Options::default().cache_bytes).await.map_err(|why| why.on(device.name()))?;
    let totals =
        Verification { disk: Inspection::of(&recovered), records: 0, record_bytes: 0, index_pages: 0, findings: 0 };
    let live = vec![0; recovered.layout.extents as usize];
    let mut check = Check { medium, recovered: &recovered, live, totals, report };
    if let Err(error) = check.everything().await {
        check.found(Damage::IndexLost(error));
    }
    Ok(check.totals)
}

struct Check<'a, F> {
    medium: Medium,
    recovered: &'a Recovered,
    /// What the index says is live in each extent.
    live: Vec<u64>,
    totals: Verification,
    report: F,
}

impl<F: FnMut(Damage)> Check<'_, F> {
    fn found(&mut self, damage: Damage) {
        self.totals.findings += 1;
        (self.report)(damage);
    }

    async fn everything(&mut self) -> Result<(), DiskError> {
        self.index_pages().await?;
        for (number, extent) in (0..).zip(&self.recovered.space.table().extents) {
            self.records_in(number).await?;
            let found = self.live[number as usize];
            if found != u64::from(extent.live) || (extent.role == Role::Free && found > 0) {
                self.found(Damage::Miscounted { extent: number, counted: extent.live, found });
            }
        }
        Ok(())
    }

    async fn index_pages(&mut self) -> Result<(), DiskError> {
        let index = &self.recovered.index;
        let mut walk = index.walk();
        while let Some(pages) = walk.next().await? {
            for (_, link) in pages {
                self.totals.index_pages += 1;
                *self.live.get_mut(link.extent as usize).ok_or(DiskError::Corrupt)? += 1;
                if let copies @ 1.. = index.spoiled_copies(link).await {
                    self.found(Damage::IndexPage { extent: link.extent, page: link.page, copies });
                }
            }
        }
        Ok(())
    }

    async fn records_in(&mut self, extent: u32) -> Result<(), DiskError> {
        let (layout, mut from) = (&self.recovered.layout, 0);
        loop {
            let records = self.recovered.index.scan(entry::in_extent(extent, from), RECORDS_PER_SCAN, Some).await?;
            let Some(last) = records.last() else { return Ok(()) };
            from = last.slot.offset + 1;
            let checks = stream::iter(&records).map(|record| self.record(record));
            let outcomes: Vec<_> = checks.buffered(RECORDS_AT_ONCE).collect().await;
            for (record, outcome) in records.iter().zip(outcomes) {
                let size = record.size(&layout.geometry);
                self.live[extent as usize] += u64::from(size.charge());
                self.totals.records += 1;
                self.totals.record_bytes += u64::from(size.data);
                if let Err(error) = outcome {
                    self.found(Damage::Record { shard: record.piece.shard, offset: record.span(layout).start, error });
                }
            }
        }
    }

    /// The record was found by its place. It must also be found by its shard.
    async fn record(&self, record: &Record) -> Result<(), DiskError> {
        let same = |other| (other == *record).then_some(());
        let by_shard = self.recovered.index.scan(entry::of_shard(record.piece.shard), 1, same).await?;
        by_shard.first().ok_or(DiskError::Missing)?;
        record.verify(&self.medium, &self.recovered.layout).await
    }
}
