//! A key's versions: finding them, adding one on top, and removing one. No other code writes them.

use super::{
    Outcome,
    conditions::Conditions,
    garbage,
    ledger::{Ledger, Terms},
    tables::{CURRENT, HISTORY, NULL_VERSIONS},
};
use crate::{ETag, Origin, Refusal, Row, Stamp, Summary, Version, VersionId};
use ballast_catalog::Versioning;
use ballast_meta::{LogicError, Txn, View};
use ballast_types::Timestamp;
use std::time::Duration;

/// A wall clock that is no further behind the age clock than this is taken to be right.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(1);

/// An object or a marker.
pub fn latest(view: &View, row: &Row) -> Result<Option<Version>, LogicError> {
    match CURRENT.get(view, row, &[])? {
        Some(current) => Ok(Some(current)),
        None => HISTORY.values(view, row).next().transpose(),
    }
}

/// The version with that id, or with none the latest.
pub fn find(view: &View, row: &Row, id: Option<VersionId>) -> Result<Option<Version>, LogicError> {
    let Some(id) = id else { return latest(view, row) };
    if let Some(current) = CURRENT.get(view, row, &[])?.filter(|current| current.summary.id() == id) {
        return Ok(Some(current));
    }
    let stamp = match id {
        VersionId::Unique(stamp) => Some(stamp),
        VersionId::Null => NULL_VERSIONS.get(view, row, &[])?,
    };
    let Some(stamp) = stamp else { return Ok(None) };
    Ok(HISTORY.get(view, row, &stamp.suffix())?.filter(|old| old.summary.id() == id))
}

/// Whether any version has this place in the key's order, whatever its id.
pub fn has_stamp(view: &View, row: &Row, stamp: Stamp) -> Result<bool, LogicError> {
    let is_current = CURRENT.get(view, row, &[])?.is_some_and(|current| current.summary.stamp == stamp);
    Ok(is_current || HISTORY.get(view, row, &stamp.suffix())?.is_some())
}

/// As [`find`], but anything other than an object is refused.
pub fn find_object(view: &View, row: &Row, id: Option<VersionId>) -> Outcome<Version> {
    match find(view, row, id)? {
        Some(marker) if marker.summary.is_marker => Err(Refusal::DeleteMarker(marker.summary).into()),
        Some(version) => Ok(version),
        None if id.is_some() => Err(Refusal::NoSuchVersion.into()),
        None => Err(Refusal::NoSuchKey.into()),
    }
}

fn is_current(version: &Version) -> bool {
    version.superseded.is_none() && !version.summary.is_marker
}

/// Alone, it suits only what no client sees and no decision rests on, as it leaves the revision as it was.
pub fn rewrite(txn: &mut Txn, row: &Row, version: &Version) {
    if is_current(version) {
        return CURRENT.put(txn, row, &[], version);
    }
    HISTORY.put(txn, row, &version.summary.stamp.suffix(), version);
    if version.summary.is_null {
        NULL_VERSIONS.put(txn, row, &[], &version.summary.stamp);
    }
}

fn erase(txn: &mut Txn, row: &Row, version: &Version) {
    if is_current(version) {
        return CURRENT.delete(txn, row, &[]);
    }
    HISTORY.delete(txn, row, &version.summary.stamp.suffix());
    if version.summary.is_null {
        NULL_VERSIONS.delete(txn, row, &[]);
    }
}

/// Changes a stored version, moving it between the tables if need be.
pub fn edit(txn: &mut Txn, row: &Row, version: &mut Version, change: impl FnOnce(&mut Version)) {
    erase(txn, row, version);
    change(version);
    version.revision = version.revision.wrapping_add(1);
    rewrite(txn, row, version);
}

/// The one way in which a version ends.
fn discard(txn: &mut Txn, row: &Row, ledger: &mut Ledger, doomed: Unlocked) -> Result<(), LogicError> {
    erase(txn, row, &doomed.0);
    ledger.count_version(&doomed.0.summary, -1);
    doomed.0.content.map_or(Ok(()), |content| garbage::release(txn, row, &content))
}

