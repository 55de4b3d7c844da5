//! The queries by which a node loads the catalog and then follows it, a page at a time.
//!
//! The log names keys, and a page carries their present values. So a page may be applied twice, and a copy that is
//! loaded while changes go on is whole once it has followed the log from where its load began.

use super::edit::{Counters, LOG, LOG_REVISIONS, LogEntry, RECORDS, read_record};
use crate::{
    Revision,
    records::{Key, Record},
};
use ballast_meta::{LogicError, SYSTEM_ROW, View};
use ballast_types::Format;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// A page ends with the record or the revision that passes this, so that a core is not held up for long by applying it.
const PAGE_BYTES: usize = 64 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Query {
    /// Starts with an empty position.
    Load {
        from: Vec<u8>,
    },
    Follow {
        after: Revision,
    },
}

impl Format for Query {
    const NAME: &'static str = "a catalog query";
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Page {
    Loaded {
        revision: Revision,
        records: Vec<Record>,
        next: Option<Vec<u8>>,
    },
    Followed {
        through: Revision,
        latest: Revision,
        updates: Vec<Update>,
    },
    /// The log no longer reaches back that far, or this replica is behind the node that asks.
    OutOfReach,
}

impl Format for Page {
    const NAME: &'static str = "a page of the catalog";
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Update {
    Put(Record),
    Remove(Key),
}

pub(super) fn answer(view: &View, query: Query) -> Result<Page, LogicError> {
    let latest = Counters::read(view)?.revision;
    match query {
        Query::Load { from } => load(view, &from, latest),
        Query::Follow { after } if latest.0.checked_sub(after.0).is_none_or(|behind| behind > LOG_REVISIONS) => {
            Ok(Page::OutOfReach)
        }
        Query::Follow { after } => follow(view, after, latest),
    }
}

fn load(view: &View, from: &[u8], revision: Revision) -> Result<Page, LogicError> {
    let (mut records, mut page_bytes) = (Vec::new(), 0);
    for entry in view.scan_row(RECORDS, SYSTEM_ROW, from) {
        let entry = entry?;
        if page_bytes >= PAGE_BYTES {
            return Ok(Page::Loaded { revision, records, next: Some(entry.suffix.to_vec()) });
        }
        page_bytes += entry.value.len();
        records.push(Record::decode(&entry.value)?);
    }
    Ok(Page::Loaded { revision, records, next: None })
}

fn follow(view: &View, mut through: Revision, latest: Revision) -> Result<Page, LogicError> {
    let (mut updates, mut sent, mut page_bytes) = (Vec::new(), BTreeSet::new(), 0);
    while through < latest && page_bytes < PAGE_BYTES {
        through.0 += 1;
        let entry = view.get(LOG, SYSTEM_ROW, &through.0.to_be_bytes())?;
        let entry = entry.ok_or_else(|| LogicError::new("the catalog's log has a gap"))?;
        page_bytes += entry.len();
        for key in LogEntry::decode(&entry)?.0.into_iter().filter(|key| sent.insert(key.clone())) {
            let record = read_record(view, &key)?;
            page_bytes += record.as_ref().map_or(0, |record| record.encode().len());
            updates.push(record.map_or(Update::Remove(key), Update::Put));
        }
    }
    Ok(Page::Followed { through, latest, updates })
}
