//! Putting, finding, changing and deleting objects.

use crate::{
    Attributes, Checksum, Cipher, Conditions, CustomerKey, Deleted, ETag, Extent, Grid, Lock, Part, Piece, Result,
    Revision, Summary, Target, Update, Version, VersionId,
    logic::{
        garbage::{GRACE, Pin},
        ledger::Terms,
        objects::{Body, DeleteObject, FindVersion, LockAuthority, NewVersion, PutObject, UpdateVersion},
    },
    ranges::write_level,
};
use ballast_catalog::Bucket;
use ballast_io::{self as io, Instant, Task};
use ballast_meta::WriteLevel;
use ballast_types::Timestamp;
use std::{cell::OnceCell, ops::Deref, rc::Rc, time::Duration};

const PIN_LEASE: Duration = Duration::from_secs(30);
/// An object's last access is kept to within this, so that a hot key does not cost a write for each read.
const ACCESS_RESOLUTION: Duration = Duration::from_secs(60);

/// All of a new version but its bytes.
#[derive(Clone, Default)]
pub struct NewObject {
    pub etag: ETag,
    pub checksum: Option<Checksum>,
    pub attributes: Attributes,
    /// With no retention here, the bucket's default applies.
    pub lock: Lock,
    pub conditions: Conditions,
}

/// One version as it was found. Whatever is read through it is of that version. Clones are cheap.
#[derive(Clone)]
pub struct Object(Rc<Found>);

pub struct Found {
    pub version: Version,
    grid: Rc<Grid>,
    target: Target,
    last_extent: Option<Extent>,
    /// From before the version was looked up.
    since: Instant,
    pin: OnceCell<Task<()>>,
}

impl Deref for Object {
    type Target = Found;

    fn deref(&self) -> &Found {
        &self.0
    }
}

impl Grid {
    /// The version with that id, or with none the latest. A delete marker is refused, with its summary.
    pub async fn object(self: &Rc<Self>, target: &Target, id: Option<VersionId>) -> Result<Object> {
        let since = io::now();
        let (version, last_extent) = self.look_up(&target.row, target.consistency, || FindVersion(id)).await?;
        let (grid, target) = (self.clone(), target.clone());
        Ok(Object(Rc::new(Found { version, grid, target, last_extent, since, pin: OnceCell::new() })))
    }

    /// The commit point of a PUT.
    pub async fn put_object(&self, target: &Target, mut piece: Piece, new: NewObject) -> Result<Version> {
        self.admit(&target.bucket, piece.size(), 1).await?;
        let encryption = piece.encryption.take();
        piece.commit(async |piece| self.put(target, Body::New(piece, encryption), new).await).await
    }

    /// A copy of an object onto its own key, which shares its bytes. Refuses with `Changed` if the source has.
    pub async fn copy_in_place(&self, source: &Object, new: NewObject) -> Result<Version> {
        let Found { target, version, .. } = &**source;
        if target.bucket.versioning != ballast_catalog::Versioning::Off {
            self.admit(&target.bucket, version.summary.size, 1).await?;
        }
        self.put(target, Body::Shared(version.summary.id(), Revision::of(version)), new).await
    }

    async fn put(&self, target: &Target, body: Body, new: NewObject) -> Result<Version> {
        self.command_under_terms(target, |bucket| PutObject {
            new: NewVersion::new(bucket, self.terms_of_write(bucket, target), &new.conditions, new.etag, &new.checksum),
            attributes: new.attributes.clone(),
            lock: new.lock,
            body: body.clone(),
        })
        .await
    }

    /// With an id it removes that version. With none it removes the object, or in a versioned bucket adds a marker.
    pub async fn delete_object(
        &self,
        target: &Target,
        id: Option<VersionId>,
        conditions: Conditions,
        bypass_governance: bool,
    ) -> Result<Deleted> {
        self.command_under_terms(target, |bucket| DeleteObject {
            terms: self.terms_of_write(bucket, target),
            id,
            conditions: conditions.clone(),
            authority: self.authority(bypass_governance),
            nonce: io::random(),
        })
        .await
    }

    pub async fn update_object(
        &self,
        target: &Target,
        id: Option<VersionId>,
        update: Update,
        conditions: Conditions,
        bypass_governance: bool,
    ) -> Result<Summary> {
        let command = UpdateVersion { id, conditions, update, authority: self.authority(bypass_governance) };
        self.command(&target.row, write_level(target.consistency), command).await
    }

    pub(super) fn terms_of_write(&self, bucket: &Bucket, target: &Target) -> Terms {
        Terms::of_write(bucket, target, self.catalog.birth_time())
    }

    fn authority(&self, bypass_governance: bool) -> LockAuthority {
        LockAuthority { trusted_time: self.catalog.trusted_time(), bypass_governance }
    }
}

impl Object {
    pub fn target(&self) -> &Target {
        &self.target
    }

    pub(crate) fn grid(&self) -> &Rc<Grid> {
        &self.grid
    }

    /// By the wall clock.
    pub(crate) fn found_at(&self) -> Timestamp {
        io::wall_clock() - self.since.elapsed()
    }

    pub(crate) fn last_extent(&self) -> Option<&Extent> {
        self.last_extent.as_ref()
    }

    /// Its key, for a reader. It refuses a customer's key that is missing, wrong or uncalled for.
    pub async fn cipher(&self, customer: Option<&CustomerKey>) -> Result<Option<Cipher>> {
        let encryption = self.version.content.as_ref().and_then(|content| content.encryption.as_ref());
        self.grid.open_cipher(&self.target, encryption, customer).await
    }

    /// The parts with numbers above `after_number`, each with its offset. None if it was not uploaded in parts.
    pub async fn parts(&self, after_number: u16, limit: usize) -> Result<Vec<Part>> {
        match self.version.content.as_ref().filter(|content| content.parts > 0) {
            Some(content) => self.grid.list_parts(&self.target, content.id, after_number, limit).await,
            None => Ok(Vec::new()),
        }
    }

    /// Keeps the bytes readable while this object lives, even if it is overwritten or deleted. A reader does so itself
    /// when it takes more than one step; call this before a series of readers.
    pub fn hold(&self) {
        let Some(content) = self.version.content.as_ref().map(|content| content.id) else { return };
        self.pin.get_or_init(|| {
            let (grid, row, since) = (self.grid.clone(), self.target.row.clone(), self.since);
            io::spawn(async move {
                // Most reads are over before this, and cost no write.
                io::sleep_until(since + GRACE / 4).await;
                loop {
                    let pinned = grid.command(&row, WriteLevel::Majority, Pin { content, lease: PIN_LEASE }).await;
                    io::sleep(if pinned.is_ok() { PIN_LEASE / 4 } else { GRACE / 12 }).await;
                }
            })
        });
    }

    pub(crate) fn note_access(&self) {
        if self.target.bucket.access_tracked_since.is_some()
            && let now = self.grid.catalog.birth_time()
            && self.version.last_access.is_none_or(|last| now.since(last) > ACCESS_RESOLUTION)
            && let Some(permit) = self.grid.access_updates.try_acquire_arc()
        {
            let (grid, target, id) = (self.grid.clone(), self.target.clone(), self.version.summary.id());
            io::spawn_background(async move {
                // A read does not fail for want of this.
                _ = grid.update_object(&target, Some(id), Update::Accessed(now), Conditions::default(), false).await;
                drop(permit);
            })
            .detach();
        }
    }
}
