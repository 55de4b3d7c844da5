//! `aws-chunked` bodies, over a simulated connection.

use super::{DATE, SCOPE, SECRET};
use crate::{
    error::{Code, Result},
    payload::chunked::ChunkedDecoder,
    signature::{ChunkSigner, SigningKey},
};
use ballast_http::{Body, Config, Handler, Request, Response, Status, serve};
use ballast_io::{
    net::{Listener, Stream},
    sim, spawn,
};
use futures::{AsyncReadExt, AsyncWriteExt};
use sha2::{Digest, Sha256};
use std::{cell::Cell, net::SocketAddr, rc::Rc};

const SIGNED: u8 = 1;
const WITH_TRAILER: u8 = 2;

const REQUEST_SIGNATURE: &str = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e";
const CHUNKS: [&str; 3] = ["hello, ", "chunked\r\nworld", ""];
const TRAILER: (&str, &str) = ("x-amz-checksum-crc32c", "sOO8/Q==");

/// The data and the trailers.
type Decoded = (Vec<u8>, Vec<(String, String)>);

/// The first byte has the flags that a request's headers would give, and the rest is the body.
pub fn aws_chunked(input: &[u8]) -> bool {
    let Some((&flags, body)) = input.split_first() else { return false };
    let whole = receive(flags, body, usize::MAX, 8192);
    assert_eq!(whole, receive(flags, body, 1 + body.len() % 7, 1 + body.len() % 5));
    let Ok((data, trailers)) = whole else { return false };
    assert!(data.len() < body.len());
    if flags & WITH_TRAILER == 0 {
        assert!(trailers.is_empty());
    } else if flags & SIGNED != 0 {
        assert_eq!(trailers, [(TRAILER.0.to_owned(), TRAILER.1.to_owned())]);
    }
    assert!(flags & SIGNED == 0 || data == CHUNKS.concat().into_bytes(), "bytes that nobody signed are accepted");
    true
}

pub fn aws_chunked_samples() -> Vec<Vec<u8>> {
    [0, SIGNED, WITH_TRAILER, SIGNED | WITH_TRAILER].map(sample).into()
}

fn sample(flags: u8) -> Vec<u8> {
    let (key, mut previous) = (SigningKey::derive(SECRET.as_bytes(), SCOPE), REQUEST_SIGNATURE.to_owned());
    let digest = |text: &str| hex::encode(Sha256::digest(text));
    let mut sign = |kind: &str, digests: String| {
        previous = key.sign(&format!("AWS4-HMAC-SHA256-{kind}\n{DATE}\n{SCOPE}\n{previous}\n{digests}"));
        previous.clone()
    };
    let (is_signed, mut lines) = (flags & SIGNED != 0, Vec::new());
    for chunk in CHUNKS {
        let signature = sign("PAYLOAD", format!("{}\n{}", digest(""), digest(chunk)));
        let extension = if is_signed { format!(";chunk-signature={signature}") } else { String::new() };
        lines.push(format!("{:x}{extension}", chunk.len()));
        lines.extend((!chunk.is_empty()).then(|| chunk.to_owned()));
    }
    if flags & WITH_TRAILER != 0 {
        let trailer = format!("{}:{}", TRAILER.0, TRAILER.1);
        let signature = sign("TRAILER", digest(&format!("{trailer}\n")));
        lines.push(trailer);
        lines.extend(is_signed.then(|| format!("x-amz-trailer-signature:{signature}")));
    }
    [vec![flags], lines.join("\r\n").into_bytes(), b"\r\n\r\n".to_vec()].concat()
}

/// In the simulator a read never spans two writes, so `piece_bytes` decides the cuts.
fn receive(flags: u8, body: &[u8], piece_bytes: usize, room_bytes: usize) -> Result<Decoded, Code> {
    let body = body.to_vec();
    sim::run(0, async move {
        let listener = Listener::bind(SocketAddr::from(([0, 0, 0, 0], 80))).unwrap();
        let mut client = Stream::connect(listener.local_addr().unwrap()).await.unwrap();
        let receiver = Rc::new(Receiver { flags, room_bytes, outcome: Cell::new(None) });
        let _server = spawn(serve(listener, Config::default(), receiver.clone(), std::future::pending::<()>()));
        let head = format!("PUT / HTTP/1.1\r\nHost: h\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
        for piece in std::iter::once(head.as_bytes()).chain(body.chunks(piece_bytes)) {
            _ = client.write_all(piece).await;
        }
        _ = client.read_to_end(&mut Vec::new()).await;
        // The server catches a handler's panic.
        receiver.outcome.take().expect("the decoder does not panic")
    })
}

struct Receiver {
    flags: u8,
    room_bytes: usize,
    outcome: Cell<Option<Result<Decoded, Code>>>,
}

impl Receiver {
    async fn decode(&self, body: &mut Body) -> Result<Decoded> {
        let signer = (self.flags & SIGNED != 0)
            .then(|| ChunkSigner::new(SigningKey::derive(SECRET.as_bytes(), SCOPE), DATE, SCOPE, REQUEST_SIGNATURE));
        let mut decoder = ChunkedDecoder::new(signer, self.flags & WITH_TRAILER != 0);
        let (mut data, mut room) = (Vec::new(), vec![0; self.room_bytes]);
        while let count @ 1.. = decoder.read(body, &mut room).await? {
            data.extend_from_slice(&room[..count]);
        }
        Ok((data, decoder.trailers().to_vec()))
    }
}

impl Handler for Receiver {
    async fn handle(&self, _: &Request, body: &mut Body) -> Response {
        self.outcome.set(Some(self.decode(body).await.map_err(|error| error.code())));
        Response::new(Status::Ok)
    }
}
