//! One range's share of a listing. A common prefix costs one seek, however many keys lie beneath it.

use super::{
    Outcome, Query,
    ledger::next_range,
    tables::{CURRENT, HISTORY, NULL_VERSIONS, UPLOADS},
};
use crate::{ChecksumAlgorithm, ChecksumKind, ContentId, Row, Stamp, Summary, Upload, Version, VersionId};
use ballast_meta::{Entry, LogicError, View};
use ballast_types::{Format, Timestamp};
use serde::{Deserialize, Serialize};

pub const MAX_PAGE_ENTRIES: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Listed<T> {
    Key(String, T),
    CommonPrefix(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedVersion {
    pub summary: Summary,
    pub is_latest: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedUpload {
    pub id: ContentId,
    pub initiated: Timestamp,
    pub checksum: Option<(ChecksumAlgorithm, ChecksumKind)>,
}

#[derive(Serialize, Deserialize)]
pub struct RangePage<T> {
    pub entries: Vec<Listed<T>>,
    /// Where the listing goes on, if this range ran out before the limit did.
    pub next: Option<Row>,
}

/// What to list, from the query's row on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Window {
    pub prefix: Row,
    /// Empty for none.
    pub delimiter: String,
    pub limit: usize,
}

impl Window {
    /// The common prefix that stands for this row in the listing, if one does.
    pub fn common_prefix(&self, row: &[u8]) -> Option<Row> {
        let rest = row.strip_prefix(&*self.prefix).filter(|_| !self.delimiter.is_empty())?;
        let at = memchr::memmem::find(rest, self.delimiter.as_bytes())?;
        Some(row[..self.prefix.len() + at + self.delimiter.len()].into())
    }

    fn page<T, I: Iterator<Item = Result<(Vec<u8>, T), LogicError>>>(
        &self,
        view: &View,
        from: &Row,
        scan: impl Fn(&Row, &Row) -> I,
    ) -> Outcome<RangePage<T>> {
        let (mut from, end) = (from.clone(), self.prefix.past_prefix());
        let (mut rows, mut entries) = (scan(&from, &end), Vec::new());
        while entries.len() < self.limit.min(MAX_PAGE_ENTRIES + 1) {
            let Some((row, item)) = rows.next().transpose()? else {
                let next = next_range(view, &end).map(|next| next.max(from)).filter(|next| *next < end);
                return Ok(RangePage { entries, next });
            };
            entries.push(match self.common_prefix(&row) {
                Some(prefix) => {
                    from = prefix.past_prefix();
                    rows = scan(&from, &end);
                    Listed::CommonPrefix(prefix.into_key())
                }
                None => Listed::Key(Row::from(row).into_key(), item),
            });
        }
        Ok(RangePage { entries, next: None })
    }
}

#[derive(Serialize, Deserialize)]
pub struct ListObjects(pub Window);

impl Query for ListObjects {
    type Reply = RangePage<Summary>;

    fn run(self, view: &View, row: &Row) -> Outcome<Self::Reply> {
        self.0.page(view, row, |from, end| {
            view.scan_until(CURRENT.number, (from, &[]), end)
                .map(|entry| entry.and_then(|entry| Ok((entry.row, Summary::of_stored_version(&entry.value)?))))
        })
    }
}

/// Versions by key, newest first. In the query's own row, only those older than `after`.
fn version_page<T>(
    view: &View,
    row: &Row,
    window: &Window,
    after: Option<VersionId>,
    show: fn(Version) -> T,
) -> Outcome<RangePage<T>> {
    let current = CURRENT.get(view, row, &[])?.map(|current| current.summary);
    let after: Option<Stamp> = match after {
        None => None,
        Some(VersionId::Unique(stamp)) => Some(stamp),
        // A null version that has gone since the last page leaves no trace of its place. Starting its key again may
        // repeat versions, where going on to the next key would hide some.
        Some(VersionId::Null) => match current.filter(|current| current.is_null) {
            Some(current) => Some(current.stamp),
            None => NULL_VERSIONS.get(view, row, &[])?,
        },
    };
    let skips_current = after.zip(current).is_some_and(|(after, current)| current.stamp >= after);
    let older = after.map(|after| [&after.suffix()[..], &[0]].concat()).unwrap_or_default();
    window.page(view, row, |from, end| {
        let current_from = if from == row && skips_current { from.next() } else { from.clone() };
        let mut current = view.scan_until(CURRENT.number, (&current_from, &[]), end).peekable();
        let mut history =
            view.scan_until(HISTORY.number, (from, if from == row { &older } else { &[] }), end).peekable();
        std::iter::from_fn(move || match (current.peek(), history.peek()) {
            (Some(Ok(first)), Some(Ok(second))) if first.row > second.row => history.next(),
            (None, _) | (_, Some(Err(_))) => history.next(),
            (Some(_), _) => current.next(),
        })
        .map(move |entry| entry.and_then(|Entry { row, value, .. }| Ok((row, show(Version::decode(&value)?)))))
    })
}

#[derive(Serialize, Deserialize)]
pub struct ListVersions(pub Window, pub Option<VersionId>);

impl Query for ListVersions {
    type Reply = RangePage<ListedVersion>;

    fn run(self, view: &View, row: &Row) -> Outcome<Self::Reply> {
        version_page(view, row, &self.0, self.1, |version| ListedVersion {
            summary: version.summary,
            is_latest: version.superseded.is_none(),
        })
    }
}

/// As [`ListVersions`], with whole records: for the scans that apply rules.
#[derive(Serialize, Deserialize)]
pub struct ScanVersions(pub Window, pub Option<VersionId>);

impl Query for ScanVersions {
    type Reply = RangePage<Version>;

    fn run(self, view: &View, row: &Row) -> Outcome<Self::Reply> {
        version_page(view, row, &self.0, self.1, |version| version)
    }
}

/// Uploads by key, oldest first. In the query's own row, only those after the id.
#[derive(Serialize, Deserialize)]
pub struct ListUploads(pub Window, pub Option<ContentId>);

impl Query for ListUploads {
    type Reply = RangePage<ListedUpload>;

    fn run(self, view: &View, row: &Row) -> Outcome<Self::Reply> {
        let later = self.1.map(|after| after.suffix(0).to_vec()).unwrap_or_default();
        self.0.page(view, row, |from, end| {
            view.scan_until(UPLOADS.number, (from, if from == row { &later } else { &[] }), end).map(|entry| {
                let entry = entry?;
                let Upload { id, initiated, checksum, .. } = Upload::decode(&entry.value)?;
                Ok((entry.row, ListedUpload { id, initiated, checksum }))
            })
        })
    }
}

/// Replies with the first row from this one on that has an unfinished upload, in this range.
#[derive(Serialize, Deserialize)]
pub struct NextUploadRow;

impl Query for NextUploadRow {
    type Reply = Option<Row>;

    fn run(self, view: &View, row: &Row) -> Outcome<Option<Row>> {
        Ok(view.scan(UPLOADS.number, (row, &[])).next().transpose()?.map(|entry| entry.row.into()))
    }
}
