//! Reading a backup from a running cluster. The caller keeps its place, and the node that it asks keeps nothing.

use super::parts::{Manifest, Page, Part, row_after};
use crate::Core;
use ballast_catalog::CatalogError;
use ballast_meta::{ExportCursor, ExportError, RowSpan};
use ballast_types::{Format, FormatError};
use serde::{Deserialize, Serialize};

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("cannot back up the metadata: {0}")]
    Export(#[from] ExportError),
    #[error("cannot back up the cluster key: {0}")]
    Key(#[from] CatalogError),
    #[error(transparent)]
    Cursor(#[from] FormatError),
}

pub struct BackupPage {
    /// For an [`ArchiveWriter`](super::ArchiveWriter). It is in the clear, and may hold the cluster key.
    pub bytes: Vec<u8>,
    /// What to ask for next. `None` after the last page.
    pub next: Option<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
enum Cursor {
    /// At the first row of a range.
    Before(Vec<u8>),
    Within(RowSpan, ExportCursor),
}

impl Format for Cursor {
    const NAME: &'static str = "the backup's cursor";
}

impl Core {
    /// With no cursor, the first page.
    pub async fn read_backup(&self, cursor: Option<&[u8]>) -> Result<BackupPage, BackupError> {
        let (parts, next) = match cursor.map(Cursor::decode).transpose()? {
            None => (vec![Part::Manifest(self.manifest())], Some(Cursor::Before(RowSpan::data().start))),
            Some(Cursor::Before(row)) => {
                let (span, export) = self.meta.begin_export(&row).await?;
                self.read_rows(span, export).await?
            }
            Some(Cursor::Within(span, export)) => self.read_rows(span, export).await?,
        };
        Ok(BackupPage { bytes: Page(parts).encode(), next: next.map(|cursor| cursor.encode()) })
    }

    fn manifest(&self) -> Manifest {
        let (cluster, began) = (self.node.cluster(), ballast_io::wall_clock());
        Manifest { cluster, began, release: env!("CARGO_PKG_VERSION").into() }
    }

    async fn read_rows(&self, span: RowSpan, export: ExportCursor) -> Result<(Vec<Part>, Option<Cursor>), BackupError> {
        let (chunk, rest) = self.meta.export(export).await?;
        let key = if span.is_system() { self.catalog.key_for(&chunk).await? } else { None };
        let next = match rest {
            Some(export) => Some(Cursor::Within(span.clone(), export)),
            None => row_after(&span).map(Cursor::Before),
        };
        let key = key.map(|key| Part::ClusterKey(key.export().as_str().into()));
        Ok(([Part::Rows { span, chunk, is_last: rest.is_none() }].into_iter().chain(key).collect(), next))
    }
}