/// A version that Object Lock has been asked about. Nothing else can be discarded.
pub struct Unlocked(Version);

impl Unlocked {
    pub fn check(version: Version, now: Timestamp, bypass_governance: bool) -> Result<Self, Refusal> {
        if version.lock.allows_deletion(now, bypass_governance) { Ok(Self(version)) } else { Err(Refusal::Locked) }
    }
}

/// Removes a version for good. If it was the latest, the one beneath takes its place.
pub fn remove(txn: &mut Txn, row: &Row, ledger: &mut Ledger, doomed: Unlocked, terms: Terms) -> Result<(), LogicError> {
    let uncovers = doomed.0.superseded.is_none() && terms.versioning != Versioning::Off;
    discard(txn, row, ledger, doomed)?;
    if uncovers && let Some(mut beneath) = latest(txn, row)? {
        edit(txn, row, &mut beneath, |version| version.superseded = None);
    }
    Ok(())
}

/// A new latest version that has passed every check, and is not yet written.
pub struct Succession {
    pub ledger: Ledger,
    pub version: Version,
    /// The latest until now, unless it is the one replaced.
    previous: Option<Version>,
    replaced_null: Option<Unlocked>,
    terms: Terms,
}

impl Succession {
    pub fn check(txn: &Txn, row: &Row, terms: Terms, conditions: &Conditions, nonce: u64) -> Outcome<Self> {
        let ledger = Ledger::open_under(txn, row, terms)?;
        // A bucket that has never been versioned has no history to search.
        let never_versioned = terms.versioning == Versioning::Off;
        let mut previous = if never_versioned { CURRENT.get(txn, row, &[])? } else { latest(txn, row)? };
        conditions.check(previous.as_ref())?;
        // A leader whose clock is behind must not make a version look old enough to expire.
        let modified = txn.time().max(terms.sent);
        let stamp = Stamp::after(previous.as_ref().map(|previous| previous.summary.stamp), modified, nonce);
        let is_null = terms.versioning != Versioning::Enabled;
        let replaced_null = match previous.take_if(|previous| is_null && previous.summary.is_null) {
            None if is_null && !never_versioned => find(txn, row, Some(VersionId::Null))?,
            taken => taken,
        };
        // No clock is trusted here: a null version with any retention at all stays.
        let replaced_null = replaced_null.map(|null| Unlocked::check(null, Timestamp::default(), false)).transpose()?;
        let summary = Summary { stamp, is_null, is_marker: false, modified, size: 0, etag: ETag::default() };
        let born = Some(terms.born).filter(|born| terms.duties.origin.is_none() && *born > modified + CLOCK_TOLERANCE);
        let succession =
            Self { ledger, version: Version { born, ..Version::new(summary) }, previous, replaced_null, terms };
        match terms.duties.origin {
            Some(_) if is_null => Err(Refusal::StaleBucket.into()),
            Some(origin) => succession.into_replica(txn, row, origin),
            None => Ok(succession),
        }
    }

    /// A replica takes the place that its stamp gives it, which may be beneath the latest. Both clusters then have the
    /// same order, whichever way round the versions arrived.
    fn into_replica(mut self, txn: &Txn, row: &Row, origin: Origin) -> Outcome<Self> {
        origin.check(txn, row)?;
        (self.version.summary.stamp, self.version.summary.modified) = (origin.stamp, origin.modified);
        let newer = self.previous.take_if(|latest| latest.summary.stamp > origin.stamp);
        self.version.superseded = newer.map(|latest| latest.ingested());
        Ok(self)
    }

    pub fn commit(mut self, txn: &mut Txn, row: &Row) -> Result<Version, LogicError> {
        if let Some(null) = self.replaced_null {
            discard(txn, row, &mut self.ledger, null)?;
        }
        if let Some(previous) = &mut self.previous {
            edit(txn, row, previous, |previous| previous.superseded = Some(self.version.ingested()));
        }
        self.terms.duties.carry_out(txn, row, &mut self.version, self.terms.epoch)?;
        rewrite(txn, row, &self.version);
        self.ledger.count_version(&self.version.summary, 1);
        self.ledger.save(txn);
        Ok(self.version)
    }
}
