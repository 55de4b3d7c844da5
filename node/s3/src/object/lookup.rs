//! Finds the version that a request names, once. Authorisation and the operation then act on the same one.

use super::lock::bypasses_governance;
use crate::{
    access::{self, Resource, Right},
    bucket::replication,
    call::Call,
    error::{Code, Error, Result},
    request::{check_key_length, url},
    router::Operation,
};
use ballast_catalog::Bucket;
use ballast_grid::{Conditions, GridError, Object, Refusal, Revision, Summary, Target, Update, Version, VersionId};
use ballast_http::HttpDate;
use std::{cell::OnceCell, sync::Arc};

const COPY_SOURCE: &str = "x-amz-copy-source";

/// The inner error says why there is no such object.
type Lookup = Result<Object, Refusal>;

#[derive(Default)]
pub struct Lookups {
    object: OnceCell<Lookup>,
    source: OnceCell<Lookup>,
}

pub struct CopySource {
    pub bucket: Arc<Bucket>,
    pub key: String,
    pub version_id: Option<VersionId>,
}

impl CopySource {
    pub fn resource<'s>(&'s self, version: Option<&'s Version>) -> Resource<'s> {
        Resource { bucket: &self.bucket, key: &self.key, version_id: self.version_id, version }
    }
}

fn parse_version_id(text: &str) -> Result<VersionId> {
    text.parse().map_err(|_| Error::invalid_argument("versionId", text, "null or the id of a version"))
}

