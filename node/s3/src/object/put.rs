//! PutObject.

use super::{
    conditions, encryption,
    ingest::{Ingest, MAX_OBJECT_BYTES},
    lock, metadata,
    reply::{self, Quoted},
};
use crate::{
    call::Call,
    error::{Code, Error, Result},
    payload::{Digests, Payload, Source},
    signature::Carrier,
};
use ballast_grid::{ChecksumAlgorithm, ETag, Lock, NewObject};
use ballast_http::{Response, Status};

pub async fn put(call: &Call<'_>) -> Result<Response> {
    Ok(store(call, &mut take_upload(call)?).await?.0)
}

/// Stores the source under the call's key, as the call's headers describe it. All that can be refused without the
/// body is refused before the first read, so that a client that waits for `100 Continue` sends nothing.
pub async fn store(call: &Call<'_>, source: &mut impl Source) -> Result<(Response, ETag)> {
    let (grid, target) = (&call.s3.grid, call.new_target()?);
    let (attributes, lock) = (metadata::from_request(call)?, lock::from_headers(call)?);
    if lock != Lock::default() && !Digests::are_declared(&call.headers) {
        return Err(Code::InvalidRequest.because("A write with Object Lock headers needs Content-MD5 or a checksum."));
    }
    let conditions = conditions::on_write(&call.headers)?;
    let (cipher, digests) = (encryption::new_cipher(call, &target)?, digests_of_upload(call, None)?);
    grid.admit(&target.bucket, source.length().unwrap_or(0), 1).await?;

    let ingest = Ingest::new(grid, &target, cipher, &attributes, source.length(), digests);
    let ingested = ingest.receive(source, MAX_OBJECT_BYTES).await?;
    let etag = ETag { digest: ingested.digest, parts: 0 };
    let new = NewObject { etag, checksum: Some(ingested.checksum), attributes, lock, conditions };
    let version = grid.put_object(&target, ingested.piece, new).await?;

    let mut response = Response::new(Status::Ok).with_header("ETag", Quoted(etag));
    reply::add_new_version(&mut response, &target.bucket, call.key(), &version);
    reply::add_object_checksum(&mut response, &version);
    encryption::add_headers(&mut response, call, reply::encryption_of(&version));
    Ok((response, etag))
}

/// The payload of an object or a part.
pub fn take_upload<'r>(call: &Call<'r>) -> Result<Payload<'r>> {
    // With neither, HTTP sees no body, and an object would be replaced by an empty one.
    if !call.headers.has("content-length") && !call.headers.has("transfer-encoding") {
        return Err(Code::MissingContentLength.into());
    }
    if call.headers.has("content-range") {
        return Err(Error::not_implemented("Writing a range of an object"));
    }
    call.take_payload()
}

pub fn digests_of_upload(call: &Call<'_>, required: Option<ChecksumAlgorithm>) -> Result<Digests> {
    let mut digests = Digests::of_request(&call.headers, required)?;
    // Some SDKs presign with no body at hand, and put the checksum of nothing in the URL.
    let is_presigned = call.caller.as_ref().is_some_and(|caller| caller.carrier == Carrier::Query);
    if is_presigned && !call.http.headers().any(|(name, _)| name.starts_with("x-amz-checksum-")) {
        digests.ignore_checksum_of_nothing();
    }
    Ok(digests)
}
