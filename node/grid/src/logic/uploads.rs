//! Multipart uploads. Their races are settled here, one entry at a time.

use super::{
    Command, Outcome, Query, garbage,
    ledger::{Ledger, Terms},
    objects::NewVersion,
    segments::NewPiece,
    tables::{CURRENT, HISTORY, PARTS, UPLOADS},
};
use crate::{Checksum, Content, ContentId, Part, Placed, Refusal, Row, Upload, Version, record::Remains};
use ballast_meta::{LogicError, Txn, View};
use serde::{Deserialize, Serialize};

/// How far beneath the latest version a repeated Complete looks for its object.
const RECENT_VERSIONS: usize = 100;
const MAX_PARTS_PER_REPLY: usize = 10_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum UploadState {
    Open(Box<Upload>),
    /// Its parts can still be listed, and completing it again with the same parts succeeds.
    Completed(Box<Version>),
}

fn find_open(view: &View, row: &Row, id: ContentId) -> Outcome<Upload> {
    Ok(UPLOADS.get(view, row, &id.0)?.ok_or(Refusal::NoSuchUpload)?)
}

fn find(view: &View, row: &Row, id: ContentId) -> Outcome<UploadState> {
    if let Some(upload) = UPLOADS.get(view, row, &id.0)? {
        return Ok(UploadState::Open(Box::new(upload)));
    }
    for version in CURRENT.values(view, row).chain(HISTORY.values(view, row)).take(RECENT_VERSIONS) {
        let version = version?;
        if version.content.as_ref().is_some_and(|content| content.id == id && content.parts > 0) {
            return Ok(UploadState::Completed(Box::new(version)));
        }
    }
    Err(Refusal::NoSuchUpload.into())
}

fn parts(view: &View, row: &Row, upload: ContentId, from_number: u64, limit: usize) -> Result<Vec<Part>, LogicError> {
    PARTS.entries_of(view, row, upload, from_number).take(limit).map(|entry| entry.map(|(_, part)| part)).collect()
}

#[derive(Serialize, Deserialize)]
pub struct CreateUpload {
    pub terms: Terms,
    pub upload: Upload,
}

impl Command for CreateUpload {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        Ledger::open_under(txn, row, self.terms)?;
        UPLOADS.put(txn, row, &self.upload.id.0, &self.upload);
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct PutPart {
    pub upload: ContentId,
    pub number: u16,
    pub digest: [u8; 16],
    pub checksum: Option<Checksum>,
    pub piece: NewPiece,
}

impl Command for PutPart {
    type Reply = Part;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<Part> {
        let Self { upload, number, digest, checksum, piece } = self;
        find_open(txn, row, upload)?;
        piece.check(txn, row)?.commit(txn, row)?;
        let (mut ledger, suffix) = (Ledger::open(txn, row)?, upload.suffix(number.into()));
        if let Some(replaced) = PARTS.get(txn, row, &suffix)? {
            ledger.count_part(replaced.size, -1);
            garbage::enqueue(txn, row, replaced.piece, Remains::Piece);
        }
        let part = Part {
            number,
            piece: piece.id,
            size: piece.size,
            digest,
            checksum,
            modified: txn.time(),
            layout: piece.layout,
            start: 0,
        };
        PARTS.put(txn, row, &suffix, &part);
        ledger.count_part(part.size, 1);
        ledger.save(txn);
        Ok(part)
    }
}

#[derive(Serialize, Deserialize)]
pub struct CompleteUpload {
    pub new: NewVersion,
    pub upload: ContentId,
    /// In ascending order of number, each with the piece that the sender saw.
    pub parts: Vec<(u16, ContentId)>,
}

impl Command for CompleteUpload {
    type Reply = Version;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<Version> {
        let upload = match find(txn, row, self.upload)? {
            UploadState::Open(upload) => *upload,
            UploadState::Completed(version) if version.summary.etag == self.new.etag => return Ok(*version),
            UploadState::Completed(_) => return Err(Refusal::NoSuchUpload.into()),
        };
        let mut wanted = self.parts.into_iter().peekable();
        let (chosen, unused): (Vec<_>, Vec<_>) = parts(txn, row, upload.id, 0, usize::MAX)?
            .into_iter()
            .partition(|part| wanted.next_if_eq(&(part.number, part.piece)).is_some());
        if wanted.peek().is_some() || chosen.is_empty() {
            return Err(Refusal::InvalidPart(wanted.peek().map_or(0, |missing| missing.0)).into());
        }
        let mut succession = self.new.check(txn, row, upload.attributes, upload.lock)?;

        let parts = u16::try_from(chosen.len()).unwrap_or(u16::MAX);
        let placed = Placed::as_written(chosen.iter().map(|part| part.layout));
        succession.version.content = Some(Content { id: upload.id, parts, encryption: upload.encryption, placed });
        for part in unused {
            succession.ledger.count_part(part.size, -1);
            PARTS.delete(txn, row, &upload.id.suffix(part.number.into()));
            garbage::enqueue(txn, row, part.piece, Remains::Piece);
        }
        for part in chosen {
            succession.ledger.count_part(part.size, -1);
            let start = succession.version.summary.size;
            succession.version.summary.size = start.saturating_add(part.size);
            PARTS.put(txn, row, &upload.id.suffix(part.number.into()), &Part { start, ..part });
        }
        UPLOADS.delete(txn, row, &upload.id.0);
        Ok(succession.commit(txn, row)?)
    }
}

#[derive(Serialize, Deserialize)]
pub struct AbortUpload(pub ContentId);

impl Command for AbortUpload {
    type Reply = ();

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<()> {
        find_open(txn, row, self.0)?;
        let mut ledger = Ledger::open(txn, row)?;
        parts(txn, row, self.0, 0, usize::MAX)?.iter().for_each(|part| ledger.count_part(part.size, -1));
        ledger.save(txn);
        UPLOADS.delete(txn, row, &self.0.0);
        garbage::enqueue(txn, row, self.0, Remains::Parts);
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct FindUpload(pub ContentId);

impl Query for FindUpload {
    type Reply = UploadState;

    fn run(self, view: &View, row: &Row) -> Outcome<UploadState> {
        find(view, row, self.0)
    }
}

#[derive(Serialize, Deserialize)]
pub struct ListParts {
    pub upload: ContentId,
    pub after_number: u16,
    pub limit: usize,
}

impl Query for ListParts {
    type Reply = Vec<Part>;

    fn run(self, view: &View, row: &Row) -> Outcome<Vec<Part>> {
        Ok(parts(view, row, self.upload, u64::from(self.after_number) + 1, self.limit.min(MAX_PARTS_PER_REPLY))?)
    }
}
