//! GetObject and HeadObject.

use super::{
    conditions::{self, Freshness, ON_READ},
    encryption, lock,
    metadata::{STANDARD_HEADERS, USER_PREFIX},
    range,
    reply::{self, Quoted},
};
use crate::{
    access::{self, Right},
    bucket::replication,
    call::Call,
    error::{Code, Error, Result},
    multipart::MAX_PARTS,
    payload::checksum,
    router::Operation,
};
use ballast_grid::{Object, Part, Reader, Refusal, Version};
use ballast_http::{HttpDate, Response, Status};
use futures::{StreamExt, stream};
use std::{io, ops::Range};

/// Which of an object's bytes a request asks for.
enum Selection {
    Whole,
    Range(Range<u64>),
    /// `None` for the only part of an object that was not uploaded in parts.
    Part(Option<Part>),
}

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let customer_key = encryption::key_for_reading(call)?;
    let object = call.found().await?;
    let (version, part_position) = (&object.version, part_position(call, &object.version)?);
    let cipher = object.cipher(customer_key.as_ref()).await?;
    if let Freshness::NotModified(_) = ON_READ.check(&call.headers, &version.summary)? {
        return validators(call, Status::NotModified, version);
    }
    let selection = select(call, object, part_position).await?;
    let span = selection.span(version.summary.size);
    let mut response = describe(call, version, &selection)?;
    super::restore::add_headers(&mut response, object.cloud_state());
    let (length, is_head) = (span.end - span.start, call.operation == Operation::HeadObject);
    ballast_io::note_client_read(if is_head { 0 } else { length });
    if is_head {
        Ok(response.with_length_only(length))
    } else {
        object.check_readable()?;
        with_bytes(response, length, object.reader(span, cipher)).await
    }
}

impl Selection {
    fn span(&self, size: u64) -> Range<u64> {
        match self {
            Self::Whole | Self::Part(None) => 0..size,
            Self::Range(range) => range.clone(),
            Self::Part(Some(part)) => part.start..part.start.saturating_add(part.size),
        }
    }
}

async fn select(call: &Call<'_>, object: &Object, part_position: Option<u16>) -> Result<Selection> {
    let summary = &object.version.summary;
    match (part_position, call.headers.get("range")) {
        (Some(_), Some(_)) => Err(Code::InvalidRequest.because("Range and partNumber exclude each other.")),
        (Some(position), None) => Ok(Selection::Part(Box::pin(find_part(object, position)).await?)),
        (None, Some(header)) if conditions::range_still_applies(&call.headers, summary) => {
            Ok(range::for_read(header, summary.size)?.map_or(Selection::Whole, Selection::Range))
        }
        (None, _) => Ok(Selection::Whole),
    }
}

/// Clients count from 1 to the parts count, so `partNumber` is a place in the object, whatever gaps the numbers had.
fn part_position(call: &Call<'_>, version: &Version) -> Result<Option<u16>> {
    let count = version.summary.etag.parts.max(1);
    match call.query.number("partNumber", 1..=MAX_PARTS.into())? {
        Some(position) if position > count.into() => {
            let error = Code::InvalidPart.because("The object has no part of that number.");
            Err(error.with_detail("PartNumberRequested", position).with_detail("ActualPartCount", count))
        }
        position => Ok(position.map(|position| position as u16)),
    }
}

async fn find_part(object: &Object, position: u16) -> Result<Option<Part>> {
    let count = object.version.summary.etag.parts;
    if count == 0 {
        return Ok(None);
    }
    let has_gaps = !object.parts(count, 1).await?.is_empty();
    let skipped = if has_gaps { 0 } else { position - 1 };
    let wanted = usize::from(position - skipped);
    let part = object.parts(skipped, wanted).await?.into_iter().nth(wanted - 1);
    Ok(Some(part.ok_or(Refusal::Changed)?))
}

