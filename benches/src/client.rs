//! One signed S3 request and its reply, over a connection that is reopened after any failure.

use crate::{
    content::{Object, Piece},
    http::{Connection, Endpoint, Head},
    sign::{Credentials, Framer, Payload, Signer},
};
use anyhow::{Context, Result, bail, ensure};
use std::{ops::Range, sync::Arc, time::Duration};

/// How many pieces go to the kernel at once: up to 512 KiB.
const PIECES_PER_WRITE: usize = 16;
const MAX_TEXT_BYTES: usize = 16 << 20;

/// The store under load, and how to talk to it.
pub struct Target {
    pub endpoints: Vec<Endpoint>,
    pub credentials: Credentials,
    pub tls: Arc<rustls::ClientConfig>,
    pub bucket: String,
    pub payload: Payload,
    pub part_bytes: u64,
    pub put_headers: Vec<(String, String)>,
    pub timeout: Duration,
}

pub struct Request<'a> {
    pub method: &'static str,
    /// What follows the bucket's name in the URL.
    pub resource: &'a str,
    pub headers: &'a [(String, String)],
    pub body: Body<'a>,
}

impl<'a> Request<'a> {
    pub fn new(method: &'static str, resource: &'a str) -> Self {
        Self { method, resource, headers: &[], body: Body::Text("") }
    }
}

pub enum Body<'a> {
    Text(&'a str),
    Content(Object, Range<u64>),
}

impl Body<'_> {
    fn blocks(&self) -> Box<dyn Iterator<Item = [Piece; 2]>> {
        match self {
            Self::Text(text) => Box::new(std::iter::once([text.as_bytes().to_vec().into(), Piece::default()])),
            Self::Content(object, range) => Box::new(object.blocks(range.clone())),
        }
    }
}

pub struct Client {
    pub target: Arc<Target>,
    endpoint: Endpoint,
    connection: Option<Connection>,
    signer: Signer,
}

impl Client {
    /// Clients with consecutive numbers take the endpoints in turn.
    pub async fn connect(target: &Arc<Target>, number: usize) -> Result<Self> {
        let endpoint = target.endpoints[number % target.endpoints.len()].clone();
        let opening = ballast_io::timeout(target.timeout, Connection::open(&endpoint, &target.tls)).await;
        let connection = Some(opening.ok().with_context(|| format!("{} does not answer", endpoint.url))??);
        let signer = Signer::new(&target.credentials, jiff::Timestamp::now());
        Ok(Self { target: target.clone(), endpoint, connection, signer })
    }

    /// Passes the body of a successful reply to `sink`. Any other status is an error.
    pub async fn call(&mut self, request: Request<'_>, sink: impl FnMut(&[u8]) -> Result<()>) -> Result<Head> {
        ballast_io::timeout(self.target.timeout, self.exchange(request, sink)).await.ok().context("timed out")?
    }

    pub async fn call_for_text(&mut self, request: Request<'_>) -> Result<String> {
        let mut text = Vec::new();
        self.call(request, gather(&mut text)).await?;
        String::from_utf8(text).context("the reply is not UTF-8")
    }

    async fn exchange(&mut self, request: Request<'_>, mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<Head> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Connection::open(&self.endpoint, &self.target.tls).await?,
        };
        let sent = self.send(&mut connection, &request).await;
        // A server that refuses early may stop reading, and its reply says more than the failed write.
        let head = match connection.read_head().await {
            Ok(head) => head,
            Err(error) => return Err(sent.err().unwrap_or(error)),
        };
        let (succeeded, mut complaint) = ((200..300).contains(&head.status), Vec::new());
        match (request.method, succeeded) {
            ("HEAD", _) => {}
            (_, true) => connection.read_body(&head, &mut sink).await?,
            (_, false) => connection.read_body(&head, &mut gather(&mut complaint)).await?,
        }
        self.connection = (sent.is_ok() && !head.closes).then_some(connection);
        if !succeeded {
            bail!("{} {}", head.status, elements(&String::from_utf8_lossy(&complaint), "Code").next().unwrap_or(""));
        }
        sent.map(|()| head)
    }

    async fn send(&mut self, connection: &mut Connection, request: &Request<'_>) -> Result<()> {
        let now = jiff::Timestamp::now();
        if now.as_second() != self.signer.second {
            self.signer = Signer::new(&self.target.credentials, now);
        }
        let Request { method, resource, body, .. } = request;
        let payload = if matches!(body, Body::Content(..)) { self.target.payload } else { Payload::Signed };
        let described = if matches!(*method, "PUT" | "POST") { payload.headers(body.blocks()) } else { Vec::new() };
        let mut headers = vec![("host", self.endpoint.authority.as_str())];
        headers.extend(described.iter().map(|(name, value)| (*name, value.as_str())));
        headers.extend(request.headers.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let target = format!("/{}{resource}", self.target.bucket);
        let (head, signature) = self.signer.head(method, &target, &headers, &payload.hash(body.blocks()));

        let mut framer = Framer::new(payload, &self.signer, signature);
        let mut wire = vec![head.into_bytes().into()];
        for block in body.blocks() {
            if wire.len() >= PIECES_PER_WRITE {
                connection.send(&wire).await?;
                wire.clear();
            }
            framer.frame(block, &mut wire);
        }
        framer.finish(&mut wire);
        connection.send(&wire).await
    }
}

fn gather(text: &mut Vec<u8>) -> impl FnMut(&[u8]) -> Result<()> {
    |bytes| {
        ensure!(text.len() < MAX_TEXT_BYTES, "the reply is too long");
        text.extend_from_slice(bytes);
        Ok(())
    }
}

/// The text of each `<name>` element, still escaped.
pub fn elements<'a>(xml: &'a str, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let tag = format!("<{name}>");
    let (starts, tag_len) = (memchr::memmem::find_iter(xml.as_bytes(), &tag).into_owned(), tag.len());
    starts.filter_map(move |start| xml[start + tag_len..].split('<').next())
}
