//! ListObjects and ListObjectsV2.

use super::{Listing, Owner, write_summary};
use crate::{
    call::Call,
    error::{Error, Result},
    xml::Xml,
};
use ballast_grid::{Listed, Page, Summary};
use ballast_http::Response;
use base64::prelude::*;

/// A continuation token is this version mark, and then the last name of its page in base64.
const TOKEN_MARK: &str = "1";

pub async fn v1(call: &Call<'_>) -> Result<Response> {
    let (listing, marker) = (Listing::parse(call, "max-keys")?, call.query.get("marker").unwrap_or_default());
    let page = call.s3.grid.list_objects(listing.request(marker)).await?;
    let mut xml = Xml::new("ListBucketResult");
    listing.write_name(xml.text("Name", &listing.bucket.name), "Marker", marker);
    if let Some(name) = continues_after(&page) {
        listing.write_name(&mut xml, "NextMarker", name);
    }
    Ok(finish(xml, &listing, &page, Some(&Owner::of(call)?)))
}

pub async fn v2(call: &Call<'_>) -> Result<Response> {
    if let Some(other) = call.query.get("list-type").filter(|version| *version != "2") {
        return Err(Error::invalid_argument("list-type", other, "2"));
    }
    let listing = Listing::parse(call, "max-keys")?;
    let (token, start_after) = (call.query.get("continuation-token"), call.query.get("start-after"));
    let resumed = token.filter(|token| !token.is_empty()).map(decode_token).transpose()?;
    let page =
        call.s3.grid.list_objects(listing.request(resumed.as_deref().or(start_after).unwrap_or_default())).await?;

    let mut xml = Xml::new("ListBucketResult");
    xml.text("Name", &listing.bucket.name).value("KeyCount", page.entries.len()).optional("ContinuationToken", token);
    let encode_token = |name| [TOKEN_MARK, &BASE64_URL_SAFE_NO_PAD.encode(name)].concat();
    xml.optional("NextContinuationToken", continues_after(&page).map(encode_token));
    if let Some(name) = start_after {
        listing.write_name(&mut xml, "StartAfter", name);
    }
    let shows_owner = call.query.get("fetch-owner").is_some_and(|flag| flag.eq_ignore_ascii_case("true"));
    Ok(finish(xml, &listing, &page, shows_owner.then(|| Owner::of(call)).transpose()?.as_ref()))
}

fn decode_token(token: &str) -> Result<String> {
    let name = token.strip_prefix(TOKEN_MARK).and_then(|name| BASE64_URL_SAFE_NO_PAD.decode(name).ok());
    let name = name.and_then(|name| String::from_utf8(name).ok());
    name.ok_or_else(|| Error::invalid_argument("continuation-token", token, "a token from an earlier page"))
}

fn continues_after(page: &Page<Summary>) -> Option<&str> {
    let (Listed::Key(name, _) | Listed::CommonPrefix(name)) = page.entries.last().filter(|_| page.is_truncated)?;
    Some(name)
}

fn finish(mut xml: Xml, listing: &Listing<'_>, page: &Page<Summary>, owner: Option<&Owner<'_>>) -> Response {
    listing.write_page(&mut xml, "MaxKeys", page, |xml, key, summary| {
        xml.nest("Contents", |xml| write_summary(listing.write_name(xml, "Key", key), summary, owner));
    });
    xml.into_response().with_header("x-amz-bucket-region", &listing.bucket.region)
}
