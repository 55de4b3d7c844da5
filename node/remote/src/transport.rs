//! HTTP calls on helper threads, with bounded replies and retries.

use crate::{RemoteError, streamed::Streamed};
use ballast_io::{self as io, Worker, channel::Receiver, lock::Semaphore};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::{Buf, Bytes};
use md5::{Digest, Md5};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quick_xml::events::Event;
use std::{collections::BTreeMap, io::Read, ops::Range, sync::Arc, time::Duration};
use ureq::{
    Agent, SendBody,
    http::{self, Uri},
    tls::{PemItem, RootCerts, TlsConfig},
};

const CALLS_AT_ONCE: usize = 8;
const ATTEMPTS: u32 = 3;
const FIRST_BACK_OFF: Duration = Duration::from_millis(200);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REPLY_BYTES: u64 = 32 << 20;
/// A service's own words reach logs and operators, within this many characters.
const MAX_MESSAGE_CHARS: usize = 300;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

/// Where a service is, and whom to trust for it.
#[derive(Clone, Debug)]
pub struct Address {
    /// Such as `https://s3.eu-west-1.amazonaws.com`. It may have a path.
    pub url: String,
    /// In PEM. With none, the public authorities are trusted.
    pub authorities: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) method: &'static str,
    /// Percent-encoded.
    pub(crate) path: String,
    pub(crate) query: BTreeMap<String, String>,
    /// By lower-case name.
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: Vec<Bytes>,
    /// In place of `body`.
    pub(crate) streamed: Option<Streamed>,
}

impl Request {
    /// An empty key names the bucket itself.
    pub fn new(method: &'static str, bucket: &str, key: &str) -> Self {
        let mut path = format!("/{}", utf8_percent_encode(bucket, RESERVED));
        if !key.is_empty() {
            path = format!("{path}/{}", utf8_percent_encode(key, RESERVED_IN_PATH));
        }
        Self { method, path, query: BTreeMap::new(), headers: BTreeMap::new(), body: Vec::new(), streamed: None }
    }

    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        self.query.insert(name.into(), value.to_string());
        self
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.to_ascii_lowercase(), value.to_string());
        self
    }

    /// It goes with a `Content-MD5`, so the service refuses bytes that changed on the way.
    pub fn body(self, body: Vec<Bytes>) -> Self {
        Self { body, ..self }
    }

    /// A body that is sent as it arrives on `parts`, so the request is tried once only. The signature covers its MD5.
    pub fn stream(self, len: u64, md5: [u8; 16], parts: Receiver<Bytes>) -> Self {
        Self { streamed: Some(Streamed::new(len, parts)), ..self }.header("content-md5", BASE64_STANDARD.encode(md5))
    }

    pub(crate) fn range(self, span: &Range<u64>) -> Self {
        self.header("range", format!("bytes={}-{}", span.start, span.end.saturating_sub(1)))
    }

    /// In SigV4's canonical form, which is also how it is sent.
    pub(crate) fn encoded_query(&self) -> String {
        let encode = |text| utf8_percent_encode(text, RESERVED).to_string();
        let pairs: BTreeMap<_, _> = self.query.iter().map(|(name, value)| (encode(name), encode(value))).collect();
        pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
    }

    fn describe_body(&mut self) {
        let len: usize = self.body.iter().map(Bytes::len).sum();
        if len > 0 {
            let md5 = self.body.iter().fold(Md5::new(), Md5::chain_update).finalize();
            self.headers.insert("content-md5".into(), BASE64_STANDARD.encode(md5));
        }
        if self.has_body() {
            self.headers
                .insert("content-length".into(), self.streamed.as_ref().map_or(len as u64, Streamed::len).to_string());
        }
    }

    fn has_body(&self) -> bool {
        matches!(self.method, "PUT" | "POST")
    }
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    headers: http::HeaderMap,
    pub body: Bytes,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The text of the first element with this name in an XML body.
    pub fn xml_text(&self, element: &str) -> Option<String> {
        let mut reader = quick_xml::Reader::from_str(str::from_utf8(&self.body).ok()?);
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
    fn check(self, is_write: bool) -> Result<Self, RemoteError> {
        if (200..300).contains(&self.status) && !(is_write && self.xml_text("Error").is_some()) {
            return Ok(self);
        }
        let tidy = |text: Option<String>| text.unwrap_or_default().escape_debug().take(MAX_MESSAGE_CHARS).collect();
        let code = self.xml_text("Code").or_else(|| self.header("x-ms-error-code").map(Into::into));
        Err(RemoteError::Refused { status: self.status, code: tidy(code), message: tidy(self.xml_text("Message")) })
    }
}

/// Adds a request's date and its authorisation.
pub(crate) trait Signer: Send + Sync + 'static {
    fn sign(&self, request: &mut Request, now: jiff::Timestamp);
}

pub(crate) struct Transport {
    line: Arc<Line>,
    threads: Worker,
    /// Held by each job, so that those whose callers have gone cannot pile up behind a slow service.
    calls: Arc<Semaphore>,
}

