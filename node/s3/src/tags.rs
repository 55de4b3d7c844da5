//! Tags on objects and buckets: their limits, and their two forms on the wire.

use crate::{
    error::{Code, Error, Result},
    request::{Headers, url},
    xml::{Element, Xml},
};
use ballast_catalog::Tag;

pub const MAX_OBJECT_TAGS: usize = 10;
const MAX_KEY_CHARACTERS: usize = 128;
const MAX_VALUE_CHARACTERS: usize = 256;

/// An object's tags from `x-amz-tagging`, which is written like a query.
pub fn from_header(headers: &Headers<'_>) -> Result<Vec<Tag>> {
    let Some(text) = headers.get("x-amz-tagging") else { return Ok(Vec::new()) };
    let tags =
        url::decode_pairs(text).map(|pair| pair.map(|(key, value)| Tag { key: key.into(), value: value.into() }));
    let invalid = |_| Error::invalid_argument("x-amz-tagging", text, "percent-encoded UTF-8, like a query");
    checked(tags.collect::<Result<_>>().map_err(invalid)?, MAX_OBJECT_TAGS)
}

/// From a `Tagging` document.
pub fn from_xml(document: &[u8], max_tags: usize) -> Result<Vec<Tag>> {
    let root = Element::parse(document, "Tagging")?;
    let set = root.allow_only(&["TagSet"])?.required("TagSet")?.allow_only(&["Tag"])?;
    checked(set.children("Tag").map(from_element).collect::<Result<_>>()?, max_tags)
}

/// From one `Tag` element, unchecked.
pub fn from_element(tag: &Element) -> Result<Tag> {
    tag.allow_only(&["Key", "Value"])?;
    Ok(Tag { key: tag.required("Key")?.text().into(), value: tag.required("Value")?.text().into() })
}

pub fn to_xml(tags: &[Tag]) -> Xml {
    let mut xml = Xml::new("Tagging");
    xml.nest("TagSet", |xml| write_each(xml, tags));
    xml
}

pub fn write_each(xml: &mut Xml, tags: &[Tag]) {
    for tag in tags {
        xml.nest("Tag", |xml| _ = xml.text("Key", &tag.key).text("Value", &tag.value));
    }
}

/// Sorted by key.
pub fn checked(mut tags: Vec<Tag>, max_tags: usize) -> Result<Vec<Tag>> {
    if tags.len() > max_tags {
        return Err(Code::InvalidTag.because(format!("There may be {max_tags} tags at most.")));
    }
    tags.sort();
    let repeated = tags.windows(2).find(|pair| pair[0].key == pair[1].key).map(|pair| &pair[0]);
    let fault = repeated.map(|tag| (tag, "Two tags have the same key."));
    match fault.or_else(|| tags.iter().find_map(|tag| Some((tag, fault_of(tag)?)))) {
        Some((tag, fault)) => Err(Code::InvalidTag.because(fault).with_detail("TagKey", &tag.key)),
        None => Ok(tags),
    }
}

fn fault_of(tag: &Tag) -> Option<&'static str> {
    if !(1..=MAX_KEY_CHARACTERS).contains(&tag.key.chars().count()) {
        Some("A tag's key must have from 1 to 128 characters.")
    } else if tag.value.chars().count() > MAX_VALUE_CHARACTERS {
        Some("A tag's value may have 256 characters at most.")
    } else if tag.key.chars().chain(tag.value.chars()).any(char::is_control) {
        Some("A tag may not hold a control character.")
    } else {
        None
    }
}
