//! GetObjectAttributes.

use super::{
    conditions::{Freshness, ON_READ},
    encryption, reply,
};
use crate::{
    call::Call,
    error::{Error, Result},
    listing::{ANY_COUNT, page_size},
    xml::Xml,
};
use ballast_grid::Object;
use ballast_http::{HttpDate, Response, Status};

const HEADER: &str = "x-amz-object-attributes";
const NAMES: [&str; 5] = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"];

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let [etag, checksum, parts, storage_class, size] = wanted(call)?;
    let customer_key = encryption::key_for_reading(call)?;
    let object = call.found().await?;
    object.cipher(customer_key.as_ref()).await?;
    let summary = &object.version.summary;
    let mut xml = Xml::new("GetObjectAttributesResponse");
    xml.optional("ETag", etag.then_some(summary.etag));
    if checksum && object.version.checksum.is_some() {
        xml.nest("Checksum", |xml| reply::write_object_checksum(xml, &object.version));
    }
    if parts && summary.etag.parts > 0 {
        write_parts(&mut xml, call, object).await?;
    }
    xml.optional("StorageClass", storage_class.then(|| super::restore::storage_class(object.cloud_state())))
        .optional("ObjectSize", size.then_some(summary.size));
    let response = match ON_READ.check(&call.headers, summary)? {
        Freshness::Modified => xml.into_response(),
        Freshness::NotModified(_) => Response::new(Status::NotModified),
    };
    Ok(reply::version_header(response, call.bucket()?, summary)
        .with_header("Last-Modified", HttpDate(summary.modified)))
}

/// Whether each of `NAMES` is asked for.
fn wanted(call: &Call<'_>) -> Result<[bool; 5]> {
    let asked: Vec<_> = call.headers.list(HEADER).collect();
    if asked.is_empty() || asked.iter().any(|name| !NAMES.contains(name)) {
        return Err(Error::invalid_argument(HEADER, &asked.join(","), format_args!("some of {}", NAMES.join(", "))));
    }
    Ok(NAMES.map(|name| asked.contains(&name)))
}

async fn write_parts(xml: &mut Xml, call: &Call<'_>, object: &Object) -> Result<()> {
    let limit = page_size(call.headers.number("x-amz-max-parts", ANY_COUNT)?);
    let after = call.headers.number("x-amz-part-number-marker", ANY_COUNT)?.unwrap_or(0);
    let mut parts = object.parts(after.try_into().unwrap_or(u16::MAX), limit + 1).await?;
    let is_truncated = parts.len() > limit;
    parts.truncate(limit);
    xml.nest("ObjectParts", |xml| {
        xml.value("PartsCount", object.version.summary.etag.parts).value("PartNumberMarker", after);
        xml.optional("NextPartNumberMarker", parts.last().map(|part| part.number));
        xml.value("MaxParts", limit).value("IsTruncated", is_truncated);
        for part in &parts {
            xml.nest("Part", |xml| {
                xml.value("PartNumber", part.number).value("Size", part.size);
                reply::write_part_checksum(xml, object.version.checksum.as_ref().and(part.checksum.as_ref()));
            });
        }
    });
    Ok(())
}
