//! What becomes of versions and uploads whose pieces are not as the backup left them.

use super::{
    FindingKind, Reconciler, Result,
    segments::{VERDICTS, Verdict},
};
use crate::{
    Content, Row, SegmentAddress, Upload, Version,
    logic::{
        garbage,
        history::{self, Unlocked},
        ledger::{Ledger, Terms},
        tables::{CURRENT, GARBAGE, HISTORY, PARTS, Table, UPLOADS},
        upkeep::queue_damaged,
    },
    record::{Garbage, GarbageKey, Remains},
};
use ballast_catalog::Versioning;
use ballast_meta::{LogicError, Txn, View};
use ballast_types::Format;

impl Reconciler<'_> {
    /// Old versions come first, so that one which takes the place of an erased version has been judged already.
    pub(super) fn judge_versions(&mut self) -> Result {
        let draft = self.draft;
        for entry in draft.entries(HISTORY.number).chain(draft.entries(CURRENT.number)) {
            let entry = entry?;
            let (version, row) = (Version::decode(&entry.value)?, Row::from(entry.row));
            let Some(content) = &version.content else { continue };
            let (summary, verdict) = (version.summary, verdict_on(&draft.view(&row)?, &row, content)?);
            let kind = match verdict {
                Some(Verdict::Erased(key)) => {
                    Some(draft.edit(&row, |txn| drop_erased(txn, version, &SegmentAddress { row: row.clone(), key }))?)
                }
                Some(Verdict::Moved) => {
                    draft.edit(&row, |txn| {
                        note_recall(txn, &row, version);
                        Ok(())
                    })?;
                    Some(FindingKind::Moved)
                }
                verdict => verdict.map(Verdict::kind),
            };
            self.totals.objects += u64::from(kind != Some(FindingKind::Erased));
            if let Some(kind) = kind {
                self.report(kind, &row, Some(summary.id()), summary.modified, summary.size)?;
            }
        }
        Ok(())
    }

    pub(super) fn judge_uploads(&mut self) -> Result {
        for entry in self.draft.entries(UPLOADS.number) {
            let entry = entry?;
            let (upload, row) = (Upload::decode(&entry.value)?, Row::from(entry.row));
            let size_bytes = self.draft.edit(&row, |txn| drop_erased_parts(txn, &row, &upload))?;
            self.report(FindingKind::OpenUpload, &row, None, upload.initiated, size_bytes)?;
        }
        Ok(())
    }

    /// Leaves no segment that only garbage refers to. Repair would try to mend them for as long as the hold lasts.
    pub(super) fn take_garbage_apart(&self) -> Result {
        // Parts turn into pieces, which may sort before them.
        for entry in self.draft.entries(GARBAGE.number).chain(self.draft.entries(GARBAGE.number)) {
            let entry = entry?;
            let (id, batch, _) = Table::<Garbage>::positioned(&entry)?;
            let key = GarbageKey { row: entry.row.into(), id, batch };
            while self.draft.edit(&key.row, |txn| garbage::claim_early(txn, &key))? {}
        }
        Ok(())
    }
}

fn verdict_on(view: &View, row: &Row, content: &Content) -> Result<Option<Verdict>, LogicError> {
    if content.parts == 0 {
        return VERDICTS.get(view, row, &content.id.0);
    }
    let mut parts = PARTS.entries_of(view, row, content.id, 0);
    parts.try_fold(None, |worst, part| Ok(VERDICTS.get(view, row, &part?.1.piece.0)?.max(worst)))
}

/// A version that lay only in a cloud pool and is now whole on the disks was brought back, and the pool may have lost it.
/// It counts as being in the middle of a move, so that ILM checks the pool before it relies on it again.
fn note_recall(txn: &mut Txn, row: &Row, mut version: Version) {
    let Some(Content { placed, .. }) = &mut version.content else { return };
    if let Some(tiering) = placed.tiering.as_mut().filter(|tiering| !tiering.has_local_copy) {
        tiering.has_local_copy = true;
        placed.moving = Some(0);
        history::rewrite(txn, row, &version);
    }
}

/// Its data was erased, so it had been deleted. If Object Lock says that it cannot have been, it stays for all to see.
fn drop_erased(txn: &mut Txn, version: Version, erased: &SegmentAddress) -> Result<FindingKind, LogicError> {
    let Ok(doomed) = Unlocked::check(version, txn.time(), true) else {
        queue_damaged(txn, erased)?;
        return Ok(FindingKind::Unreadable);
    };
    let terms = Terms {
        epoch: 0,
        versioning: Versioning::Enabled,
        sent: txn.time(),
        born: txn.time(),
        duties: Default::default(),
    };
    let mut ledger = Ledger::open(txn, &erased.row)?;
    history::remove(txn, &erased.row, &mut ledger, doomed, terms)?;
    ledger.save(txn);
    Ok(FindingKind::Erased)
}

/// So that the upload cannot be completed with them. Returns the size of the parts that stay.
fn drop_erased_parts(txn: &mut Txn, row: &Row, upload: &Upload) -> Result<u64, LogicError> {
    let (mut ledger, mut size_bytes) = (Ledger::open(txn, row)?, 0u64);
    for (number, part) in PARTS.entries_of(txn, row, upload.id, 0).collect::<Result<Vec<_>, _>>()? {
        if let Some(Verdict::Erased(_)) = VERDICTS.get(txn, row, &part.piece.0)? {
            PARTS.delete(txn, row, &upload.id.suffix(number));
            ledger.count_part(part.size, -1);
            garbage::enqueue(txn, row, part.piece, Remains::Piece);
        } else {
            size_bytes = size_bytes.saturating_add(part.size);
        }
    }
    ledger.save(txn);
    Ok(size_bytes)
}
