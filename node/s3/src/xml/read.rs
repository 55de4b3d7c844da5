//! Parses a request's XML into a small tree. Namespaces are dropped, and a document type is refused, so there are no
//! entities to expand.

use crate::error::{Code, Error, Result};
use quick_xml::{
    Reader,
    escape::resolve_xml_entity,
    events::{BytesRef, BytesStart, Event},
};
use std::{fmt::Display, str::FromStr};

const MAX_DEPTH: usize = 16;
/// CompleteMultipartUpload is the largest: 10,000 parts, for which some clients write every checksum's element.
const MAX_NODES: usize = 140_000;

#[derive(Debug, Default)]
pub struct Element {
    name: String,
    text: String,
    attributes: Vec<(String, String)>,
    children: Vec<Element>,
}

fn malformed(cause: impl Display) -> Error {
    Code::MalformedXML.because(format!("The XML is invalid: {cause}."))
}

impl Element {
    /// A whole document, whose root must be named `root`.
    pub fn parse(document: &[u8], root: &str) -> Result<Self> {
        let found = Self::parse_any(document)?;
        if found.name == root { Ok(found) } else { Err(malformed(format_args!("its root must be {root}"))) }
    }

    pub fn parse_any(document: &[u8]) -> Result<Self> {
        Self::read(document, false)
    }

    /// As `parse_any`, but a CR in text stays one, where XML would make it an LF.
    pub fn parse_keeping_line_ends(document: &[u8]) -> Result<Self> {
        Self::read(document, true)
    }

    /// Roughly what a document's tree takes beside its text, found without building it.
    pub fn bytes_of_nodes(document: &[u8]) -> usize {
        const NODE_BYTES: usize = 160;
        let starts_node = |at: &usize| document.get(*at + 1) != Some(&b'/');
        memchr::memchr2_iter(b'<', b'=', document).filter(starts_node).take(MAX_NODES).count() * NODE_BYTES
    }

    fn read(document: &[u8], keeps_line_ends: bool) -> Result<Self> {
        let mut reader = Reader::from_str(str::from_utf8(document).map_err(|_| malformed("it is not UTF-8"))?);
        reader.config_mut().expand_empty_elements = true;
        let (mut current, mut ancestors, mut nodes) = (Self::default(), Vec::new(), 0);
        loop {
            match reader.read_event().map_err(malformed)? {
                Event::Start(_) if ancestors.len() == MAX_DEPTH => return Err(malformed("it is nested too deeply")),
                Event::Start(start) => ancestors.push(std::mem::replace(&mut current, Self::open(&start, &mut nodes)?)),
                Event::End(_) => {
                    let parent = ancestors.pop().ok_or_else(|| malformed("an end tag has no start"))?;
                    let mut child = std::mem::replace(&mut current, parent);
                    // Spare room would make a tree of only children four times as large.
                    child.children.shrink_to_fit();
                    child.attributes.shrink_to_fit();
                    current.children.push(child);
                }
                Event::Text(text) if keeps_line_ends => current.text.push_str(&text),
                Event::Text(text) => current.text.push_str(&text.xml10_content()),
                Event::CData(text) => current.text.push_str(&text.xml10_content()),
                Event::GeneralRef(reference) => current.push_reference(&reference)?,
                Event::DocType(_) => return Err(malformed("a document type is not allowed")),
                Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
                Event::Eof => break,
            }
        }
        let is_whole = ancestors.is_empty() && current.children.len() == 1 && current.text.trim_ascii().is_empty();
        current.children.pop().filter(|_| is_whole).ok_or_else(|| malformed("it must be exactly one element"))
    }

    fn open(start: &BytesStart<'_>, nodes: &mut usize) -> Result<Self> {
        let mut count_node = || {
            *nodes += 1;
            if *nodes > MAX_NODES { Err(malformed("it has too many elements")) } else { Ok(()) }
        };
        count_node()?;
        let mut element = Self { name: start.local_name().into_inner().into(), ..Self::default() };
        // The check for repeated attributes is quadratic.
        for attribute in start.attributes().with_checks(false) {
            count_node()?;
            let attribute = attribute.map_err(malformed)?;
            let value = quick_xml::escape::unescape(&attribute.value).map_err(malformed)?;
            element.attributes.push((attribute.key.local_name().into_inner().into(), value.into_owned()));
        }
        Ok(element)
    }

    fn push_reference(&mut self, reference: &BytesRef<'_>) -> Result<()> {
        match reference.resolve_char_ref().map_err(malformed)? {
            Some(character) => self.text.push(character),
            None => self.text.push_str(resolve_xml_entity(reference).ok_or_else(|| malformed("an entity is unknown"))?),
        }
        Ok(())
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Exactly as sent: spaces count in a key.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The text, trimmed, as a number, a flag or another plain value.
    pub fn value<T: FromStr>(&self) -> Result<T> {
        self.text.trim_ascii().parse().map_err(|_| malformed(format_args!("{} has an invalid value", self.name)))
    }

    pub fn attribute(&self, local_name: &str) -> Option<&str> {
        self.attributes.iter().find(|(name, _)| name == local_name).map(|(_, value)| value.as_str())
    }

    pub fn all_children(&self) -> &[Self] {
        &self.children
    }

    pub fn children<'e>(&'e self, name: &str) -> impl Iterator<Item = &'e Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// A child that may appear once at most.
    pub fn child(&self, name: &str) -> Result<Option<&Self>> {
        let mut named = self.children(name);
        match (named.next(), named.next()) {
            (child, None) => Ok(child),
            _ => Err(malformed(format_args!("{} has more than one {name}", self.name))),
        }
    }

    pub fn required(&self, name: &str) -> Result<&Self> {
        self.child(name)?.ok_or_else(|| malformed(format_args!("{} needs {name}", self.name)))
    }

    pub fn child_text(&self, name: &str) -> Result<Option<&str>> {
        Ok(self.child(name)?.map(Self::text))
    }

    pub fn child_value<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        self.child(name)?.map(Self::value).transpose()
    }

    /// Refuses any other child, so that nothing a client asked for is silently dropped.
    pub fn allow_only(&self, names: &[&str]) -> Result<&Self> {
        match self.children.iter().find(|child| !names.contains(&child.name.as_str())) {
            Some(other) => Err(malformed(format_args!("{} cannot hold {}", self.name, other.name))),
            None => Ok(self),
        }
    }
}
