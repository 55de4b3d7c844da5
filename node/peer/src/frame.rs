//! Frames on a connection. Integers are little endian.
//!
//! | bytes | field |
//! |---|---|
//! | 1 | kind |
//! | 1 | service |
//! | 2 | number of body parts |
//! | 4 | length of the head |
//! | 8 | call id, which the reply repeats |
//! | 4 each | lengths of the body parts |
//! | the rest | the head, then the body parts |

use crate::{MAX_BODY_PARTS, Message};
use ballast_io::{BLOCK_BYTES, Buffer};
use bytes::{Buf, BufMut, Bytes};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use std::{
    cell::Cell,
    io::{self, ErrorKind, IoSlice},
};

const HEADER_BYTES: usize = 16;
/// Shorter parts are copied next to their header; longer ones are sent from where they lie.
const COPY_LIMIT_BYTES: usize = 2048;
const MAX_SLICES_PER_WRITE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// The first frame each way.
    Hello = 0xb1,
    Call = 1,
    Notice = 2,
    Reply = 3,
    /// Answers a call that no handler saw.
    Unserved = 4,
    /// Answers a call whose reply would not fit a frame.
    Oversized = 5,
    /// Tells a waiting caller that the connection still works.
    Alive = 6,
}

impl Kind {
    fn from_byte(byte: u8) -> Option<Self> {
        [Self::Call, Self::Reply, Self::Notice, Self::Alive, Self::Hello, Self::Unserved, Self::Oversized]
            .into_iter()
            .find(|kind| *kind as u8 == byte)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Frame {
    pub kind: Kind,
    pub service: u8,
    pub call: u64,
    pub message: Message,
}

impl Frame {
    /// A frame that is addressed to no service.
    pub fn new(kind: Kind, call: u64, message: Message) -> Self {
        Self { kind, service: 0, call, message }
    }

    pub fn size_bytes(&self) -> usize {
        HEADER_BYTES + self.message.size_bytes()
    }
}

pub fn malformed(cause: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}

/// Reads one frame of at most `limit_bytes`, and sets `heard` whenever any bytes arrive.
pub async fn read(from: &mut (impl AsyncRead + Unpin), limit_bytes: usize, heard: &Cell<bool>) -> io::Result<Frame> {
    let mut header = [0; HEADER_BYTES];
    fill(from, &mut header, heard).await?;
    let mut header = &header[..];
    let kind = Kind::from_byte(header.get_u8()).ok_or_else(|| malformed("this is not Ballast's peer protocol"))?;
    let (service, parts, head_bytes) = (header.get_u8(), usize::from(header.get_u16_le()), header.get_u32_le());
    let call = header.get_u64_le();
    if parts > MAX_BODY_PARTS {
        return Err(malformed(format!("a frame has {parts} parts, and the limit is {MAX_BODY_PARTS}")));
    }
    let mut lengths = vec![0; parts * 4];
    fill(from, &mut lengths, heard).await?;
    let lengths = lengths.as_chunks().0.iter().map(|length| u32::from_le_bytes(*length));
    let total = lengths.clone().map(u64::from).sum::<u64>() + u64::from(head_bytes);
    if total > limit_bytes as u64 {
        return Err(malformed(format!("a frame has {total} bytes, and the limit is {limit_bytes}")));
    }
    let mut message = Message::new(read_part(from, head_bytes as usize, heard).await?);
    for length in lengths {
        message.body.push(read_part(from, length as usize, heard).await?);
    }
    Ok(Frame { kind, service, call, message })
}

async fn read_part(from: &mut (impl AsyncRead + Unpin), length: usize, heard: &Cell<bool>) -> io::Result<Bytes> {
    if length < BLOCK_BYTES {
        let mut part = vec![0; length];
        fill(from, &mut part, heard).await?;
        return Ok(part.into());
    }
    let mut part = Buffer::with_capacity(length);
    fill(from, &mut part.spare_mut()[..length], heard).await?;
    part.advance(length);
    Ok(part.freeze())
}

async fn fill(from: &mut (impl AsyncRead + Unpin), mut into: &mut [u8], heard: &Cell<bool>) -> io::Result<()> {
    while !into.is_empty() {
        let count = from.read(into).await?;
        if count == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed"));
        }
        heard.set(true);
        into = &mut into[count..];
    }
    Ok(())
}

/// Writes and flushes frames whose messages each fit a frame.
pub async fn write(to: &mut (impl AsyncWrite + Unpin), frames: Vec<Frame>) -> io::Result<()> {
    let pieces = lay_out(frames);
    for pieces in pieces.chunks(MAX_SLICES_PER_WRITE) {
        let mut slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match to.write_vectored(rest).await? {
                0 => return Err(ErrorKind::WriteZero.into()),
                count => IoSlice::advance_slices(&mut rest, count),
            }
        }
    }
    to.flush().await
}

/// The bytes of the frames, in as few pieces as is cheap. No piece is empty.
fn lay_out(frames: Vec<Frame>) -> Vec<Bytes> {
    let mut pieces = Vec::new();
    let mut gathered = Vec::with_capacity(512);
    for Frame { kind, service, call, message } in frames {
        gathered.put_slice(&[kind as u8, service]);
        gathered.put_u16_le(message.body.len() as u16);
        gathered.put_u32_le(message.head.len() as u32);
        gathered.put_u64_le(call);
        message.body.iter().for_each(|part| gathered.put_u32_le(part.len() as u32));
        for part in std::iter::once(message.head).chain(message.body) {
            if part.len() < COPY_LIMIT_BYTES {
                gathered.put_slice(&part);
            } else {
                pieces.extend([std::mem::take(&mut gathered).into(), part]);
            }
        }
    }
    pieces.push(gathered.into());
    pieces.retain(|piece: &Bytes| !piece.is_empty());
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::FutureExt;

    fn sample() -> Frame {
        let body = vec![Bytes::new(), vec![1; 8192].into(), vec![2; 5000].into(), "end".into()];
        Frame { kind: Kind::Call, service: 5, call: 77, message: Message { head: "head".into(), body } }
    }

    fn parse(mut bytes: &[u8], limit_bytes: usize) -> io::Result<Frame> {
        read(&mut bytes, limit_bytes, &Cell::new(false)).now_or_never().unwrap()
    }

    #[test]
    fn a_frame_arrives_in_its_parts_with_large_ones_aligned() {
        let frame = parse(&lay_out(vec![sample()]).concat(), 1 << 20).unwrap();
        assert_eq!(frame, sample());
        assert!(ballast_io::is_block_aligned(&frame.message.body[1]));
    }

    #[test]
    fn cut_oversized_and_foreign_frames_are_refused() {
        let bytes = lay_out(vec![sample()]).concat();
        assert!((0..bytes.len()).step_by(7).all(|cut| parse(&bytes[..cut], 1 << 20).is_err()));
        assert!(parse(&bytes, 13_000).unwrap_err().to_string().contains("the limit is 13000"));
        assert!(parse(b"GET / HTTP/1.1\r\n\r\n", 1 << 20).unwrap_err().to_string().contains("not Ballast's"));
        let mut too_many_parts = bytes;
        too_many_parts[2..4].fill(0xff);
        assert!(parse(&too_many_parts, 1 << 20).unwrap_err().to_string().contains("65535 parts"));
    }
}
