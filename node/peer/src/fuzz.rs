//! What must hold of frames and hellos for any input. The test here and `tests/fuzz` both drive it.

use crate::{
    Message,
    frame::{self, Frame, Kind},
    handshake::{Answer, Hello},
};
use ballast_types::Format;
use bytes::Bytes;
use futures::{AsyncRead, FutureExt};
use std::{
    cell::Cell,
    io,
    pin::Pin,
    task::{Context, Poll},
};

const LIMIT_BYTES: usize = 64 << 10;

/// Takes all that a peer sends on one connection. Returns whether that is whole frames, with readable hellos.
pub fn peer_messages(input: &[u8]) -> bool {
    let whole = read_frames(input, usize::MAX);
    assert_eq!(whole, read_frames(input, 1 + input.len() % 7));
    let (frames, failure) = whole;
    assert!(frames.iter().all(|frame| frame.message.size_bytes() <= LIMIT_BYTES && frame.message.fits_a_frame()));
    let mut hellos = frames.iter().filter(|frame| frame.kind == Kind::Hello).map(|frame| &frame.message.head);
    let are_readable = hellos.all(|head| decodes::<Hello>(head) || decodes::<Answer>(head));
    let written = write_frames(frames);
    assert!(input.starts_with(&written), "frames have one encoding only");
    assert_eq!(failure.is_none(), written.len() == input.len());
    failure.is_none() && are_readable
}

pub fn peer_messages_samples() -> Vec<Vec<u8>> {
    // Spelt out, since the layout of a hello never changes: from a member, from a guest, and a welcome.
    let hellos: [&[u8]; 3] = [&[1, 1, 1, 0, 7, 1, 2, 0, 10, 0, 0, 1, 80], &[1, 1, 1, 1, 2, b'h', b'i'], &[1, 0, 1]];
    let hello = |head: &[u8]| vec![Frame::new(Kind::Hello, 0, Message::new(head.to_vec()))];
    let call = |body: Vec<Bytes>| {
        let message = Message { head: "head".into(), body };
        vec![Frame { kind: Kind::Call, service: 5, call: 77, message }, Frame::new(Kind::Alive, 0, Message::default())]
    };
    let calls = [call(vec![Bytes::new(), "part".into()]), call(vec![vec![1; ballast_io::BLOCK_BYTES].into()])];
    hellos.map(hello).into_iter().chain(calls).map(write_frames).collect()
}

fn decodes<T: Format>(bytes: &[u8]) -> bool {
    let Ok(value) = T::decode(bytes) else { return false };
    let encoded = value.encode();
    assert!(encoded.len() <= bytes.len());
    assert_eq!(T::decode(&encoded).unwrap().encode(), encoded);
    true
}

fn read_frames(input: &[u8], piece_bytes: usize) -> (Vec<Frame>, Option<String>) {
    let (mut from, mut frames, heard) = (Trickle { rest: input, piece_bytes }, Vec::new(), Cell::new(false));
    while !from.rest.is_empty() {
        match frame::read(&mut from, LIMIT_BYTES, &heard).now_or_never().unwrap() {
            Ok(frame) => frames.push(frame),
            Err(error) => return (frames, Some(error.to_string())),
        }
    }
    (frames, None)
}

fn write_frames(frames: Vec<Frame>) -> Vec<u8> {
    let mut written: Vec<u8> = Vec::new();
    frame::write(&mut written, frames).now_or_never().unwrap().unwrap();
    written
}

struct Trickle<'a> {
    rest: &'a [u8],
    piece_bytes: usize,
}

impl AsyncRead for Trickle<'_> {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        let limit = self.piece_bytes.min(into.len());
        Poll::Ready(io::Read::read(&mut self.rest, &mut into[..limit]))
    }
}

#[test]
fn mutated_frames_are_refused_or_written_back_the_same() {
    ballast_io::sim::check_mutations(&peer_messages_samples(), 3000, peer_messages);
}
