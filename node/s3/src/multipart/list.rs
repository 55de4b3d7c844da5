//! ListParts and ListMultipartUploads.

use super::{find_open, may_see_checksums, part::etag_of, with_abort_date};
use crate::{
    call::Call,
    error::{Error, Result},
    listing::{ANY_COUNT, Listing, Owner, page_size},
    object::reply::{self, Quoted},
    payload::checksum,
    xml::Xml,
};
use ballast_grid::{ChecksumAlgorithm, ChecksumKind, Listed};
use ballast_http::Response;

pub async fn parts(call: &Call<'_>) -> Result<Response> {
    let limit = page_size(call.query.number("max-parts", ANY_COUNT)?);
    let after = call.query.number("part-number-marker", ANY_COUNT)?.unwrap_or(0);
    let target = call.grid_target()?;
    let upload = find_open(call, &target).await?;
    let shows_checksums =
        may_see_checksums(call, &target, upload.encryption.as_ref()).await? && upload.checksum.is_some();
    let mut parts =
        call.s3.grid.list_parts(&target, upload.id, after.try_into().unwrap_or(u16::MAX), limit + 1).await?;
    let is_truncated = limit > 0 && parts.len() > limit;
    parts.truncate(limit);

    let mut xml = Xml::new("ListPartsResult");
    xml.text("Bucket", &target.bucket.name).text("Key", call.key()).value("UploadId", upload.id);
    describe_upload(&mut xml, &Owner::of(call)?, upload.checksum);
    xml.value("PartNumberMarker", after).value("NextPartNumberMarker", parts.last().map_or(0, |part| part.number));
    xml.value("MaxParts", limit).value("IsTruncated", is_truncated);
    for part in &parts {
        xml.nest("Part", |xml| {
            xml.value("PartNumber", part.number).whole_second("LastModified", part.modified);
            xml.value("ETag", Quoted(etag_of(part))).value("Size", part.size);
            reply::write_part_checksum(xml, part.checksum.as_ref().filter(|_| shows_checksums));
        });
    }
    with_abort_date(xml.into_response(), call, &upload)
}

pub async fn uploads(call: &Call<'_>) -> Result<Response> {
    const ID_MARKER: &str = "upload-id-marker";
    let (listing, owner) = (Listing::parse(call, "max-uploads")?, Owner::of(call)?);
    let key_marker = call.query.get("key-marker").unwrap_or_default();
    let id_marker = call.query.get(ID_MARKER).filter(|id| !id.is_empty() && !key_marker.is_empty());
    let parse = |id: &str| id.parse().map_err(|_| Error::invalid_argument(ID_MARKER, id, "the id of an upload"));
    let page = call.s3.grid.list_uploads(listing.request(key_marker), id_marker.map(parse).transpose()?).await?;

    let mut xml = Xml::new("ListMultipartUploadsResult");
    xml.text("Bucket", &listing.bucket.name);
    listing.write_name(&mut xml, "KeyMarker", key_marker).text("UploadIdMarker", id_marker.unwrap_or_default());
    match page.entries.last().filter(|_| page.is_truncated) {
        Some(Listed::Key(key, last)) => {
            _ = listing.write_name(&mut xml, "NextKeyMarker", key).value("NextUploadIdMarker", last.id)
        }
        Some(Listed::CommonPrefix(prefix)) => _ = listing.write_name(&mut xml, "NextKeyMarker", prefix),
        None => {}
    }
    listing.write_page(&mut xml, "MaxUploads", &page, |xml, key, upload| {
        xml.nest("Upload", |xml| {
            listing.write_name(xml, "Key", key).value("UploadId", upload.id).time("Initiated", upload.initiated);
            describe_upload(xml, &owner, upload.checksum);
        });
    });
    Ok(xml.into_response())
}

/// The bucket's owner owns every upload too.
fn describe_upload(xml: &mut Xml, owner: &Owner<'_>, checksum: Option<(ChecksumAlgorithm, ChecksumKind)>) {
    owner.write(xml, "Initiator");
    owner.write(xml, "Owner");
    xml.text("StorageClass", "STANDARD");
    if let Some((algorithm, kind)) = checksum {
        xml.text("ChecksumAlgorithm", checksum::names(algorithm).name).text("ChecksumType", checksum::kind_name(kind));
    }
}
