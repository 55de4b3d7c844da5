//! Compression and encryption, in frames that open one by one, so that a range costs only its own.
//!
//! A frame is 64 KiB of plain bytes, as an LZ4 block if that is shorter, then sealed by AES-256-GCM with its tag after
//! it. Its nonce is its offset in the piece, and the segment's end is its associated data: a frame that is changed,
//! moved or cut short does not open.

use super::{cipher::PieceKey, rope::Rope};
use crate::Segment;
use ballast_io::{BULK_BYTES, Buffer, make_way, yield_if_needed};
use ring::aead::{Aad, Nonce};
use std::ops::Range;

const FRAME_BYTES: usize = 64 << 10;
const FRAMES_OPENED_AT_ONCE: usize = 4;
const TAG_BYTES: usize = 16;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the frame at byte {0} of its piece is short, or does not decrypt or decompress")]
pub struct BadFrame(u64);

/// How one segment's frames are sealed.
pub struct Framing<'a> {
    pub key: Option<&'a PieceKey>,
    /// Where the segment ends in its piece.
    pub end: u64,
    pub plain_len: usize,
}

impl Framing<'_> {
    fn offset(&self, frame: usize) -> u64 {
        self.end.saturating_sub(self.plain_len as u64).saturating_add((frame * FRAME_BYTES) as u64)
    }

    fn nonce_and_context(&self, frame: usize) -> (Nonce, Aad<[u8; 8]>) {
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.offset(frame).to_be_bytes());
        (Nonce::assume_unique_for_key(nonce), Aad::from(self.end.to_be_bytes()))
    }

    fn plain_span(&self, frame: usize) -> Range<usize> {
        (frame * FRAME_BYTES).min(self.plain_len)..((frame + 1) * FRAME_BYTES).min(self.plain_len)
    }

    /// Gives the bytes to store, and `Segment::frame_ends`.
    pub async fn seal(&self, plain: Rope, compress: bool) -> (Rope, Vec<u32>) {
        if self.key.is_none() && !compress {
            return (plain, Vec::new());
        }
        let frames = self.plain_len.div_ceil(FRAME_BYTES);
        let slack =
            lz4_flex::block::get_maximum_output_size(if compress { FRAME_BYTES.min(self.plain_len) } else { 0 });
        let mut stored = Buffer::with_capacity(self.plain_len + frames * TAG_BYTES + slack);
        let (mut ends, mut any_compressed) = (Vec::with_capacity(frames), false);
        for frame in 0..frames {
            let (start, bytes) = (stored.len(), plain.slice(self.plain_span(frame)));
            let compressed = compress.then(|| bytes.clone().into_contiguous()).and_then(|bytes| {
                lz4_flex::block::compress_into(&bytes, stored.spare_mut()).ok().filter(|len| *len < bytes.len())
            });
            match compressed {
                Some(len) => stored.advance(len),
                None => bytes.copy_into(&mut stored),
            }
            any_compressed |= compressed.is_some();
            if let Some(key) = self.key {
                let (nonce, context) = self.nonce_and_context(frame);
                let tag = key.0.seal_in_place_separate_tag(nonce, context, &mut stored[start..]);
                stored.extend_from_slice(tag.expect("a frame is far below GCM's length limit").as_ref());
            }
            ends.push(stored.len() as u32);
            pause_after(frame).await;
        }
        (stored.into(), if any_compressed { ends } else { Vec::new() })
    }

    fn is_plain(&self, segment: &Segment) -> bool {
        self.key.is_none() && segment.frame_ends.is_empty()
    }

    fn frames(span: &Range<usize>) -> Range<usize> {
        span.start / FRAME_BYTES..span.end.div_ceil(FRAME_BYTES)
    }

    fn stored_start(segment: &Segment, frame: usize) -> usize {
        let start = match frame.checked_sub(1) {
            None => 0,
            Some(_) if segment.frame_ends.is_empty() => frame * (FRAME_BYTES + TAG_BYTES),
            Some(previous) => segment.frame_ends.get(previous).map_or(usize::MAX, |end| *end as usize),
        };
        start.min(segment.stored_len as usize)
    }

    /// The stored bytes that hold this span of the plain ones.
    pub fn stored_span(&self, segment: &Segment, span: &Range<usize>) -> Range<usize> {
        if self.is_plain(segment) {
            return span.clone();
        }
        let frames = Self::frames(span);
        Self::stored_start(segment, frames.start)..Self::stored_start(segment, frames.end)
    }

    /// From the bytes of [`stored_span`](Self::stored_span), gives the plain ones.
    pub async fn open(&self, segment: &Segment, span: &Range<usize>, stored: Rope) -> Result<Rope, BadFrame> {
        if self.is_plain(segment) {
            return Ok(stored);
        }
        let frames = Self::frames(span);
        let (first, skipped) = (Self::stored_start(segment, frames.start), self.plain_span(frames.start).start);
        let mut plain = Buffer::with_capacity(self.plain_span(frames.end).start - skipped + TAG_BYTES);
        for frame in frames {
            let [start, end] = [frame, frame + 1].map(|frame| Self::stored_start(segment, frame).saturating_sub(first));
            self.open_frame(frame, &stored.slice(start..end), &mut plain).ok_or(BadFrame(self.offset(frame)))?;
            pause_after(frame).await;
        }
        Ok(Rope::from(plain).slice(span.start - skipped..span.end - skipped))
    }

    fn open_frame(&self, frame: usize, stored: &Rope, plain: &mut Buffer) -> Option<()> {
        let (start, plain_len) = (plain.len(), self.plain_span(frame).len());
        if stored.len() > plain_len + TAG_BYTES {
            return None;
        }
        stored.copy_into(plain);
        if let Some(key) = self.key {
            let (nonce, context) = self.nonce_and_context(frame);
            let opened = key.0.open_in_place(nonce, context, &mut plain[start..]).ok()?.len();
            plain.truncate(start + opened);
        }
        if plain.len() - start < plain_len {
            let compressed = Buffer::copy_of(&plain[start..]);
            plain.truncate(start);
            let len = lz4_flex::block::decompress_into(&compressed, &mut plain.spare_mut()[..plain_len]).ok()?;
            plain.advance(len);
        }
        (plain.len() - start == plain_len).then_some(())
    }
}

