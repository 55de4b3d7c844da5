//! CompleteMultipartUpload. It moves no data: the parts that the client lists become the object's layout.

use super::{MAX_PARTS, checksum_kind, may_see_checksums, part::etag_of, upload_id};
use crate::{
    call::Call,
    error::{Code, Error, Result},
    object::{
        conditions, encryption,
        ingest::{MAX_OBJECT_BYTES, check_size},
        reply::{self, Quoted},
    },
    payload::checksum::{self, ALGORITHMS},
    xml::{Element, Xml},
};
use ballast_grid::{Checksum, ChecksumAlgorithm, ChecksumKind, ETag, Part, UploadState, Version};
use ballast_http::Response;
use md5::{Digest, Md5};

const MIN_PART_BYTES: u64 = 5 << 20;

pub async fn complete(call: &Call<'_>) -> Result<Response> {
    let (grid, target, id) = (&call.s3.grid, call.new_target()?, upload_id(call)?);
    let conditions = conditions::on_write(&call.headers)?;
    let state = grid.upload(&target, id).await?;
    let listed = Element::parse(call.body(), "CompleteMultipartUpload")?;
    let chosen = choose(&listed, grid.list_parts(&target, id, 0, MAX_PARTS.into()).await?);
    // A client that never saw the first answer may send the same request again.
    let (parts, scheme, encryption) = match &state {
        UploadState::Open(upload) => (chosen?, upload.checksum, upload.encryption.as_ref()),
        UploadState::Completed(version) => {
            let scheme = version.checksum.as_ref().map(|checksum| (checksum.algorithm, checksum.kind));
            (chosen.map_err(|_| Code::NoSuchUpload)?, scheme, reply::encryption_of(version))
        }
    };
    let shows_checksum = may_see_checksums(call, &target, encryption).await?;
    check_sizes(call, &parts)?;
    let checksum = object_checksum(scheme, &parts).await;
    check_declared_checksum(call, checksum.as_ref(), parts.len() as u16)?;

    let digest = parts.iter().fold(Md5::new(), |md5, part| md5.chain_update(part.digest)).finalize().into();
    let etag = ETag { digest, parts: parts.len() as u16 };
    let pieces = parts.iter().map(|part| (part.number, part.piece)).collect();
    let version = grid.complete_upload(&target, id, pieces, etag, checksum, conditions).await?;
    respond(call, &version, shows_checksum)
}

/// The uploaded parts that the client lists, each as the client describes it.
fn choose(listed: &Element, uploaded: Vec<Part>) -> Result<Vec<Part>> {
    let entries = listed.allow_only(&["Part"])?.all_children();
    let numbers = entries.iter().map(|entry| entry.required("PartNumber")?.value()).collect::<Result<Vec<u32>>>()?;
    if numbers.is_empty() {
        return Err(Code::MalformedXML.because("An upload is completed with one part at least."));
    }
    if !numbers.is_sorted_by(|earlier, later| earlier < later) {
        return Err(Code::InvalidPartOrder.into());
    }
    let mut uploaded = uploaded.into_iter();
    let find = |(entry, number): (&Element, u32)| match uploaded.find(|part| u32::from(part.number) == number) {
        Some(part) if describes(entry, &part)? => Ok(part),
        _ => Err(Error::from(Code::InvalidPart).with_detail("PartNumber", number)),
    };
    entries.iter().zip(numbers).map(find).collect()
}

fn describes(entry: &Element, part: &Part) -> Result<bool> {
    let etag = entry.required("ETag")?.text().trim_ascii().trim_matches('"');
    // Some clients write every checksum element, and leave the unused ones empty.
    let claims =
        entry.all_children().iter().filter(|child| child.name().starts_with("Checksum") && !child.text().is_empty());
    let is_true = |claim: &Element| {
        let algorithm = ALGORITHMS.into_iter().find(|algorithm| checksum::names(*algorithm).element == claim.name());
        part.checksum
            .as_ref()
            .is_some_and(|own| Some(own.algorithm) == algorithm && checksum::is_equal(own, claim.text()))
    };
    Ok(etag.eq_ignore_ascii_case(&etag_of(part).to_string()) && claims.into_iter().all(is_true))
}

