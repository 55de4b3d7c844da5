//! Finds the end of a request's head, parses it, and decides how its body is framed.
//!
//! Whatever a proxy in front might read differently is refused, since that is how requests are smuggled.

use crate::{Client, Method, Request, Status};
use std::{mem::MaybeUninit, ops::Range};

/// Room for S3's 24 KiB of user metadata, with the prefixes of its names and their repetition in the signature.
pub(crate) const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 1024;

/// Why the server answers a request itself. The connection is closed afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("The request is not valid HTTP/1.1: {0}.")]
    Malformed(&'static str),
    #[error("The request has more than {MAX_HEAD_BYTES} bytes of head, or more than {MAX_HEADERS} headers.")]
    HeadTooLarge,
    #[error("The request's head did not arrive in time.")]
    TimedOut,
    #[error("The request's method is not implemented.")]
    UnknownMethod,
    #[error("The only transfer coding that is implemented is chunked.")]
    UnknownTransferCoding,
    #[error("This request needs HTTP/1.1.")]
    NeedsHttp11,
    #[error("The server failed while handling the request.")]
    HandlerPanicked,
}

impl Refusal {
    pub fn status(self) -> Status {
        match self {
            Self::Malformed(_) => Status::BadRequest,
            Self::HeadTooLarge => Status::HeaderFieldsTooLarge,
            Self::TimedOut => Status::RequestTimeout,
            Self::UnknownMethod | Self::UnknownTransferCoding => Status::NotImplemented,
            Self::NeedsHttp11 => Status::VersionNotSupported,
            Self::HandlerPanicked => Status::InternalServerError,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Length(u64),
    Chunked,
}

/// The length of the head that `received` starts with, once it is all there. The first `searched` bytes are known
/// not to end it, so a head that trickles in is still read only once.
pub(crate) fn find_end(received: &[u8], searched: usize) -> Result<Option<usize>, Refusal> {
    // A TLS handshake on the plain port would otherwise hang until the timeout.
    if received.first().is_some_and(|first| !first.is_ascii_alphabetic() && *first != b'\r') {
        return Err(Refusal::Malformed("it does not start with a method"));
    }
    let allowed = &received[..received.len().min(MAX_HEAD_BYTES)];
    for line_feed in memchr::memchr_iter(b'\n', &allowed[searched..]) {
        let so_far = &allowed[..=searched + line_feed];
        if !so_far.ends_with(b"\r\n") {
            return Err(Refusal::Malformed("a line ends without a carriage return"));
        }
        if so_far.ends_with(b"\r\n\r\n") {
            return Ok(Some(so_far.len()));
        }
    }
    if allowed.len() == MAX_HEAD_BYTES { Err(Refusal::HeadTooLarge) } else { Ok(None) }
}

impl Request {
    /// From a whole head, up to and including its blank line.
    pub fn parse(head: &[u8], client: Client) -> Result<Self, Refusal> {
        parse(head, client).map(|(request, _)| request)
    }
}

pub(crate) fn parse(head: &[u8], client: Client) -> Result<(Request, Framing), Refusal> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut parsed = httparse::Request::new(&mut []);
    let status = parsed.parse_with_uninit_headers(head, &mut slots).map_err(|error| match error {
        httparse::Error::TooManyHeaders => Refusal::HeadTooLarge,
        httparse::Error::HeaderName => Refusal::Malformed("a header's name is invalid"),
        httparse::Error::HeaderValue => Refusal::Malformed("a header's value has a control character"),
        _ => Refusal::Malformed("its first line is invalid"),
    })?;
    let (true, Some(method), Some(target)) = (status.is_complete(), parsed.method, parsed.path) else {
        return Err(Refusal::Malformed("it has no request line"));
    };
    let mut request = Request {
        method: Method::parse(method).ok_or(Refusal::UnknownMethod)?,
        client,
        is_http_1_0: parsed.version == Some(0),
        text: String::with_capacity(head.len()),
        path: 0..0,
        query: 0..0,
        host: 0..0,
        headers: Vec::with_capacity(parsed.headers.len()),
    };
    for header in parsed.headers.iter() {
        let name = append(&mut request.text, header.name);
        request.text[name.clone()].make_ascii_lowercase();
        let value = match str::from_utf8(header.value) {
            Ok(value) => append(&mut request.text, value),
            // Java and Python clients send ISO 8859-1, which was once the rule.
            Err(_) => append(&mut request.text, &header.value.iter().copied().map(char::from).collect::<String>()),
        };
        request.headers.push((name, value));
    }
    set_host(&mut request)?;
    set_target(&mut request, target)?;
    let framing = framing(&request)?;
    Ok((request, framing))
}

fn append(text: &mut String, part: &str) -> Range<usize> {
    text.push_str(part);
    text.len() - part.len()..text.len()
}

fn is_valid_host(host: &str) -> bool {
    host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~:[]%".contains(&byte))
}

fn set_host(request: &mut Request) -> Result<(), Refusal> {
    let mut hosts = request.headers.iter().filter(|(name, _)| &request.text[name.clone()] == "host");
    request.host = match (hosts.next(), hosts.next()) {
        (Some((_, value)), None) => value.clone(),
        (None, _) if request.is_http_1_0 => 0..0,
        _ => return Err(Refusal::Malformed("it needs exactly one Host header")),
    };
    if is_valid_host(request.host()) { Ok(()) } else { Err(Refusal::Malformed("its Host header is invalid")) }
}

fn set_target(request: &mut Request, target: &str) -> Result<(), Refusal> {
    let (mut path, query) = target.split_once('?').unwrap_or((target, ""));
    if !(path.starts_with('/') || (target == "*" && request.method == Method::Options)) {
        let is_http = |scheme: &str| scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https");
        let (_, rest) = (path.split_once("://").filter(|(scheme, _)| is_http(scheme)))
            .ok_or(Refusal::Malformed("its target is neither a path nor a URL"))?;
        let (authority, url_path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
        if authority.is_empty() || !is_valid_host(authority) {
            return Err(Refusal::Malformed("the host in its target is invalid"));
        }
        // The target's host overrides the header (RFC 9112, section 3.2.2).
        request.host = append(&mut request.text, authority);
        path = url_path;
    }
    request.path = append(&mut request.text, path);
    request.query = append(&mut request.text, query);
    Ok(())
}

fn framing(request: &Request) -> Result<Framing, Refusal> {
    let mut lengths = request.header_values("content-length");
    let length = lengths.next();
    if lengths.next().is_some() {
        return Err(Refusal::Malformed("it has two Content-Length headers"));
    }
    if request.header("transfer-encoding").is_none() {
        let digits = Some(length.unwrap_or("0")).filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
        let length = digits.and_then(|digits| digits.parse().ok());
        return length.map(Framing::Length).ok_or(Refusal::Malformed("its Content-Length is not a number"));
    }
    if length.is_some() {
        return Err(Refusal::Malformed("it has both Content-Length and Transfer-Encoding"));
    }
    if request.is_http_1_0 {
        return Err(Refusal::Malformed("HTTP/1.0 has no Transfer-Encoding"));
    }
    let mut codings = request.header_list("transfer-encoding");
    if !codings.next_back().is_some_and(|last| last.eq_ignore_ascii_case("chunked")) {
        return Err(Refusal::Malformed("its last transfer coding is not chunked"));
    }
    if codings.next().is_some() { Err(Refusal::UnknownTransferCoding) } else { Ok(Framing::Chunked) }
}