/// The stored bytes of a span of a segment, whose frames are opened only as they are about to be sent. They are then
/// still in the CPU's cache.
pub struct Fetched {
    pub key: Option<PieceKey>,
    pub end: u64,
    pub segment: Segment,
    pub span: Range<usize>,
    /// Of [`Framing::stored_span`].
    pub stored: Rope,
}

impl Fetched {
    pub fn is_used_up(&self) -> bool {
        self.span.is_empty()
    }

    /// Takes plain bytes off the front of the span.
    pub async fn open_next(&mut self) -> Result<Rope, BadFrame> {
        let framing = Framing { key: self.key.as_ref(), end: self.end, plain_len: self.segment.plain_len as usize };
        let (mut span, mut stored) = (self.span.clone(), std::mem::take(&mut self.stored));
        if !framing.is_plain(&self.segment) {
            span.end = span.end.min((span.start / FRAME_BYTES + FRAMES_OPENED_AT_ONCE) * FRAME_BYTES);
            self.stored = stored.slice(framing.stored_span(&self.segment, &span).len()..stored.len());
            stored = stored.slice(0..stored.len() - self.stored.len());
        }
        self.span.start = span.end;
        let plain = framing.open(&self.segment, &span, stored).await?;
        if plain.len() == span.len() { Ok(plain) } else { Err(BadFrame(framing.offset(span.start / FRAME_BYTES))) }
    }
}