fn check_sizes(call: &Call<'_>, parts: &[Part]) -> Result<()> {
    if let Some(small) = parts.iter().rev().skip(1).find(|part| part.size < MIN_PART_BYTES) {
        let error = Code::EntityTooSmall.because("Every part but the last must have 5 MiB at least.");
        let error = error.with_detail("PartNumber", small.number).with_detail("ProposedSize", small.size);
        return Err(error.with_detail("MinSizeAllowed", MIN_PART_BYTES));
    }
    let size = parts.iter().fold(0, |size: u64, part| size.saturating_add(part.size));
    match call.headers.parse::<u64>("x-amz-mp-object-size", "a number of bytes")? {
        Some(declared) if declared != size => Err(Code::InvalidRequest
            .because(format!("x-amz-mp-object-size is {declared}, and the parts add up to {size}."))),
        _ => check_size(size, MAX_OBJECT_BYTES),
    }
}

/// An upload that chose no algorithm still gets a checksum, if its parts happen to share one.
async fn object_checksum(scheme: Option<(ChecksumAlgorithm, ChecksumKind)>, parts: &[Part]) -> Option<Checksum> {
    let algorithm = parts.first()?.checksum.as_ref()?.algorithm;
    let natural_kind = if checksum::is_crc(algorithm) { ChecksumKind::FullObject } else { ChecksumKind::Composite };
    let (algorithm, kind) = scheme.unwrap_or((algorithm, natural_kind));
    let value = |part: &'_ Part| part.checksum.as_ref().is_some_and(|checksum| checksum.algorithm == algorithm);
    if !parts.iter().all(value) {
        return None;
    }
    let values: Vec<_> = parts.iter().filter_map(|part| Some((&*part.checksum.as_ref()?.value, part.size))).collect();
    checksum::join(algorithm, kind, &values).await
}

fn check_declared_checksum(call: &Call<'_>, computed: Option<&Checksum>, parts: u16) -> Result<()> {
    if checksum_kind(&call.headers)?.is_some_and(|kind| computed.is_none_or(|computed| computed.kind != kind)) {
        return Err(Code::BadDigest.because("x-amz-checksum-type is not the one that the upload began with."));
    }
    let Some((algorithm, declared)) = checksum::sent_in(&call.headers)? else { return Ok(()) };
    let Some(computed) = computed.filter(|computed| computed.algorithm == algorithm) else {
        let name = checksum::names(algorithm).name;
        return Err(
            Code::InvalidRequest.because(format!("The upload did not begin with {name}, so that cannot be checked."))
        );
    };
    // The count of parts may be left out.
    let is_equal = checksum::is_equal(computed, declared) || checksum::to_text(computed, parts) == declared;
    if is_equal { Ok(()) } else { Err(checksum::mismatch(algorithm)) }
}

fn respond(call: &Call<'_>, version: &Version, shows_checksum: bool) -> Result<Response> {
    let mut xml = Xml::new("CompleteMultipartUploadResult");
    let scheme = if call.http.client().is_secure { "https" } else { "http" };
    xml.value("Location", format_args!("{scheme}://{}{}", call.http.host(), call.http.path()));
    xml.text("Bucket", &call.bucket()?.name).text("Key", call.key()).value("ETag", Quoted(version.summary.etag));
    if shows_checksum {
        reply::write_object_checksum(&mut xml, version);
    }
    let mut response = xml.into_response();
    reply::add_new_version(&mut response, call.bucket()?, call.key(), version);
    encryption::add_headers(&mut response, call, reply::encryption_of(version));
    Ok(response)
}
