//! The messages of Amazon's event stream.
//!
//! A message is its total length, its headers' length, a CRC32 of those two, the headers, the payload, and a CRC32 of
//! all that came before. Numbers are big endian.

use crate::scan::Stats;
use crc_fast::CrcAlgorithm::Crc32IsoHdlc;

const FRAMING_BYTES: usize = 16;
const STRING_HEADER: u8 = 7;
/// Java clients read a header's length as a signed 16-bit number.
const MAX_HEADER_BYTES: usize = i16::MAX as usize;

#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    Records(&'a [u8]),
    /// Keeps the connection open while there is nothing else to say.
    Cont,
    Progress(Stats),
    Stats(Stats),
    End,
    /// Takes the place of `Stats` and `End`.
    Error {
        code: &'a str,
        message: &'a str,
    },
}

impl Event<'_> {
    pub fn append_to(self, stream: &mut Vec<u8>) {
        match self {
            Self::Records(records) => event(stream, "Records", Some("application/octet-stream"), records),
            Self::Cont => event(stream, "Cont", None, &[]),
            Self::Progress(stats) => counts(stream, "Progress", stats),
            Self::Stats(stats) => counts(stream, "Stats", stats),
            Self::End => event(stream, "End", None, &[]),
            Self::Error { code, message } => {
                frame(stream, &[(":error-code", code), (":error-message", message), (":message-type", "error")], &[]);
            }
        }
    }
}

fn counts(stream: &mut Vec<u8>, name: &str, stats: Stats) {
    let Stats { bytes_scanned, bytes_processed, bytes_returned } = stats;
    let xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?><{name}><BytesScanned>{bytes_scanned}</BytesScanned>\
         <BytesProcessed>{bytes_processed}</BytesProcessed><BytesReturned>{bytes_returned}</BytesReturned></{name}>"
    );
    event(stream, name, Some("text/xml"), xml.as_bytes());
}

fn event(stream: &mut Vec<u8>, name: &str, content_type: Option<&str>, payload: &[u8]) {
    let mut headers = vec![(":message-type", "event"), (":event-type", name)];
    headers.extend(content_type.map(|content_type| (":content-type", content_type)));
    frame(stream, &headers, payload);
}

fn frame(stream: &mut Vec<u8>, headers: &[(&str, &str)], payload: &[u8]) {
    let mut head = Vec::new();
    for (name, value) in headers {
        let value = &value[..value.floor_char_boundary(MAX_HEADER_BYTES)];
        head.push(name.len() as u8);
        head.extend(name.as_bytes());
        head.push(STRING_HEADER);
        head.extend((value.len() as u16).to_be_bytes());
        head.extend(value.as_bytes());
    }
    let start = stream.len();
    let seal = |stream: &mut Vec<u8>| {
        let checksum = crc_fast::checksum(Crc32IsoHdlc, &stream[start..]) as u32;
        stream.extend(checksum.to_be_bytes());
    };
    let total_bytes = FRAMING_BYTES + head.len() + payload.len();
    stream.reserve(total_bytes);
    stream.extend((total_bytes as u32).to_be_bytes());
    stream.extend((head.len() as u32).to_be_bytes());
    seal(stream);
    stream.extend(head);
    stream.extend(payload);
    seal(stream);
}
