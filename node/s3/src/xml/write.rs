//! Writes a document straight into its response buffer. Every value is escaped; element names are the program's own.

use super::S3_NAMESPACE;
use ballast_http::{Response, Status};
use ballast_types::Timestamp;
use std::fmt::{self, Display, Write};

pub struct Xml {
    root: &'static str,
    text: String,
}

impl Xml {
    pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

    /// A document in S3's namespace.
    pub fn new(root: &'static str) -> Self {
        Self::in_namespace(root, Some(S3_NAMESPACE))
    }

    pub fn in_namespace(root: &'static str, namespace: Option<&'static str>) -> Self {
        let mut text = String::with_capacity(512);
        text.extend([Self::DECLARATION, "<", root]);
        text.extend(namespace.into_iter().flat_map(|namespace| [" xmlns=\"", namespace, "\""]));
        text.push('>');
        Self { root, text }
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.text.reserve(bytes);
    }

    /// An element that holds text.
    #[inline]
    pub fn text(&mut self, name: &'static str, text: &str) -> &mut Self {
        self.nest(name, |xml| _ = xml.content(text))
    }

    /// An element that holds a number, a flag, an id or the like.
    #[inline]
    pub fn value(&mut self, name: &'static str, value: impl Display) -> &mut Self {
        self.nest(name, |xml| _ = write!(Escaped(&mut xml.text), "{value}"))
    }

    pub fn optional(&mut self, name: &'static str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.value(name, value),
            None => self,
        }
    }

    /// As `2020-08-10T21:46:00.000Z`. Listings write a thousand of these, so it avoids the formatting machinery.
    #[inline]
    pub fn time(&mut self, name: &'static str, time: Timestamp) -> &mut Self {
        let civil = jiff::tz::Offset::UTC.to_datetime(time.to_jiff());
        let mut text = *b"0000-00-00T00:00:00.000Z";
        write_digits(&mut text[0..4], civil.year());
        write_digits(&mut text[5..7], civil.month());
        write_digits(&mut text[8..10], civil.day());
        write_digits(&mut text[11..13], civil.hour());
        write_digits(&mut text[14..16], civil.minute());
        write_digits(&mut text[17..19], civil.second());
        write_digits(&mut text[20..23], civil.millisecond());
        self.nest(name, |xml| xml.text.push_str(str::from_utf8(&text).unwrap_or_default()))
    }

    /// As `time`, but equal to the `Last-Modified` header, which has no fraction.
    #[inline]
    pub fn whole_second(&mut self, name: &'static str, time: Timestamp) -> &mut Self {
        self.time(name, Timestamp::from_secs(time.as_secs()))
    }

    /// An element that holds whatever `fill` writes.
    #[inline]
    pub fn nest(&mut self, name: &'static str, fill: impl FnOnce(&mut Self)) -> &mut Self {
        self.nest_with_attributes(name, "", fill)
    }

    /// As `nest`. The attributes are written as given, and start with a space.
    #[inline]
    pub fn nest_with_attributes(
        &mut self,
        name: &'static str,
        attributes: &'static str,
        fill: impl FnOnce(&mut Self),
    ) -> &mut Self {
        self.text.push('<');
        self.text.push_str(name);
        self.text.push_str(attributes);
        self.text.push('>');
        fill(self);
        self.close(name);
        self
    }

    /// Text directly inside the element that is open.
    #[inline]
    pub fn content(&mut self, text: &str) -> &mut Self {
        _ = Escaped(&mut self.text).write_str(text);
        self
    }

    pub fn finish(mut self) -> String {
        self.close(self.root);
        self.text
    }

    pub fn into_response(self) -> Response {
        Response::new(Status::Ok).with_header("Content-Type", "application/xml").with_body(self.finish())
    }

    #[inline]
    fn close(&mut self, name: &str) {
        self.text.push_str("</");
        self.text.push_str(name);
        self.text.push('>');
    }
}

#[inline]
fn write_digits(digits: &mut [u8], number: impl Into<i16>) {
    let mut number = number.into().unsigned_abs();
    for digit in digits.iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
}

struct Escaped<'t>(&'t mut String);

impl Write for Escaped<'_> {
    #[inline]
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let is_special = |byte: u8| (byte < b' ') | (byte == b'&') | (byte == b'<') | (byte == b'>');
        // With no early exit, the search is vectorised.
        let has_special = text.bytes().fold(false, |found, byte| found | is_special(byte));
        if has_special { self.escape(text) } else { self.0.write_str(text) }
    }
}

impl Escaped<'_> {
    fn escape(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|c| match c {
            '&' => self.0.write_str("&amp;"),
            '<' => self.0.write_str("&lt;"),
            '>' => self.0.write_str("&gt;"),
            // A parser would turn a bare carriage return into a line feed. The rest are written as Amazon writes them.
            ..' ' if c != '\n' && c != '\t' => write!(self.0, "&#x{:x};", u32::from(c)),
            _ => self.0.write_char(c),
        })
    }
}
