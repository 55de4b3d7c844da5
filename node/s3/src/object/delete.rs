//! DeleteObject and DeleteObjects.

use super::{conditions, lock::bypasses_governance};
use crate::{
    access::{self, Resource, Right},
    call::Call,
    error::{Code, Error, Result},
    observe,
    payload::Digests,
    request::check_key_length,
    xml::{Element, Xml},
};
use ballast_catalog::Versioning;
use ballast_grid::{Conditions, Deleted, GridError, Revision, Summary, Target};
use ballast_http::{Response, Status, parse_http_date};
use ballast_types::Timestamp;
use futures::{StreamExt, stream};

const MAX_KEYS: usize = 1000;
/// Deletes that are in flight together share a flush of the log.
const CONCURRENT_DELETES: usize = 128;

pub async fn delete(call: &Call<'_>) -> Result<Response> {
    let (target, resource) = (call.grid_target()?, call.resource(None)?);
    let if_unchanged = call.revision_judged().and_then(Result::ok);
    let conditions = Conditions { if_unchanged, ..conditions::on_delete(&call.headers)? };
    let bypass = bypasses_governance(call, resource)?;
    let deleted = call.s3.grid.delete_object(&target, resource.version_id, conditions, bypass).await?;
    let (mut response, marker) = (Response::new(Status::NoContent), marker_of(deleted));
    if marker.is_some() {
        response.add_header("x-amz-delete-marker", true);
    }
    let id = marker.map(|marker| marker.id()).or(resource.version_id);
    if let Some(id) = id.filter(|_| target.bucket.versioning != Versioning::Off) {
        response.add_header("x-amz-version-id", id);
    }
    Ok(response)
}

/// The marker that a delete added or removed.
fn marker_of(deleted: Deleted) -> Option<Summary> {
    match deleted {
        Deleted::MarkerAdded(summary) | Deleted::Removed(summary) => Some(summary).filter(|summary| summary.is_marker),
        Deleted::Nothing => None,
    }
}

/// One `Object` element of a DeleteObjects request.
struct Entry<'x> {
    key: &'x str,
    version_id: Option<&'x str>,
    conditions: Conditions,
}

pub async fn delete_many(call: &Call<'_>) -> Result<Response> {
    call.consistency(call.bucket()?)?;
    if !Digests::are_declared(&call.headers) {
        return Err(Code::InvalidRequest.because("DeleteObjects needs Content-MD5 or a checksum."));
    }
    let root = Element::parse(call.body(), "Delete")?;
    let is_quiet = root.allow_only(&["Object", "Quiet"])?.child_value("Quiet")?.unwrap_or(false);
    let entries = root.children("Object").map(Entry::parse).collect::<Result<Vec<_>>>()?;
    if !(1..=MAX_KEYS).contains(&entries.len()) {
        return Err(Code::MalformedXML.because(format!("Delete must hold from 1 to {MAX_KEYS} objects.")));
    }
    let deletes = stream::iter(&entries).map(async |entry| {
        let outcome = entry.delete(call).await;
        observe::audit_deletion(call, entry.key, entry.version_id, &outcome);
        outcome
    });
    let outcomes: Vec<_> = deletes.buffered(CONCURRENT_DELETES).collect().await;
    let mut xml = Xml::new("DeleteResult");
    for (entry, outcome) in entries.iter().zip(outcomes).filter(|(_, outcome)| !is_quiet || outcome.is_err()) {
        entry.report(&mut xml, outcome);
    }
    Ok(xml.into_response())
}

impl<'x> Entry<'x> {
    fn parse(object: &'x Element) -> Result<Self> {
        object.allow_only(&["Key", "VersionId", "ETag", "LastModifiedTime", "Size"])?;
        let time = |text: &str| {
            let time = parse_http_date(text).or_else(|| text.parse().ok().map(Timestamp::from_jiff));
            time.ok_or_else(|| Code::MalformedXML.because("LastModifiedTime must be a date."))
        };
        let conditions = Conditions {
            if_match: object.child_text("ETag")?.map(conditions::parse_etags),
            if_size: object.child_value("Size")?,
            if_modified_at: object.child_text("LastModifiedTime")?.map(time).transpose()?,
            ..Conditions::default()
        };
        // Some clients write an empty element for no version.
        let version_id = object.child_text("VersionId")?.filter(|id| !id.is_empty());
        Ok(Self { key: object.required("Key")?.text(), version_id, conditions })
    }

    async fn delete(&self, call: &Call<'_>) -> Result<Deleted> {
        check_key_length(self.key)?;
        if self.key.is_empty() {
            return Err(Code::InvalidArgument.because("A key cannot be empty."));
        }
        let (grid, bucket) = (&call.s3.grid, call.bucket()?);
        let target = Target::new(bucket, self.key, call.consistency(bucket)?);
        let version_id = self.version_id.map(str::parse).transpose().map_err(|_| Error::from(Code::NoSuchVersion))?;
        let object = match access::deletion_depends_on_tags(call, bucket) {
            false => None,
            true => match grid.object(&target, version_id).await {
                Err(GridError::Refused(_)) => None,
                found => Some(found?),
            },
        };
        let version = object.as_ref().map(|object| &object.version);
        let resource = Resource { bucket, key: self.key, version_id, version };
        if !access::allows(call, Right::Delete, resource) {
            return Err(Code::AccessDenied.into());
        }
        let conditions = Conditions { if_unchanged: version.map(Revision::of), ..self.conditions.clone() };
        Ok(grid.delete_object(&target, version_id, conditions, bypasses_governance(call, resource)?).await?)
    }

    fn report(&self, xml: &mut Xml, outcome: Result<Deleted>) {
        xml.nest(if outcome.is_ok() { "Deleted" } else { "Error" }, |xml| {
            xml.text("Key", self.key).optional("VersionId", self.version_id);
            match outcome.map(marker_of) {
                Ok(Some(marker)) => _ = xml.value("DeleteMarker", true).value("DeleteMarkerVersionId", marker.id()),
                Ok(None) => {}
                Err(error) => _ = xml.text("Code", error.code().as_str()).text("Message", error.message()),
            }
        });
    }
}