/// What a cache needs, which a 304 has too.
fn validators(call: &Call<'_>, status: Status, version: &Version) -> Result<Response> {
    let summary = &version.summary;
    let mut response = reply::version_header(Response::new(status), call.bucket()?, summary);
    response.add_header("ETag", Quoted(summary.etag));
    response.add_header("Last-Modified", HttpDate(summary.modified));
    for (stored_name, name, parameter) in STANDARD_HEADERS {
        let overridden = call.query.get(parameter);
        // Anyone could otherwise have a public object served as a page of this site.
        if overridden.is_some() && call.caller.is_none() {
            return Err(Code::InvalidRequest.because(format!("An anonymous request cannot have {parameter}.")));
        }
        let stored =
            || version.attributes.headers.iter().find(|(name, _)| name == stored_name).map(|(_, value)| &**value);
        let value = overridden.or_else(stored).or((name == "Content-Type").then_some("binary/octet-stream"));
        if let Some(value) = value.filter(|_| status != Status::NotModified || !name.starts_with("Content-")) {
            response.add_header(name, value);
        }
    }
    Ok(response)
}

fn describe(call: &Call<'_>, version: &Version, selection: &Selection) -> Result<Response> {
    let (size, resource) = (version.summary.size, call.resource(Some(version))?);
    let mut response = validators(call, Status::Ok, version)?.with_header("Accept-Ranges", "bytes");
    let span = selection.span(size);
    if !matches!(selection, Selection::Whole) && !span.is_empty() {
        response.set_status(Status::PartialContent);
        response.add_header("Content-Range", format_args!("bytes {}-{}/{size}", span.start, span.end - 1));
    }
    if let Selection::Part(Some(_)) = selection {
        response.add_header("x-amz-mp-parts-count", version.summary.etag.parts);
    }
    for (name, value) in &version.attributes.user_metadata {
        response.add_header(&[USER_PREFIX, name].concat(), value);
    }
    if !version.attributes.tags.is_empty() && access::allows(call, Right::ReadTags, resource) {
        response.add_header("x-amz-tagging-count", version.attributes.tags.len());
    }
    if wants_checksum(call)? {
        add_checksum(&mut response, version, selection);
    }
    reply::add_expiration(&mut response, resource.bucket, resource.key, version);
    replication::add_status(&mut response, version);
    lock::add_headers(&mut response, call, resource, &version.lock);
    encryption::add_headers(&mut response, call, reply::encryption_of(version));
    Ok(response)
}

fn wants_checksum(call: &Call<'_>) -> Result<bool> {
    const MODE: &str = "x-amz-checksum-mode";
    match call.headers.get(MODE) {
        Some(mode) if !mode.eq_ignore_ascii_case("ENABLED") => Err(Error::invalid_argument(MODE, mode, "ENABLED")),
        mode => Ok(mode.is_some()),
    }
}

/// Clients check the body against it, so it must cover exactly the bytes that are sent.
fn add_checksum(response: &mut Response, version: &Version, selection: &Selection) {
    match (selection, &version.checksum) {
        (Selection::Whole | Selection::Part(None), _) => reply::add_object_checksum(response, version),
        (Selection::Part(Some(Part { checksum: Some(of_part), .. })), Some(of_object)) => {
            reply::add_checksum(response, of_part, 0);
            response.add_header("x-amz-checksum-type", checksum::kind_name(of_object.kind));
        }
        (Selection::Range(_) | Selection::Part(_), _) => {}
    }
}

/// The first bytes are read before the status is sent, so an object that cannot be read gets an error of its own.
async fn with_bytes(response: Response, length: u64, mut reader: Reader) -> Result<Response> {
    let first = reader.next().await?.unwrap_or_default();
    if first.len() as u64 == length {
        return Ok(response.with_body(first));
    }
    let rest = stream::try_unfold(reader, async |mut reader| {
        Ok(reader.next().await.map_err(io::Error::other)?.map(|bytes| (bytes, reader)))
    });
    Ok(response.with_stream(Some(length), stream::iter([Ok(first)]).chain(rest)))
}
