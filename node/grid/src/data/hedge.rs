//! Reading enough of a segment's shards, round the disks that fail or dawdle.

use super::{rope::Rope, shards::ShardError};
use crate::{Grid, GridError, Result, SegmentAddress, ShardRef};
use ballast_disk::DiskError;
use ballast_io::{self as io, Instant};
use ballast_types::DiskId;
use futures::{StreamExt, stream::FuturesUnordered};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    ops::Range,
    time::Duration,
};

const PATIENCE: Range<Duration> = Duration::from_millis(30)..Duration::from_millis(400);
/// How long a disk that was slow or wrong is tried last.
const DISFAVOUR: Duration = Duration::from_secs(5);

/// What this core's reads have lately shown.
#[derive(Default)]
pub struct ReadHealth {
    /// Of small reads, and of bulk ones, which make way for them.
    usual_latency: [Cell<Duration>; 2],
    disfavoured_until: RefCell<BTreeMap<DiskId, Instant>>,
}

impl ReadHealth {
    /// It follows the usual latency, so that a busy cluster does not double its own load.
    fn patience(&self, read_bytes: usize) -> Duration {
        (self.usual_latency(read_bytes).get() * 4).clamp(PATIENCE.start, PATIENCE.end)
    }

    fn note_latency(&self, read_bytes: usize, latency: Duration) {
        self.usual_latency(read_bytes).update(|usual| (usual * 15 + latency.min(PATIENCE.end)) / 16);
    }

    fn usual_latency(&self, read_bytes: usize) -> &Cell<Duration> {
        &self.usual_latency[usize::from(read_bytes >= io::BULK_BYTES)]
    }

    fn disfavour(&self, disk: DiskId) {
        self.disfavoured_until.borrow_mut().insert(disk, io::now() + DISFAVOUR);
    }

    pub fn is_disfavoured(&self, disk: DiskId) -> bool {
        self.disfavoured_until.borrow().get(&disk).is_some_and(|until| io::now() < *until)
    }
}

/// A span of the shard at `index` of its placement.
pub struct Source {
    pub index: usize,
    pub shard: ShardRef,
    pub span: Range<usize>,
}

impl Source {
    fn describe(&self, error: &ShardError) -> String {
        format!("disk {}: {error}", self.shard.disk)
    }
}

/// What to do when a read is slow and no other source is left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhenSlow {
    Wait,
    GiveUp,
}

impl Grid {
    /// Reads the first `need` sources, and brings in the next for each that fails or is slow.
    pub(super) async fn gather(
        &self,
        address: &SegmentAddress,
        sources: Vec<Source>,
        need: usize,
        when_slow: WhenSlow,
    ) -> Result<BTreeMap<usize, Rope>> {
        let patience = self.read_health.patience(sources.iter().map(|source| source.span.len()).max().unwrap_or(0));
        let (mut untried, mut running) = (sources.into_iter(), FuturesUnordered::new());
        let (mut read, mut failures) = (BTreeMap::new(), Vec::new());
        // The reads that are running and have not been given up on.
        let mut hopes: Vec<DiskId> = Vec::new();
        while read.len() < need {
            for source in untried.by_ref().take(need.saturating_sub(read.len() + hopes.len())) {
                hopes.push(source.shard.disk);
                running.push(self.read_source(address, source));
            }
            let has_options = untried.len() > 0 || when_slow == WhenSlow::GiveUp;
            let finished = match read.len() + running.len() >= need {
                true if has_options => io::timeout(patience, running.next()).await,
                true => Ok(running.next().await),
                false => Ok(None),
            };
            match finished {
                Ok(Some((source, outcome))) => {
                    hopes.retain(|disk| *disk != source.shard.disk);
                    match outcome {
                        Ok(data) => _ = read.insert(source.index, data),
                        Err(error) => failures.push(source.describe(&error)),
                    }
                }
                Ok(None) => return Err(GridError::Unreadable(failures.join("; "))),
                Err(io::TimedOut) => {
                    hopes.drain(..).for_each(|disk| self.read_health.disfavour(disk));
                    if when_slow == WhenSlow::GiveUp {
                        return Err(GridError::Unreadable("a disk is slow".into()));
                    }
                }
            }
        }
        Ok(read)
    }

    /// For a segment with one shard, which leaves nothing to choose.
    pub(super) async fn read_only_source(&self, address: &SegmentAddress, source: Source) -> Result<Rope> {
        let (source, outcome) = self.read_source(address, source).await;
        outcome.map_err(|error| GridError::Unreadable(source.describe(&error)))
    }

    async fn read_source(&self, address: &SegmentAddress, source: Source) -> (Source, Result<Rope, ShardError>) {
        let began = io::now();
        let outcome = self.shards.read(source.shard, source.span.clone()).await;
        match &outcome {
            Ok(_) => self.read_health.note_latency(source.span.len(), began.elapsed()),
            Err(error) => {
                self.read_health.disfavour(source.shard.disk);
                if matches!(error, ShardError::Disk(DiskError::Missing | DiskError::Corrupt | DiskError::Unreadable(_)))
                {
                    self.report_damage(address);
                }
            }
        }
        (source, outcome)
    }
}