struct Line {
    agent: Agent,
    scheme: String,
    host: String,
    base_path: String,
    signer: Box<dyn Signer>,
}

impl Transport {
    pub fn new(address: &Address, signer: impl Signer) -> Result<Self, RemoteError> {
        let bad_url = || RemoteError::BadSetting(format!("{:?} is not a URL like https://host:port", address.url));
        let url: Uri = address.url.parse().map_err(|_| bad_url())?;
        let scheme = url.scheme_str().filter(|scheme| matches!(*scheme, "http" | "https")).ok_or_else(bad_url)?;
        let host =
            url.authority().filter(|host| !host.as_str().contains('@') && url.query().is_none()).ok_or_else(bad_url)?;
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .tls_config(TlsConfig::builder().root_certs(roots(address)?).build())
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .max_idle_connections_per_host(CALLS_AT_ONCE)
            .user_agent(concat!("ballast/", env!("CARGO_PKG_VERSION")));
        let line = Line {
            agent: config.build().into(),
            scheme: scheme.into(),
            host: host.as_str().into(),
            base_path: url.path().trim_end_matches('/').into(),
            signer: Box::new(signer),
        };
        let threads = Worker::new("remote", CALLS_AT_ONCE).map_err(unanswered)?;
        Ok(Self { line: Arc::new(line), threads, calls: Arc::new(Semaphore::new(CALLS_AT_ONCE)) })
    }

    /// Tries again, with back-off, after throttling and passing faults. Requests must bear being repeated.
    pub async fn call(&self, request: Request) -> Result<Response, RemoteError> {
        let (mut attempt, attempts) = (1, if request.streamed.is_some() { 1 } else { ATTEMPTS });
        loop {
            let (permit, line, request) = (self.calls.acquire_arc().await, self.line.clone(), request.clone());
            match self.threads.run(move || (line.exchange(request), permit).0).await {
                Err(error) if error.is_transient() && attempt < attempts => {
                    let most = FIRST_BACK_OFF * 4u32.pow(attempt - 1);
                    io::sleep(most / 2 + Duration::from_micros(io::random_below(most.as_micros() as u64 / 2))).await;
                    attempt += 1;
                }
                outcome => return outcome,
            }
        }
    }
}

fn roots(address: &Address) -> Result<RootCerts, RemoteError> {
    let Some(pem) = &address.authorities else { return Ok(RootCerts::WebPki) };
    let certificate = |item| if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None };
    let certificates: Vec<_> = ureq::tls::parse_pem(pem.as_bytes()).filter_map(certificate).collect();
    if certificates.is_empty() {
        return Err(RemoteError::BadSetting("the file of authorities holds no PEM certificate".into()));
    }
    Ok(RootCerts::new_with_certs(&certificates))
}

fn unanswered(cause: impl ToString) -> RemoteError {
    RemoteError::Unanswered(cause.to_string())
}

impl Line {
    fn exchange(&self, mut request: Request) -> Result<Response, RemoteError> {
        request.path.insert_str(0, &self.base_path);
        request.headers.insert("host".into(), self.host.clone());
        request.describe_body();
        self.signer.sign(&mut request, io::wall_clock().to_jiff());

        let query = request.encoded_query();
        let mark = if query.is_empty() { "" } else { "?" };
        let url = format!("{}://{}{}{mark}{query}", self.scheme, self.host, request.path);
        let head = http::Request::builder().method(request.method).uri(url);
        let head = request.headers.iter().fold(head, |head, (name, value)| head.header(name, value.as_bytes()));
        let is_write = request.has_body();
        let parts = request.body.into_iter().map(Buf::reader);
        let body = parts.fold(Box::new(std::io::empty()) as Box<dyn Read>, |body, part| Box::new(body.chain(part)));
        let is_streamed = request.streamed.is_some();
        let (head, body) = match request.streamed {
            // A refusal that came while a long body was being written would be lost.
            Some(streamed) => (head.header("expect", "100-continue"), SendBody::from_owned_reader(streamed)),
            None if is_write => (head, SendBody::from_owned_reader(body)),
            None => (head, SendBody::none()),
        };
        let sent =
            head.body(body).map_err(|error| RemoteError::BadSetting(format!("cannot form the request: {error}")))?;

        // A long body may take any time, so long as it moves.
        let (limit, stall) = if is_streamed { (None, Some(CALL_TIMEOUT)) } else { (Some(CALL_TIMEOUT), None) };
        let sent = self.agent.configure_request(sent).timeout_global(limit).timeout_recv_response(stall);
        let sent = sent.timeout_per_write(stall).timeout_per_read(stall).build();

        let (head, mut body) = self.agent.run(sent).map_err(unanswered)?.into_parts();
        let body = body.with_config().limit(MAX_REPLY_BYTES).read_to_vec().map_err(unanswered)?;
        Response { status: head.status.as_u16(), headers: head.headers, body: body.into() }.check(is_write)
    }
}
