//! Putting, finding, changing and deleting an object version.

use super::{
    Command, Outcome, Query,
    conditions::{Conditions, Revision},
    garbage,
    history::{self, Succession, Unlocked},
    ledger::{Ledger, Terms},
    replication,
    segments::NewPiece,
    tables::SEGMENTS,
};
use crate::{
    Attributes, Checksum, Content, ETag, Encryption, Extent, Lock, Placed, Refusal, Retention, Row, SegmentKey,
    Summary, Version, VersionId,
};
use ballast_catalog::{Acl, Bucket, DefaultRetention, Tag, Versioning};
use ballast_meta::{Txn, View};
use ballast_types::Timestamp;
use serde::{Deserialize, Serialize};

/// What every command that makes an object version carries.
#[derive(Serialize, Deserialize)]
pub struct NewVersion {
    terms: Terms,
    default_retention: Option<DefaultRetention>,
    nonce: u64,
    conditions: Conditions,
    pub etag: ETag,
    checksum: Option<Checksum>,
}

impl NewVersion {
    pub fn new(
        bucket: &Bucket,
        terms: Terms,
        conditions: &Conditions,
        etag: ETag,
        checksum: &Option<Checksum>,
    ) -> Self {
        Self {
            terms,
            default_retention: bucket.object_lock.and_then(|lock| lock.default_retention),
            nonce: ballast_io::random(),
            conditions: conditions.clone(),
            etag,
            checksum: checksum.clone(),
        }
    }

    pub(super) fn check(self, txn: &Txn, row: &Row, attributes: Attributes, lock: Lock) -> Outcome<Succession> {
        let mut succession = Succession::check(txn, row, self.terms, &self.conditions, self.nonce)?;
        let by_default = self
            .default_retention
            .map(|default| Retention { mode: default.mode, until: default.until(txn.time().max(self.terms.sent)) });
        let version = &mut succession.version;
        version.summary.etag = self.etag;
        version.checksum = self.checksum;
        version.attributes = attributes;
        version.lock = Lock { retention: lock.retention.or(by_default), ..lock };
        Ok(succession)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Body {
    New(NewPiece, Option<Encryption>),
    /// The content of another version of the same key, which must be as it was seen.
    Shared(VersionId, Revision),
}

#[derive(Serialize, Deserialize)]
pub struct PutObject {
    pub new: NewVersion,
    pub attributes: Attributes,
    pub lock: Lock,
    pub body: Body,
}

impl Command for PutObject {
    type Reply = Version;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<Version> {
        let mut succession = self.new.check(txn, row, self.attributes, self.lock)?;
        let version = &mut succession.version;
        match self.body {
            Body::New(piece, encryption) => {
                piece.check(txn, row)?.commit(txn, row)?;
                version.summary.size = piece.size;
                version.content =
                    Some(Content { id: piece.id, parts: 0, encryption, placed: Placed::as_written([piece.layout]) });
            }
            Body::Shared(id, seen) => {
                let source = history::find(txn, row, Some(id))?.filter(|source| Revision::of(source) == seen);
                let Some(Version { summary, content: Some(content), .. }) = source else {
                    return Err(Refusal::Changed.into());
                };
                garbage::share(txn, row, &content)?;
                version.summary.size = summary.size;
                version.content = Some(content);
            }
        }
        Ok(succession.commit(txn, row)?)
    }
}

/// What a delete did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Deleted {
    /// There was no such key or version.
    Nothing,
    /// An object or a marker is gone for good.
    Removed(Summary),
    MarkerAdded(Summary),
}

/// Who may loosen a lock, and by what clock it has run out.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LockAuthority {
    /// From the clock that does not follow a jump. A retention has ended only if the leader's clock agrees.
    pub trusted_time: Timestamp,
    pub bypass_governance: bool,
}

impl LockAuthority {
    fn now(self, txn: &Txn) -> Timestamp {
        self.trusted_time.min(txn.time())
    }
}

#[derive(Serialize, Deserialize)]
pub struct DeleteObject {
    pub terms: Terms,
    pub id: Option<VersionId>,
    pub conditions: Conditions,
    pub authority: LockAuthority,
    pub nonce: u64,
}

impl Command for DeleteObject {
    type Reply = Deleted;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<Deleted> {
        if self.conditions.if_replicated
            && let Some(version) = history::find(txn, row, self.id)?
        {
            replication::check_sent(txn, row, &version)?;
        }
        if self.id.is_none() && self.terms.versioning != Versioning::Off {
            let mut succession = Succession::check(txn, row, self.terms, &self.conditions, self.nonce)?;
            succession.version.summary.is_marker = true;
            return Ok(Deleted::MarkerAdded(succession.commit(txn, row)?.summary));
        }
        let mut ledger = Ledger::open_under(txn, row, self.terms)?;
        let found = history::find(txn, row, self.id.or(Some(VersionId::Null)))?;
        self.conditions.check(found.as_ref())?;
        let Some(version) = found else { return Ok(Deleted::Nothing) };
        let summary = version.summary;
        let doomed = Unlocked::check(version, self.authority.now(txn), self.authority.bypass_governance)?;
        history::remove(txn, row, &mut ledger, doomed, self.terms)?;
        ledger.save(txn);
        Ok(Deleted::Removed(summary))
    }
}

/// A change to a version that leaves its data and its time alone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Update {
    Tags(Vec<Tag>),
    Acl(Option<Acl>),
    Retention(Option<Retention>),
    LegalHold(bool),
    Accessed(Timestamp),
}

#[derive(Serialize, Deserialize)]
pub struct UpdateVersion {
    pub id: Option<VersionId>,
    pub conditions: Conditions,
    pub update: Update,
    pub authority: LockAuthority,
}

impl Command for UpdateVersion {
    type Reply = Summary;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<Summary> {
        let mut version = history::find_object(txn, row, self.id)?;
        self.conditions.check(Some(&version))?;
        if let Update::Retention(new) = self.update
            && !version.lock.allows_retention(new, self.authority.now(txn), self.authority.bypass_governance)
        {
            return Err(Refusal::Locked.into());
        }
        history::edit(txn, row, &mut version, |version| match self.update {
            Update::Tags(tags) => version.attributes.tags = tags,
            Update::Acl(acl) => version.attributes.acl = acl,
            Update::Retention(retention) => version.lock.retention = retention,
            Update::LegalHold(on) => version.lock.legal_hold = Some(on),
            Update::Accessed(time) => version.last_access = version.last_access.max(Some(time)),
        });
        Ok(version.summary)
    }
}

/// An object above this size surely has several segments.
const MAX_LONE_SEGMENT_BYTES: u64 = 8 << 20;

/// Replies with the version and, for a small object, its last extent: most GETs then need no second query.
#[derive(Serialize, Deserialize)]
pub struct FindVersion(pub Option<VersionId>);

impl Query for FindVersion {
    type Reply = (Version, Option<Extent>);

    fn run(self, view: &View, row: &Row) -> Outcome<Self::Reply> {
        let version = history::find_object(view, row, self.0)?;
        let end = version.summary.size;
        let Some(Content { id: piece, parts: 0, .. }) = version.content else { return Ok((version, None)) };
        if !(1..=MAX_LONE_SEGMENT_BYTES).contains(&end) {
            return Ok((version, None));
        }
        let key = SegmentKey { piece, end };
        let extent = SEGMENTS.get(view, row, &key.suffix())?.map(|segment| Extent::new(0, key, segment));
        Ok((version, extent))
    }
}
