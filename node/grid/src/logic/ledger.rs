//! What a range keeps about each bucket as a whole: its usage, and the epoch of its settings.

use super::{
    Command, Outcome, Query,
    replication::Duties,
    tables::{BUCKETS, CURRENT, HISTORY},
};
use crate::{Refusal, Row, Summary, Target};
use ballast_catalog::{Bucket, Versioning};
use ballast_meta::{LogicError, Txn, View};
use ballast_types::{Format, Timestamp};
use serde::{Deserialize, Serialize};

/// A split leaves the counts with the lower half, so one range's may be negative. Their sum is right.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Versions count; delete markers do not.
    pub objects: i64,
    pub bytes: i64,
    /// In the parts of unfinished uploads.
    pub upload_bytes: i64,
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.objects = self.objects.wrapping_add(other.objects);
        self.bytes = self.bytes.wrapping_add(other.bytes);
        self.upload_bytes = self.upload_bytes.wrapping_add(other.upload_bytes);
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct BucketState {
    epoch: u64,
    usage: Usage,
}

impl Format for BucketState {
    const NAME: &'static str = "a bucket's state";
}

/// The bucket's settings as the sender of a command saw them.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Terms {
    pub epoch: u64,
    pub versioning: Versioning,
    /// The sender's clock.
    pub sent: Timestamp,
    /// The sender's `birth_time`, for a command that may make a version.
    pub born: Timestamp,
    pub duties: Duties,
}

impl Terms {
    pub fn of(bucket: &Bucket) -> Self {
        Self {
            epoch: bucket.epoch,
            versioning: bucket.versioning,
            sent: ballast_io::wall_clock(),
            born: Timestamp::default(),
            duties: Duties::default(),
        }
    }

    /// For a command that may make a version.
    pub fn of_write(bucket: &Bucket, target: &Target, born: Timestamp) -> Self {
        Self { born, duties: Duties::of(bucket, target), ..Self::of(bucket) }
    }
}

/// A bucket's state in this range, read for a command to change and save.
pub struct Ledger {
    row: Row,
    state: BucketState,
}

impl Ledger {
    pub fn open(view: &View, row: &Row) -> Result<Self, LogicError> {
        let range_start = Row::from(view.bounds().start.as_slice());
        let row = row.bucket().map(Row::bucket_start).filter(|start| *start > range_start).unwrap_or(range_start);
        Ok(Self { state: BUCKETS.get(view, &row, &[])?.unwrap_or_default(), row })
    }

    /// Refuses a command that was decided under settings which have since changed.
    pub fn open_under(view: &View, row: &Row, terms: Terms) -> Outcome<Self> {
        let mut ledger = Self::open(view, row)?;
        if terms.epoch < ledger.state.epoch {
            return Err(Refusal::StaleBucket.into());
        }
        ledger.state.epoch = terms.epoch;
        Ok(ledger)
    }

    /// `sign` is 1 for a version that comes, and -1 for one that goes.
    pub fn count_version(&mut self, summary: &Summary, sign: i64) {
        if !summary.is_marker {
            self.state.usage += Usage { objects: sign, bytes: signed(summary.size, sign), upload_bytes: 0 };
        }
    }

    pub fn count_part(&mut self, size: u64, sign: i64) {
        self.state.usage += Usage { upload_bytes: signed(size, sign), ..Usage::default() };
    }

    pub fn save(self, txn: &mut Txn) {
        BUCKETS.put(txn, &self.row, &[], &self.state);
    }
}

fn signed(size: u64, sign: i64) -> i64 {
    size.cast_signed().wrapping_mul(sign)
}

/// The upper half of a bucket that a split cuts inherits its epoch.
pub fn split(txn: &mut Txn, at_row: &Row) -> Result<(), LogicError> {
    if at_row.bucket().is_some() {
        let lower = Ledger::open(txn, at_row)?;
        if lower.row != *at_row {
            BUCKETS.put(txn, at_row, &[], &BucketState { epoch: lower.state.epoch, usage: Usage::default() });
        }
    }
    Ok(())
}

fn bucket_end(row: &Row) -> Row {
    row.bucket().map_or_else(|| row.clone(), Row::bucket_start).past_prefix()
}

/// Where the next range starts, if it holds rows before `end`.
pub fn next_range(view: &View, end: &Row) -> Option<Row> {
    view.bounds().end.as_deref().map(Row::from).filter(|next| next < end)
}

/// Makes this range refuse the bucket's writes from older epochs. Replies with the bucket's next range.
#[derive(Serialize, Deserialize)]
pub struct FenceBucket {
    pub epoch: u64,
    pub require_empty: bool,
}

impl Command for FenceBucket {
    type Reply = Option<Row>;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<Option<Row>> {
        let (mut ledger, end) = (Ledger::open(txn, row)?, bucket_end(row));
        if self.require_empty {
            for table in [CURRENT.number, HISTORY.number] {
                if txn.scan_until(table, (&ledger.row, &[]), &end).next().transpose()?.is_some() {
                    return Err(Refusal::BucketNotEmpty.into());
                }
            }
        }
        ledger.state.epoch = ledger.state.epoch.max(self.epoch);
        ledger.save(txn);
        Ok(next_range(txn, &end))
    }
}

/// Replies with this range's share of the bucket's usage, and the bucket's next range.
#[derive(Serialize, Deserialize)]
pub struct ReadUsage;

impl Query for ReadUsage {
    type Reply = (Usage, Option<Row>);

    fn run(self, view: &View, row: &Row) -> Outcome<Self::Reply> {
        Ok((Ledger::open(view, row)?.state.usage, next_range(view, &bucket_end(row))))
    }
}
