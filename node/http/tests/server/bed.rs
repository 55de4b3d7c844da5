//! A server whose paths each show one behaviour, and a client that writes raw bytes.

use ballast_http::{Body, Config, Handler, Request, Response, Status, serve};
use ballast_io::{
    Task,
    net::{Listener, Stream},
    oneshot, sim, sleep, spawn,
};
use bytes::Bytes;
use futures::{AsyncReadExt, AsyncWriteExt, FutureExt, StreamExt, stream};
use std::{cell::Cell, io, net::SocketAddr, rc::Rc, time::Duration};

pub const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Paths {
    /// Bytes that `/endless` has been asked for.
    pub produced: Rc<Cell<usize>>,
}

impl Handler for Paths {
    async fn handle(&self, request: &Request, body: &mut Body) -> Response {
        let ok = Response::new(Status::Ok);
        let chunks = |chunks: &[Option<&'static str>]| {
            let chunks = chunks.iter().map(|chunk| chunk.map(Bytes::from).ok_or_else(|| io::Error::other("failed")));
            stream::iter(chunks.collect::<Vec<_>>()).then(|chunk| sleep(SECOND).map(|()| chunk))
        };
        match request.path() {
            "/echo" => echo(body).await,
            "/refuse" => Response::new(Status::Forbidden).with_body("no"),
            "/panic" => panic!("asked to"),
            "/slow" => sleep(10 * SECOND).map(|()| ok.with_body("late")).await,
            "/client" => ok.with_body(format!("{} {}", request.client().address, request.client().is_secure)),
            "/target" => ok.with_body(format!("{} {}", request.host(), request.query())),
            "/header" => ok.with_header("Echo", request.header("x").unwrap_or("a\r\nForged: 1")),
            "/nothing" => Response::new(Status::NoContent).with_body("dropped"),
            "/chunked" => ok.with_stream(None, chunks(&[Some("ab"), Some(""), Some("c")])),
            "/chunked-fails" => ok.with_stream(None, chunks(&[Some("ab"), None])),
            "/sized" => ok.with_stream(Some(3), chunks(&[Some("ab"), Some("c")])),
            "/sized-short" => ok.with_stream(Some(3), chunks(&[Some("ab")])),
            "/sized-long" => ok.with_stream(Some(3), chunks(&[Some("ab"), Some("c"), Some("d")])),
            "/sized-fails-last" => ok.with_stream(Some(3), chunks(&[Some("ab"), Some("c"), None])),
            "/endless" => {
                let produced = self.produced.clone();
                let chunks = stream::repeat(Bytes::from(vec![0; 1 << 16]));
                ok.with_stream(None, chunks.inspect(move |chunk| produced.update(|sum| sum + chunk.len())).map(Ok))
            }
            _ => ok.with_body(request.path().to_owned()),
        }
    }
}

/// Reads in pieces of any size, so that both the buffered and the direct path are taken.
async fn echo(body: &mut Body) -> Response {
    let mut whole = Vec::new();
    loop {
        let mut piece = vec![0; 1 << ballast_io::random_below(16)];
        match body.read(&mut piece).await {
            Ok(0) => {
                return Response::new(Status::Ok)
                    .with_header("Trailers", format!("{:?}", body.trailers()))
                    .with_body(whole);
            }
            Ok(count) => whole.extend_from_slice(&piece[..count]),
            Err(error) => return Response::new(Status::BadRequest).with_body(format!("{error:?}")),
        }
    }
}

pub struct Bed {
    address: SocketAddr,
    pub paths: Rc<Paths>,
    pub drain: oneshot::Sender<()>,
    pub server: Task<()>,
}

/// Runs a test against a server with the default settings.
pub fn run<F: Future<Output = ()>>(test: impl FnOnce(Bed) -> F + 'static) {
    sim::run(1, async { test(Bed::start(Config::default())).await });
}

impl Bed {
    pub fn start(config: Config) -> Self {
        let listener = Listener::bind("0.0.0.0:0".parse().unwrap()).unwrap();
        let (address, paths) = (listener.local_addr().unwrap(), Rc::<Paths>::default());
        let (drain, drained) = oneshot::channel();
        Self { address, drain, server: spawn(serve(listener, config, paths.clone(), drained.map(drop))), paths }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn connect(&self) -> Client {
        Client { stream: Stream::connect(self.address).await.unwrap(), received: Vec::new() }
    }

    pub async fn send(&self, bytes: impl AsRef<[u8]>) -> Client {
        let mut client = self.connect().await;
        client.send(bytes).await;
        client
    }
}

pub fn get(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: h\r\n\r\n")
}

pub fn put(path: &str, headers: &str, body: &str) -> String {
    format!("PUT {path} HTTP/1.1\r\nHost: h\r\n{headers}\r\n\r\n{body}")
}

pub struct Client {
    pub stream: Stream,
    received: Vec<u8>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn text(&self) -> (u16, &str) {
        (self.status, str::from_utf8(&self.body).unwrap())
    }

    pub fn closes(&self) -> bool {
        self.header("Connection") == Some("close")
    }
}

impl Client {
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.write_all(bytes.as_ref()).await.unwrap();
    }

    pub async fn ask(&mut self, request: impl AsRef<[u8]>) -> Reply {
        self.send(request).await;
        self.reply().await
    }

    async fn receive_more(&mut self) -> bool {
        let mut piece = [0; 4096];
        let count = self.stream.read(&mut piece).await.unwrap_or(0);
        self.received.extend_from_slice(&piece[..count]);
        count > 0
    }

    pub async fn head(&mut self) -> Reply {
        loop {
            if let Some(end) = self.received.windows(4).position(|window| window == b"\r\n\r\n") {
                let head = String::from_utf8(self.received.drain(..end + 4).collect()).unwrap();
                assert!(head.starts_with("HTTP/1.1 "), "{head:?}");
                return Reply { status: head[9..12].parse().unwrap(), head, body: Vec::new() };
            }
            assert!(self.receive_more().await, "closed without a reply");
        }
    }

    pub async fn reply(&mut self) -> Reply {
        let mut reply = self.head().await;
        let length = reply.header("Content-Length").map_or(0, |length| length.parse().unwrap());
        while self.received.len() < length {
            assert!(self.receive_more().await, "closed inside a body");
        }
        reply.body = self.received.drain(..length).collect();
        reply
    }

    /// All that arrives until the server closes.
    pub async fn rest(mut self) -> String {
        while self.receive_more().await {}
        String::from_utf8_lossy(&self.received).into_owned()
    }
}
