//! Another service's answer, and whether it is an error.

use crate::RemoteError;
use bytes::Bytes;
use quick_xml::events::Event;
use std::{iter, ops::Range, time::Duration};
use ureq::http;

/// A service's own words reach logs and operators, within this many characters.
const MAX_MESSAGE_CHARS: usize = 300;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub(crate) headers: http::HeaderMap,
    pub body: Bytes,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The text of the first element with this name in an XML body.
    pub fn xml_text(&self, element: &str) -> Option<String> {
        self.xml_texts(element).next()
    }

    pub(crate) fn xml_texts(&self, element: &str) -> impl Iterator<Item = String> {
        let mut reader = quick_xml::Reader::from_str(str::from_utf8(&self.body).unwrap_or_default());
        iter::from_fn(move || {
            loop {
                match reader.read_event().ok()? {
                    Event::Start(start) if start.local_name().as_ref() == element => {
                        let text = reader.read_text(start.name()).ok()?;
                        return Some(quick_xml::escape::unescape(&text).ok()?.into_owned());
                    }
                    Event::Eof => return None,
                    _ => {}
                }
            }
        })
    }

    /// How long the service asks to be left alone, if it says so in seconds.
    pub(crate) fn retry_after(&self) -> Option<Duration> {
        self.header("retry-after")?.parse().ok().map(Duration::from_secs)
    }

    /// The body of a reply to a ranged GET. A service that ignored the range is caught here.
    pub(crate) fn into_span(self, span: &Range<u64>) -> Result<Bytes, RemoteError> {
        if self.body.len() as u64 == span.end - span.start && (self.status == 206 || span.start == 0) {
            return Ok(self.body);
        }
        Err(RemoteError::BadAnswer(format!("{} bytes for the range {span:?}", self.body.len())))
    }

    pub(crate) fn content_length(&self) -> Result<u64, RemoteError> {
        let len = self.header("content-length").and_then(|len| len.parse().ok());
        len.ok_or_else(|| RemoteError::BadAnswer("no Content-Length".into()))
    }

    /// S3 may send its status before it has done the work of a write, and then put an error in the 200.
    pub(crate) fn check(self, is_write: bool) -> Result<Self, RemoteError> {
        if (200..300).contains(&self.status) && !(is_write && self.xml_text("Error").is_some()) {
            return Ok(self);
        }
        let tidy = |text: Option<String>| text.unwrap_or_default().escape_debug().take(MAX_MESSAGE_CHARS).collect();
        let code = self.xml_text("Code").or_else(|| self.header("x-ms-error-code").map(Into::into));
        Err(RemoteError::Refused { status: self.status, code: tidy(code), message: tidy(self.xml_text("Message")) })
    }
}
