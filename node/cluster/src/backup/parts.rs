//! What a backup holds: a manifest, each object range in order, the system range, and the cluster key.
//!
//! Each range is of one moment, and all that belongs to a key lies in one range. The system range comes last, so that
//! it has every bucket, disk, layout and wrapping key that the others name.

use super::archive::{ArchiveError, ArchiveReader, Passphrase};
use ballast_catalog::ClusterKey;
use ballast_meta::{Chunk, RowSpan};
use ballast_types::{ClusterId, Format, Timestamp};
use serde::{Deserialize, Serialize};
use std::io::Read;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub cluster: ClusterId,
    /// It holds every write that had been answered by then.
    pub began: Timestamp,
    pub release: String,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Part {
    Manifest(Manifest),
    /// The next rows of a range. A range with none has one such part too.
    Rows {
        span: RowSpan,
        chunk: Chunk,
        is_last: bool,
    },
    /// As it is exported. It stands anywhere after the manifest.
    ClusterKey(String),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Page(pub Vec<Part>);

impl Format for Page {
    const NAME: &'static str = "a page of the backup";
}

/// The first row of the range that a backup holds after `span`. `None` after the last.
pub(super) fn row_after(span: &RowSpan) -> Option<Vec<u8>> {
    (!span.is_system()).then(|| span.end.clone().unwrap_or(RowSpan::system().start))
}

/// A backup whose manifest has been read. Its calls block.
pub struct Backup<R> {
    archive: ArchiveReader<R>,
    pub manifest: Manifest,
}

impl<R: Read> Backup<R> {
    pub fn open(input: R, passphrase: &Passphrase) -> Result<Self, ArchiveError> {
        let mut archive = ArchiveReader::open(input, passphrase)?;
        let Page(first) = Page::decode(&archive.next_page()?.ok_or(ArchiveError::CutShort)?)?;
        let [Part::Manifest(manifest)] = &first[..] else { return Err(damaged("it has no manifest")) };
        Ok(Self { archive, manifest: manifest.clone() })
    }

    /// Reads the rest. It succeeds only if the backup is whole, with its key and every row.
    pub fn verify(self) -> Result<(), ArchiveError> {
        self.read(|_, _| Ok(())).map(drop)
    }

    /// What `load` has been given counts only if this succeeds.
    pub(super) fn read<E: From<ArchiveError>>(
        mut self,
        mut load: impl FnMut(&RowSpan, Chunk) -> Result<(), E>,
    ) -> Result<ClusterKey, E> {
        let (mut expected, mut key) = (Some(RowSpan::data().start), None);
        while let Some(page) = self.archive.next_page()? {
            for part in Page::decode(&page).map_err(ArchiveError::from)?.0 {
                match part {
                    Part::Rows { span, chunk, is_last } if expected.as_ref() == Some(&span.start) => {
                        load(&span, chunk)?;
                        expected = if is_last { row_after(&span) } else { expected };
                    }
                    Part::ClusterKey(text) => key = ClusterKey::import(&text).ok(),
                    Part::Rows { .. } | Part::Manifest(_) => return Err(damaged("its ranges are out of order").into()),
                }
            }
        }
        Ok(key.filter(|_| expected.is_none()).ok_or_else(|| damaged("it lacks a range, or the cluster key"))?)
    }
}

fn damaged(how: &str) -> ArchiveError {
    ArchiveError::Damaged(how.into())
}
