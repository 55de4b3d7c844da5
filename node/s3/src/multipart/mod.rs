//! Multipart uploads: their beginning and their abort here, and the other steps in a file each.

pub mod complete;
pub mod list;
pub mod part;

use crate::{
    call::Call,
    error::{Code, Error, Result},
    object::{conditions, encryption, lock, metadata},
    payload::checksum,
    request::Headers,
    xml::Xml,
};
use ballast_grid::{ChecksumAlgorithm, ChecksumKind, Conditions, ContentId, Encryption, Target, Upload, UploadState};
use ballast_http::{HttpDate, Response, Status};

pub const MAX_PARTS: u16 = 10_000;
const CHECKSUM_TYPE: &str = "x-amz-checksum-type";

pub async fn create(call: &Call<'_>) -> Result<Response> {
    if conditions::on_write(&call.headers)? != Conditions::default() {
        return Err(Error::not_implemented("A condition on the start of an upload, rather than on its completion,"));
    }
    let (target, checksum) = (call.new_target()?, chosen_checksum(&call.headers)?);
    let (attributes, lock) = (metadata::from_request(call)?, lock::from_headers(call)?);
    let cipher = encryption::new_cipher(call, &target)?;
    let upload = call.s3.grid.create_upload(&target, attributes, lock, checksum, cipher.as_ref()).await?;

    let mut xml = Xml::new("InitiateMultipartUploadResult");
    xml.text("Bucket", &target.bucket.name).text("Key", call.key()).value("UploadId", upload.id);
    let mut response = with_abort_date(xml.into_response(), call, &upload)?;
    if let Some((algorithm, kind)) = checksum {
        response.add_header("x-amz-checksum-algorithm", checksum::names(algorithm).name);
        response.add_header(CHECKSUM_TYPE, checksum::kind_name(kind));
    }
    encryption::add_headers(&mut response, call, upload.encryption.as_ref());
    Ok(response)
}

pub async fn abort(call: &Call<'_>) -> Result<Response> {
    if call.headers.has("x-amz-if-match-initiated-time") {
        return Err(Error::not_implemented("The x-amz-if-match-initiated-time header"));
    }
    call.s3.grid.abort_upload(&call.grid_target()?, upload_id(call)?).await?;
    Ok(Response::new(Status::NoContent))
}

fn upload_id(call: &Call<'_>) -> Result<ContentId> {
    let text = call.query.get("uploadId").unwrap_or_default();
    text.parse().map_err(|_| Error::from(Code::NoSuchUpload).with_detail("UploadId", text))
}

async fn find_open(call: &Call<'_>, target: &Target) -> Result<Upload> {
    match call.s3.grid.upload(target, upload_id(call)?).await? {
        UploadState::Open(upload) => Ok(*upload),
        UploadState::Completed(_) => Err(Code::NoSuchUpload.into()),
    }
}

/// A checksum tells something of the plain bytes, so under a customer's key it is shown only to who has that key.
async fn may_see_checksums(call: &Call<'_>, target: &Target, encryption: Option<&Encryption>) -> Result<bool> {
    match encryption::OWN_KEY.parse(call)? {
        Some(key) => Ok(call.s3.grid.open_cipher(target, encryption, Some(&key)).await?.is_some()),
        None => Ok(!matches!(encryption, Some(Encryption::Customer { .. }))),
    }
}

fn checksum_kind(headers: &Headers<'_>) -> Result<Option<ChecksumKind>> {
    let Some(name) = headers.get(CHECKSUM_TYPE) else { return Ok(None) };
    let mut kinds = [ChecksumKind::Composite, ChecksumKind::FullObject].into_iter();
    let kind = kinds.find(|kind| checksum::kind_name(*kind).eq_ignore_ascii_case(name));
    kind.map(Some)
        .ok_or_else(|| Code::InvalidRequest.because(format!("{CHECKSUM_TYPE} must be COMPOSITE or FULL_OBJECT.")))
}

fn chosen_checksum(headers: &Headers<'_>) -> Result<Option<(ChecksumAlgorithm, ChecksumKind)>> {
    use ChecksumKind::{Composite, FullObject};
    let invalid = |message| Err(Code::InvalidRequest.because(message));
    match (checksum::named_in(headers, "x-amz-checksum-algorithm")?, checksum_kind(headers)?) {
        (None, None) => Ok(None),
        (None, Some(_)) => invalid("x-amz-checksum-type needs x-amz-checksum-algorithm."),
        (Some(ChecksumAlgorithm::Crc64Nvme), Some(Composite)) => invalid("CRC64NVME gives FULL_OBJECT checksums only."),
        (Some(algorithm @ ChecksumAlgorithm::Crc64Nvme), _) => Ok(Some((algorithm, FullObject))),
        (Some(algorithm), Some(FullObject)) if !checksum::is_crc(algorithm) => {
            invalid("Only a CRC gives a FULL_OBJECT checksum.")
        }
        (Some(algorithm), kind) => Ok(Some((algorithm, kind.unwrap_or(Composite)))),
    }
}

fn with_abort_date(response: Response, call: &Call<'_>, upload: &Upload) -> Result<Response> {
    let due = call.bucket()?.lifecycle.as_ref().and_then(|rules| rules.upload_due(call.key(), upload.initiated));
    Ok(match due {
        Some(due) => {
            response.with_header("x-amz-abort-date", HttpDate(due.at)).with_header("x-amz-abort-rule-id", due.rule_id)
        }
        None => response,
    })
}
