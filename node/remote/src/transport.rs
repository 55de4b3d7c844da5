//! HTTP calls on helper threads, with bounded replies, waits and retries.

use crate::{RemoteError, Request, Response};
use ballast_io::{self as io, Worker, lock::Semaphore};
use bytes::Buf;
use std::{io::Read, sync::Arc, time::Duration};
use ureq::{
    Agent, SendBody,
    http::{self, Uri},
    tls::{PemItem, RootCerts, TlsConfig},
};

const CALLS_AT_ONCE: usize = 8;
const ATTEMPTS: u32 = 3;
const FIRST_BACK_OFF: Duration = Duration::from_millis(200);
/// A service that asks for a longer pause is not tried again within the call.
const LONGEST_BACK_OFF: Duration = Duration::from_secs(10);
/// How long a call waits for one of the threads.
const TURN_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For the start of the answer to a request with no body. A client's GET may be waiting for it.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
const CALL_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REPLY_BYTES: u64 = 32 << 20;

/// Where a service is, and whom to trust for it.
#[derive(Clone, Debug)]
pub struct Address {
    /// Such as `https://s3.eu-west-1.amazonaws.com`. It may have a path.
    pub url: String,
    /// In PEM. With none, the public authorities are trusted.
    pub authorities: Option<String>,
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
        let roots =
            address.authorities.as_ref().map_or(Some(RootCerts::WebPki), |pem| authorities_from_pem(pem.as_bytes()));
        let roots =
            roots.ok_or_else(|| RemoteError::BadSetting("the file of authorities holds no PEM certificate".into()))?;
        let tls = TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(io::net::tls_provider());
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .tls_config(tls.build())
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

    /// Tries again, with back-off, after throttling and passing faults. Requests must bear being repeated. Unless its
    /// body is streamed, a call ends within eight minutes.
    pub async fn call(&self, request: Request) -> Result<Response, RemoteError> {
        let (mut attempt, attempts) = (1, if request.streamed.is_some() { 1 } else { ATTEMPTS });
        loop {
            let permit = io::timeout(TURN_TIMEOUT, self.calls.acquire_arc()).await;
            let permit = permit.map_err(|_| unanswered("earlier requests are still waiting for it"))?;
            let (line, request) = (self.line.clone(), request.clone());
            let (outcome, asked_pause) = self.threads.run(move || (line.try_once(request), permit).0).await;
            let may_pass = outcome.as_ref().is_err_and(RemoteError::is_transient);
            if !may_pass || attempt == attempts || asked_pause > LONGEST_BACK_OFF {
                return outcome;
            }
            let most = FIRST_BACK_OFF * 4u32.pow(attempt - 1);
            let jitter = Duration::from_micros(io::random_below(most.as_micros() as u64 / 2));
            io::sleep(asked_pause.max(most / 2) + jitter).await;
            attempt += 1;
        }
    }
}

/// `None` if the text holds no certificate.
pub fn authorities_from_pem(pem: &[u8]) -> Option<RootCerts> {
    let certificate = |item| if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None };
    let certificates: Vec<_> = ureq::tls::parse_pem(pem).filter_map(certificate).collect();
    (!certificates.is_empty()).then(|| RootCerts::new_with_certs(&certificates))
}

fn unanswered(cause: impl ToString) -> RemoteError {
    RemoteError::Unanswered(cause.to_string())
}

impl Line {
    /// Also gives the pause that the service asks for before another try.
    fn try_once(&self, request: Request) -> (Result<Response, RemoteError>, Duration) {
        let is_write = request.has_body();
        let answer = self.exchange(request);
        let pause = answer.as_ref().ok().and_then(Response::retry_after).unwrap_or_default();
        (answer.and_then(|answer| answer.check(is_write)), pause)
    }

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
        let silence = if is_write { stall } else { Some(ANSWER_TIMEOUT) };
        let sent = self.agent.configure_request(sent).timeout_global(limit).timeout_recv_response(silence);
        let sent = sent.timeout_per_write(stall).timeout_per_read(stall).build();

        let (head, mut body) = self.agent.run(sent).map_err(unanswered)?.into_parts();
        let body = body.with_config().limit(MAX_REPLY_BYTES).read_to_vec().map_err(unanswered)?;
        Ok(Response { status: head.status.as_u16(), headers: head.headers, body: body.into() })
    }
}