async fn pause_after(frame: usize) {
    yield_if_needed().await;
    if ((frame + 1) * FRAME_BYTES).is_multiple_of(2 * BULK_BYTES) {
        make_way(BULK_BYTES).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use aes_gcm::{
        Aes256Gcm, KeyInit,
        aead::{Aead, Payload},
    };
    use ballast_io::{fill_random, random_below, sim};
    use bytes::Bytes;
    use ring::aead::{AES_256_GCM, LessSafeKey, UnboundKey};

    const KEY: [u8; 32] = [7; 32];
    const LEN: usize = 3 * FRAME_BYTES + 1000;

    fn key() -> PieceKey {
        PieceKey(Box::new(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &KEY).unwrap())))
    }

    /// The second frame does not compress.
    fn sample() -> Bytes {
        let mut bytes: Vec<_> = (0..LEN).map(|n| (n / 100) as u8).collect();
        fill_random(&mut bytes[FRAME_BYTES..2 * FRAME_BYTES]);
        bytes.into()
    }

    async fn seal(framing: &Framing<'_>, plain: &Bytes, compress: bool) -> (Segment, Bytes) {
        let (stored, frame_ends) = framing.seal(vec![plain.slice(..999), plain.slice(999..)].into(), compress).await;
        let segment =
            Segment { plain_len: LEN as u32, stored_len: stored.len() as u32, frame_ends, ..Segment::default() };
        (segment, stored.into_contiguous())
    }

    #[test]
    fn every_span_comes_back_from_its_own_frames() {
        sim::run(0, async {
            let (plain, key) = (sample(), key());
            for (key, compress) in [(None, false), (None, true), (Some(&key), false), (Some(&key), true)] {
                let framing = Framing { key, end: 5 << 20, plain_len: LEN };
                let (segment, stored) = seal(&framing, &plain, compress).await;
                assert_eq!(stored.len() < 2 * FRAME_BYTES, compress);
                let starts = (0..50).map(|_| random_below(LEN as u64) as usize);
                for span in starts.map(|start| start..LEN.min(start + 10)).chain([0..LEN, FRAME_BYTES..2 * FRAME_BYTES])
                {
                    let needed = stored.slice(framing.stored_span(&segment, &span));
                    assert!(needed.len() <= span.len() + 2 * (FRAME_BYTES + TAG_BYTES));
                    let opened = framing.open(&segment, &span, vec![needed].into()).await.unwrap();
                    assert!(opened.into_contiguous() == plain.slice(span));
                }
            }
        });
    }

    #[test]
    fn a_changed_swapped_or_truncated_frame_does_not_open() {
        sim::run(0, async {
            let (plain, key) = (sample(), key());
            let framing = Framing { key: Some(&key), end: 5 << 20, plain_len: LEN };
            let (segment, stored) = seal(&framing, &plain, false).await;
            let frame = FRAME_BYTES + TAG_BYTES;
            let mut changed = stored.to_vec();
            changed[frame + 5] ^= 1;
            let swapped = [&stored[frame..2 * frame], &stored[..frame], &stored[2 * frame..]].concat();
            for bad in [changed, swapped, stored[..stored.len() - 1].to_vec(), stored[..3 * frame].to_vec()] {
                assert!(framing.open(&segment, &(0..LEN), vec![bad.into()].into()).await.is_err());
            }
            let moved = Framing { end: 9 << 20, ..framing };
            assert!(moved.open(&segment, &(0..10), vec![stored.clone()].into()).await.is_err());
            let shortened = Framing { end: framing.end - 1000, plain_len: LEN - 1000, ..framing };
            assert!(shortened.open(&segment, &(0..10), vec![stored].into()).await.is_err());
        });
    }

    #[test]
    fn a_second_implementation_of_gcm_opens_a_frame() {
        sim::run(0, async {
            let (plain, key) = (sample(), key());
            let (_, stored) = seal(&Framing { key: Some(&key), end: LEN as u64, plain_len: LEN }, &plain, false).await;
            let sealed = Payload { msg: &stored[..FRAME_BYTES + TAG_BYTES], aad: &(LEN as u64).to_be_bytes() };
            assert!(Aes256Gcm::new(&KEY.into()).decrypt(&[0; 12].into(), sealed).unwrap() == plain[..FRAME_BYTES]);
        });
    }
}
