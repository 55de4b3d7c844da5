//! One command's reads and writes. The writes are held back until the command succeeds, and are then logged.

use crate::{
    Refusal, Revision, Settings,
    records::{Key, Kind, Record, Stored},
};
use ballast_meta::{LogicError, SYSTEM_ROW, Txn, View};
use ballast_types::{BucketId, Format, FormatError};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Each record, under its encoded key.
pub(super) const RECORDS: u8 = 16;
/// The keys that each recent revision touched.
pub(super) const LOG: u8 = 17;
const COUNTERS: u8 = 18;
const BUCKET_NAMES: u8 = 19;

/// A node that is further behind than this loads the whole catalog again.
pub(super) const LOG_REVISIONS: u64 = 4096;

pub(super) enum Failure {
    Refused(Refusal),
    Damaged(LogicError),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<LogicError> for Failure {
    fn from(error: LogicError) -> Self {
        Self::Damaged(error)
    }
}

impl From<FormatError> for Failure {
    fn from(error: FormatError) -> Self {
        Self::Damaged(error.into())
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Counters {
    pub revision: Revision,
    pub last_node: u32,
    pub last_disk: u32,
    pub last_bucket: u64,
    pub buckets: u64,
}

impl Format for Counters {
    const NAME: &'static str = "the catalog's counters";
}

impl Counters {
    pub fn read(view: &View) -> Result<Self, LogicError> {
        Ok(view.get(COUNTERS, SYSTEM_ROW, &[])?.map(|bytes| Self::decode(&bytes)).transpose()?.unwrap_or_default())
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct LogEntry(pub Vec<Key>);

impl Format for LogEntry {
    const NAME: &'static str = "an entry of the catalog's log";
}

#[derive(Serialize, Deserialize)]
struct NamedBucket(BucketId);

impl Format for NamedBucket {
    const NAME: &'static str = "a bucket's name";
}

impl Key {
    pub(super) fn to_suffix(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("keys hold only what postcard can write")
    }
}

pub(super) fn read_record(view: &View, key: &Key) -> Result<Option<Record>, LogicError> {
    Ok(view.get(RECORDS, SYSTEM_ROW, &key.to_suffix())?.map(|bytes| Record::decode(&bytes)).transpose()?)
}

/// Reads do not see the command's own writes.
pub(super) struct Edit<'a> {
    txn: &'a mut Txn,
    pub counters: Counters,
    touched: Vec<Key>,
    writes: Vec<(u8, Vec<u8>, Option<Vec<u8>>)>,
}

impl<'a> Edit<'a> {
    pub fn begin(txn: &'a mut Txn) -> Result<Self, LogicError> {
        Ok(Self { counters: Counters::read(txn)?, txn, touched: Vec::new(), writes: Vec::new() })
    }

    /// The revision that this edit makes.
    pub fn revision(&self) -> Revision {
        Revision(self.counters.revision.0 + 1)
    }

    pub fn time(&self) -> ballast_types::Timestamp {
        self.txn.time()
    }

    pub fn has(&self, key: &Key) -> Result<bool, LogicError> {
        Ok(self.txn.get(RECORDS, SYSTEM_ROW, &key.to_suffix())?.is_some())
    }

    pub fn get<T: Stored>(&self, key: &Key) -> Result<Option<T>, LogicError> {
        read_record(self.txn, key)?.map(expect_kind).transpose()
    }

    /// `name` is what a refusal calls the record, such as "user ann".
    pub fn require<T: Stored>(&self, key: &Key, name: impl ToString) -> Result<T, Failure> {
        Ok(self.get(key)?.ok_or_else(|| Refusal::Missing(name.to_string()))?)
    }

    pub fn settings(&self) -> Result<Settings, LogicError> {
        Ok(self.get(&Key::Settings())?.unwrap_or_default())
    }

    /// The records of one kind that `wanted` picks. It reads them all, so it suits only rare commands.
    pub fn find<T: Stored>(&self, kind: Kind, wanted: impl Fn(&T) -> bool) -> Result<Vec<T>, LogicError> {
        let mut found = Vec::new();
        for entry in self.txn.scan_row(RECORDS, SYSTEM_ROW, &[kind as u8]) {
            let entry = entry?;
            if entry.suffix.first() != Some(&(kind as u8)) {
                break;
            }
            found.extend(Some(expect_kind(Record::decode(&entry.value)?)?).filter(&wanted));
        }
        Ok(found)
    }

    pub fn put<T: Stored>(&mut self, record: T) -> Arc<T> {
        let record = Arc::new(record);
        self.writes.push((RECORDS, record.key().to_suffix(), Some(record.clone().into_record().encode())));
        self.touched.push(record.key());
        record
    }

    pub fn delete(&mut self, key: Key) {
        self.writes.push((RECORDS, key.to_suffix(), None));
        self.touched.push(key);
    }

    pub fn bucket_named(&self, name: &str) -> Result<Option<BucketId>, LogicError> {
        let bytes = self.txn.get(BUCKET_NAMES, SYSTEM_ROW, name.as_bytes())?;
        Ok(bytes.map(|bytes| NamedBucket::decode(&bytes)).transpose()?.map(|named| named.0))
    }

    pub fn set_bucket_name(&mut self, name: &str, id: Option<BucketId>) {
        self.writes.push((BUCKET_NAMES, name.into(), id.map(|id| NamedBucket(id).encode())));
    }

    pub fn abandon(self) -> Revision {
        self.counters.revision
    }

    pub fn commit(mut self) -> Revision {
        if self.touched.is_empty() {
            return self.abandon();
        }
        let revision = self.revision();
        self.counters.revision = revision;
        for (table, suffix, value) in self.writes {
            match value {
                Some(value) => self.txn.put(table, SYSTEM_ROW, &suffix, value),
                None => self.txn.delete(table, SYSTEM_ROW, &suffix),
            }
        }
        self.txn.put(COUNTERS, SYSTEM_ROW, &[], self.counters.encode());
        self.txn.put(LOG, SYSTEM_ROW, &revision.0.to_be_bytes(), LogEntry(self.touched).encode());
        if let Some(oldest) = revision.0.checked_sub(LOG_REVISIONS) {
            self.txn.delete(LOG, SYSTEM_ROW, &oldest.to_be_bytes());
        }
        revision
    }
}

fn expect_kind<T: Stored>(record: Record) -> Result<T, LogicError> {
    let record = T::from_record(record).ok_or_else(|| LogicError::new("a catalog record lies under the wrong key"))?;
    Ok(Arc::unwrap_or_clone(record))
}
