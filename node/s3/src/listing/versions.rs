//! ListObjectVersions.

use super::{Listing, Owner, write_summary};
use crate::{
    call::Call,
    error::{Error, Result},
    xml::Xml,
};
use ballast_grid::Listed;
use ballast_http::Response;

const ID_MARKER: &str = "version-id-marker";

pub async fn list(call: &Call<'_>) -> Result<Response> {
    let (listing, owner) = (Listing::parse(call, "max-keys")?, Owner::of(call)?);
    let [key_marker, id_marker] = ["key-marker", ID_MARKER].map(|name| call.query.get(name).unwrap_or_default());
    let invalid = |wanted| Error::invalid_argument(ID_MARKER, id_marker, wanted);
    let after_version = match (key_marker, id_marker) {
        (_, "") => None,
        ("", _) => return Err(invalid("sent with a key-marker")),
        (_, id) => Some(id.parse().map_err(|_| invalid("null or the id of a version"))?),
    };
    let page = call.s3.grid.list_versions(listing.request(key_marker), after_version).await?;

    let mut xml = Xml::new("ListVersionsResult");
    xml.text("Name", &listing.bucket.name);
    listing.write_name(&mut xml, "KeyMarker", key_marker).text("VersionIdMarker", id_marker);
    match page.entries.last().filter(|_| page.is_truncated) {
        Some(Listed::Key(key, last)) => {
            listing.write_name(&mut xml, "NextKeyMarker", key).value("NextVersionIdMarker", last.summary.id());
        }
        Some(Listed::CommonPrefix(prefix)) => _ = listing.write_name(&mut xml, "NextKeyMarker", prefix),
        None => {}
    }
    listing.write_page(&mut xml, "MaxKeys", &page, |xml, key, version| {
        xml.nest(if version.summary.is_marker { "DeleteMarker" } else { "Version" }, |xml| {
            listing.write_name(xml, "Key", key).value("VersionId", version.summary.id());
            write_summary(xml.value("IsLatest", version.is_latest), &version.summary, Some(&owner));
        });
    });
    Ok(xml.into_response())
}
