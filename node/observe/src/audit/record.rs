//! Writing one record's JSON, at the end of its core's buffer.

use super::{Stream, outbox};
use crate::RequestId;
use ballast_types::{TenantId, Timestamp};
use serde::Serialize;
use std::{mem, net::IpAddr};

/// Twice the longest key. Longer text is cut, so that a record's size is not a client's to choose.
pub(super) const MAX_TEXT_BYTES: usize = 2048;

/// It is complete when it is dropped. Do not hold it across an await: it has borrowed the core's buffer.
pub struct Record {
    stream: Stream,
    lines: Vec<u8>,
}

/// Remembers how the current second is written.
#[derive(Default)]
pub(super) struct Clock {
    second: Option<u64>,
    /// Up to and with the decimal point.
    text: String,
}

impl Clock {
    fn write(&mut self, time: Timestamp, into: &mut Vec<u8>) {
        if self.second.replace(time.as_secs()) != Some(time.as_secs()) {
            self.text = time.to_string();
            self.text.truncate(self.text.len() - "000Z".len());
        }
        let digit = |unit: u64| b'0' + (time.as_millis() / unit % 10) as u8;
        into.extend_from_slice(self.text.as_bytes());
        into.extend_from_slice(&[digit(100), digit(10), digit(1), b'Z']);
    }
}

impl Record {
    pub(super) fn open(stream: Stream, mut lines: Vec<u8>, clock: &mut Clock, kind: &'static str) -> Self {
        lines.extend_from_slice(b"{\"time\":\"");
        clock.write(ballast_io::wall_clock(), &mut lines);
        lines.push(b'"');
        let mut record = Self { stream, lines };
        record.word("type", kind);
        if let Some(id) = RequestId::current() {
            record.quoted("request_id", &id.digits());
        }
        record
    }

    /// For the program's own names, which need no escaping.
    #[inline]
    pub fn word(&mut self, name: &'static str, word: &'static str) -> &mut Self {
        self.quoted(name, word.as_bytes())
    }

    #[inline]
    pub fn text(&mut self, name: &'static str, text: &str) -> &mut Self {
        let text = if text.len() > MAX_TEXT_BYTES { &text[..text.floor_char_boundary(MAX_TEXT_BYTES)] } else { text };
        // With no early exit, this is compiled to vector instructions.
        let is_plain =
            text.bytes().fold(true, |is_plain, byte| is_plain & (byte >= b' ') & (byte != b'"') & (byte != b'\\'));
        if is_plain { self.quoted(name, text.as_bytes()) } else { self.json(name, &text) }
    }

    /// Leaves the field out if there is no text, or it is empty.
    #[inline]
    pub fn optional(&mut self, name: &'static str, text: Option<&str>) -> &mut Self {
        match text {
            None | Some("") => self,
            Some(text) => self.text(name, text),
        }
    }

    #[inline]
    pub fn number(&mut self, name: &'static str, number: u64) -> &mut Self {
        self.name(name).extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self
    }

    /// The caller bounds its size.
    pub fn json(&mut self, name: &'static str, value: &impl Serialize) -> &mut Self {
        let start = self.lines.len();
        if serde_json::to_writer(self.name(name), value).is_err() {
            self.lines.truncate(start);
        }
        self
    }

    pub fn tenant(&mut self, name: &'static str, tenant: TenantId) -> &mut Self {
        let (mut padded, mut digits) = ([b'0'; 20], itoa::Buffer::new());
        let digits = digits.format(tenant.0).as_bytes();
        padded[20 - digits.len()..].copy_from_slice(digits);
        self.quoted(name, &padded)
    }

    pub fn client(&mut self, address: IpAddr) -> &mut Self {
        let IpAddr::V4(address) = address else { return self.json("client", &address) };
        let lines = self.name("client");
        for (before, octet) in b"\"...".iter().zip(address.octets()) {
            lines.push(*before);
            lines.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
        }
        lines.push(b'"');
        self
    }

    #[inline]
    fn quoted(&mut self, name: &'static str, plain: &[u8]) -> &mut Self {
        let lines = self.name(name);
        lines.push(b'"');
        lines.extend_from_slice(plain);
        lines.push(b'"');
        self
    }

    #[inline]
    fn name(&mut self, name: &'static str) -> &mut Vec<u8> {
        self.lines.extend_from_slice(b",\"");
        self.lines.extend_from_slice(name.as_bytes());
        self.lines.extend_from_slice(b"\":");
        &mut self.lines
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        self.lines.extend_from_slice(b"}\n");
        outbox::finish(self.stream, mem::take(&mut self.lines));
    }
}