impl Call<'_> {
    pub fn version_id(&self) -> Result<Option<VersionId>> {
        self.query.get("versionId").map(parse_version_id).transpose()
    }

    /// The request's own key, for the grid.
    pub fn grid_target(&self) -> Result<Target> {
        let bucket = self.bucket()?;
        Ok(Target { origin: replication::origin(self)?, ..Target::new(bucket, self.key(), self.consistency(bucket)?) })
    }

    /// As `grid_target`, for an operation that makes a version and so cannot name one.
    pub fn new_target(&self) -> Result<Target> {
        match self.query.get("versionId") {
            Some(id) => Err(Error::invalid_argument("versionId", id, "absent when a version is written")),
            None => self.grid_target(),
        }
    }

    /// Given no version, it has the one that authorisation looked up, if any.
    pub fn resource<'c>(&'c self, version: Option<&'c Version>) -> Result<Resource<'c>> {
        let version = version.or_else(|| Some(&self.memo.lookups.object.get()?.as_ref().ok()?.version));
        Ok(Resource { bucket: self.bucket()?, key: self.key(), version_id: self.version_id()?, version })
    }

    pub fn copy_source(&self) -> Result<CopySource> {
        let text = self.headers.get(COPY_SOURCE).unwrap_or_default();
        let invalid =
            || Error::invalid_argument(COPY_SOURCE, text, "BUCKET/KEY, percent-encoded, with any ?versionId=");
        let (path, version_id) = text.rsplit_once("?versionId=").map_or((text, None), |(path, id)| (path, Some(id)));
        let path = url::decode_path(path).map_err(|_| invalid())?;
        let names = path.strip_prefix('/').unwrap_or(&path).split_once('/');
        let (bucket, key) = names.filter(|(bucket, key)| !bucket.is_empty() && !key.is_empty()).ok_or_else(invalid)?;
        check_key_length(key)?;
        Ok(CopySource {
            bucket: self.snapshot.bucket(bucket).ok_or_else(|| self.no_such_bucket(bucket))?.clone(),
            key: key.into(),
            version_id: version_id.map(parse_version_id).transpose()?,
        })
    }

    /// The version that the request names, for authorisation. `None` if it is missing or a delete marker.
    pub async fn object(&self) -> Result<Option<&Version>> {
        Ok(self.look_up_object().await?.as_ref().ok().map(|object| &object.version))
    }

    /// As `object`, for the source of a copy.
    pub async fn source(&self) -> Result<Option<&Version>> {
        Ok(self.look_up_source(&self.copy_source()?).await?.as_ref().ok().map(|object| &object.version))
    }

    /// The object that the request names, or the error that says why there is none.
    pub async fn found(&self) -> Result<&Object> {
        match self.look_up_object().await? {
            Ok(object) => Ok(object),
            Err(refusal) => Err(self.explain_absence(refusal, self.resource(None)?)),
        }
    }

    pub async fn found_source(&self, source: &CopySource) -> Result<&Object> {
        self.look_up_source(source).await?.as_ref().map_err(|refusal| match refusal {
            Refusal::DeleteMarker(_) if source.version_id.is_some() => {
                Code::InvalidRequest.because("The source of a copy may not be a delete marker.")
            }
            // The marker's headers would seem to describe the copy's own key.
            Refusal::DeleteMarker(_) => self.explain_absence(&Refusal::NoSuchKey, source.resource(None)),
            _ => self.explain_absence(refusal, source.resource(None)),
        })
    }

    /// If authorisation looked at the object, a change must apply to the object as it was then.
    pub(super) fn revision_judged(&self) -> Option<Result<Revision, &Refusal>> {
        Some(self.memo.lookups.object.get()?.as_ref().map(|object| Revision::of(&object.version)))
    }

    async fn look_up_object(&self) -> Result<&Lookup> {
        self.look_up(&self.memo.lookups.object, &self.grid_target()?, self.version_id()?).await
    }

    async fn look_up_source(&self, source: &CopySource) -> Result<&Lookup> {
        let target = Target::new(&source.bucket, &source.key, self.consistency(&source.bucket)?);
        self.look_up(&self.memo.lookups.source, &target, source.version_id).await
    }

    async fn look_up<'c>(
        &self,
        cell: &'c OnceCell<Lookup>,
        target: &Target,
        id: Option<VersionId>,
    ) -> Result<&'c Lookup> {
        if let Some(lookup) = cell.get() {
            return Ok(lookup);
        }
        let lookup = match self.s3.grid.object(target, id).await {
            Ok(object) => Ok(object),
            Err(GridError::Refused(refusal)) if is_absence(&refusal) => Err(refusal),
            Err(error) => return Err(error.into()),
        };
        Ok(cell.get_or_init(|| lookup))
    }

    fn explain_absence(&self, refusal: &Refusal, resource: Resource<'_>) -> Error {
        use Operation::{GetObject, GetObjectAcl, GetObjectAttributes, HeadObject, SelectObjectContent};
        if !access::allows(self, Right::SeeMissingKey, resource) {
            return Code::AccessDenied.into();
        }
        let no_such_key = || Error::from(Code::NoSuchKey).with_detail("Key", resource.key);
        match (refusal, resource.version_id) {
            (Refusal::DeleteMarker(marker), id) => {
                let reads = matches!(
                    self.operation,
                    GetObject | HeadObject | GetObjectAcl | GetObjectAttributes | SelectObjectContent
                );
                let error = if reads && id.is_none() { no_such_key() } else { not_on_a_marker(marker) };
                error.with_header("x-amz-delete-marker", true).with_header("x-amz-version-id", marker.id())
            }
            (_, Some(id)) => {
                Error::from(Code::NoSuchVersion).with_detail("Key", resource.key).with_detail("VersionId", id)
            }
            (_, None) => no_such_key().with_header("x-amz-delete-marker", false),
        }
    }
}

fn is_absence(refusal: &Refusal) -> bool {
    matches!(refusal, Refusal::NoSuchKey | Refusal::NoSuchVersion | Refusal::DeleteMarker(_))
}

fn not_on_a_marker(marker: &Summary) -> Error {
    let error = Error::from(Code::MethodNotAllowed).with_detail("ResourceType", "DeleteMarker");
    error.with_header("Allow", "DELETE").with_header("Last-Modified", HttpDate(marker.modified))
}

/// Changes the tags, the ACL or the lock of the version that the request names.
pub async fn edit(call: &Call<'_>, update: Update) -> Result<Summary> {
    let resource = call.resource(None)?;
    let explain = |refusal: &Refusal| call.explain_absence(refusal, resource);
    let conditions =
        Conditions { if_unchanged: call.revision_judged().transpose().map_err(explain)?, ..Conditions::default() };
    let bypass = bypasses_governance(call, resource)?;
    let outcome =
        call.s3.grid.update_object(&call.grid_target()?, resource.version_id, update, conditions, bypass).await;
    outcome.map_err(|error| match error {
        GridError::Refused(refusal) if is_absence(&refusal) => explain(&refusal),
        error => error.into(),
    })
}
