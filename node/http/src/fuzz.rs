//! What must hold of HTTP framing for any input. The test here and `tests/fuzz` both drive it.

use crate::{Body, BodyError, Client, Method, Refusal, connection::read_head, head::Framing, wire::Wire};
use ballast_io::{
    net::{Listener, Stream},
    sim, spawn,
};
use futures::AsyncWriteExt;
use std::{net::SocketAddr, time::Duration};

const PATIENCE: Duration = Duration::from_secs(86_400);

#[derive(Debug, PartialEq)]
struct Seen {
    method: Method,
    target: [String; 3],
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    trailers: Vec<(String, String)>,
}

#[derive(Debug, PartialEq)]
enum End {
    BetweenRequests,
    InsideHead,
    BadHead(Refusal),
    BadBody(BodyError),
}

/// Takes all that a client sends on one connection. Returns whether that is one or more whole requests.
pub fn http_framing(input: &[u8]) -> bool {
    let whole = receive(input, usize::MAX, 8192);
    assert_eq!(whole, receive(input, 1 + input.len() % 7, 1 + input.len() % 5));
    let (requests, end) = whole;
    assert!(requests.iter().map(|seen| seen.body.len()).sum::<usize>() <= input.len());
    for seen in &requests {
        let fields = seen.headers.iter().chain(&seen.trailers).flat_map(|(name, value)| [name, value]);
        assert!(fields.chain(&seen.target).all(|text| !text.contains(['\r', '\n', '\0'])));
        let framings = seen.headers.iter().filter(|(name, _)| name == "content-length" || name == "transfer-encoding");
        let (lengths, codings): (Vec<_>, Vec<_>) = framings.partition(|(name, _)| name == "content-length");
        assert!(lengths.len() + usize::from(!codings.is_empty()) <= 1, "a request is framed in two ways");
    }
    end == End::BetweenRequests && !requests.is_empty()
}

pub fn http_framing_samples() -> Vec<Vec<u8>> {
    [
        "GET /bucket/key?acl HTTP/1.1\r\nHost: h:9000\r\nRange: bytes=0-1\r\n\r\n",
        "PUT /b/k HTTP/1.1\r\nHost: h\r\nContent-Length: 5\r\n\r\nhelloHEAD http://h/b?q HTTP/1.0\r\n\r\n",
        "PUT /b/k HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n\
         3;a=b\r\nabc\r\nA\r\n0123456789\r\n0\r\nSum: 1\r\n\r\nOPTIONS * HTTP/1.1\r\nHost: h\r\n\r\n",
    ]
    .map(Vec::from)
    .into()
}

/// In the simulator a read never spans two writes, so `piece_bytes` decides the cuts.
fn receive(input: &[u8], piece_bytes: usize, room_bytes: usize) -> (Vec<Seen>, End) {
    let input = input.to_vec();
    sim::run(0, async move {
        let listener = Listener::bind(SocketAddr::from(([0, 0, 0, 0], 80))).unwrap();
        let mut sending = Stream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (stream, remote) = listener.accept().await.unwrap();
        let _sender = spawn(async move {
            for piece in input.chunks(piece_bytes) {
                _ = sending.write_all(piece).await;
            }
            _ = sending.close().await;
        });
        let (client, mut requests) = (Client { address: remote.ip(), is_secure: false }, Vec::new());
        let end = read_requests(Wire::new(stream, PATIENCE), client, room_bytes, &mut requests).await;
        (requests, end)
    })
}

async fn read_requests(mut wire: Wire, client: Client, room_bytes: usize, requests: &mut Vec<Seen>) -> End {
    let mut room = vec![0; room_bytes];
    loop {
        let head = read_head(&mut wire, client).await;
        let (request, framing) = match head {
            Ok(Ok(head)) => head,
            Ok(Err(refusal)) => return End::BadHead(refusal),
            Err(_) if wire.buffered().is_empty() => return End::BetweenRequests,
            Err(_) => return End::InsideHead,
        };
        let (mut body, mut bytes) = (Body::new(wire, framing, false), Vec::new());
        loop {
            match body.read(&mut room).await {
                Ok(0) => break,
                Ok(count) => bytes.extend_from_slice(&room[..count]),
                Err(error) => return End::BadBody(error),
            }
        }
        assert!(framing == Framing::Chunked || framing == Framing::Length(bytes.len() as u64));
        requests.push(Seen {
            method: request.method(),
            target: [request.host(), request.path(), request.query()].map(String::from),
            headers: request.headers().map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
            body: bytes,
            trailers: body.trailers().to_vec(),
        });
        let (reusable, unread) = body.finish();
        assert_eq!(unread, Some(0));
        wire = reusable;
    }
}

#[test]
fn mutated_requests_are_framed_alike_however_they_are_cut() {
    sim::check_mutations(&http_framing_samples(), 600, http_framing);
}
