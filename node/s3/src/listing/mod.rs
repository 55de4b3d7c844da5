//! What the listings of a bucket share: their parameters, the encoding of names, and the shape of a page.

pub mod objects;
pub mod versions;

use crate::{
    call::Call,
    error::{Error, Result},
    object::reply::Quoted,
    request::{MAX_KEY_BYTES, url},
    xml::Xml,
};
use ballast_catalog::{Bucket, Consistency};
use ballast_grid::{ListRequest, Listed, Page, Summary};
use std::{borrow::Cow, ops::RangeInclusive};

pub const ANY_COUNT: RangeInclusive<u32> = 0..=i32::MAX as u32;
const MAX_PAGE_ENTRIES: u32 = 1000;
const USUAL_ENTRY_BYTES: usize = 320;

pub fn page_size(asked: Option<u32>) -> usize {
    asked.unwrap_or(MAX_PAGE_ENTRIES).min(MAX_PAGE_ENTRIES) as usize
}

pub struct Listing<'c> {
    pub bucket: &'c Bucket,
    consistency: Consistency,
    prefix: &'c str,
    delimiter: &'c str,
    limit: usize,
    encodes_names: bool,
}

impl<'c> Listing<'c> {
    pub fn parse(call: &'c Call<'_>, limit_parameter: &str) -> Result<Self> {
        let bucket = call.bucket()?;
        let encodes_names = match call.query.get("encoding-type") {
            None | Some("") => false,
            Some(name) if name.eq_ignore_ascii_case("url") => true,
            Some(other) => return Err(Error::invalid_argument("encoding-type", other, "url")),
        };
        Ok(Self {
            bucket,
            consistency: call.consistency(bucket)?,
            prefix: call.query.get("prefix").unwrap_or_default(),
            delimiter: call.query.get("delimiter").unwrap_or_default(),
            limit: page_size(call.query.number(limit_parameter, ANY_COUNT)?),
            encodes_names,
        })
    }

    pub fn request<'l>(&'l self, after_key: &'l str) -> ListRequest<'l> {
        // Beyond the length of the longest key, no more text changes how a name compares with the keys.
        let [prefix, delimiter, after_key] =
            [self.prefix, self.delimiter, after_key].map(|name| &name[..name.ceil_char_boundary(MAX_KEY_BYTES + 1)]);
        ListRequest {
            bucket: self.bucket,
            consistency: self.consistency,
            prefix,
            delimiter,
            after_key,
            limit: self.limit,
        }
    }

    /// Writes a key, a prefix or a marker, encoded if the client asked.
    pub fn write_name<'x>(&self, xml: &'x mut Xml, element: &'static str, name: &str) -> &'x mut Xml {
        xml.text(element, &if self.encodes_names { url::encode_path(name).into() } else { Cow::Borrowed(name) })
    }

    /// Writes the parameters, then each key by `write_entry`, then the common prefixes.
    pub fn write_page<T>(
        &self,
        xml: &mut Xml,
        limit_element: &'static str,
        page: &Page<T>,
        write_entry: impl Fn(&mut Xml, &str, &T),
    ) {
        xml.reserve(page.entries.len() * USUAL_ENTRY_BYTES);
        self.write_name(xml, "Prefix", self.prefix).value(limit_element, self.limit);
        if !self.delimiter.is_empty() {
            self.write_name(xml, "Delimiter", self.delimiter);
        }
        xml.optional("EncodingType", self.encodes_names.then_some("url")).value("IsTruncated", page.is_truncated);
        for entry in &page.entries {
            if let Listed::Key(key, item) = entry {
                write_entry(xml, key, item);
            }
        }
        for entry in &page.entries {
            if let Listed::CommonPrefix(prefix) = entry {
                xml.nest("CommonPrefixes", |xml| _ = self.write_name(xml, "Prefix", prefix));
            }
        }
    }
}

fn write_summary(xml: &mut Xml, summary: &Summary, owner: Option<&Owner<'_>>) {
    xml.whole_second("LastModified", summary.modified);
    if !summary.is_marker {
        xml.value("ETag", Quoted(summary.etag)).value("Size", summary.size).text("StorageClass", "STANDARD");
    }
    if let Some(owner) = owner {
        owner.write(xml, "Owner");
    }
}

/// A bucket's owner, formatted once for a whole page.
pub struct Owner<'c> {
    id: String,
    name: &'c str,
}

impl<'c> Owner<'c> {
    pub fn of(call: &'c Call<'_>) -> Result<Self> {
        let id = call.bucket()?.tenant;
        Ok(Self { id: id.to_string(), name: call.snapshot.tenant(id).map_or("", |tenant| &tenant.name) })
    }

    pub fn write(&self, xml: &mut Xml, element: &'static str) {
        xml.nest(element, |xml| _ = xml.text("ID", &self.id).text("DisplayName", self.name));
    }
}
