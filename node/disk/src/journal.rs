//! The journal: a ring of frames, kept twice. One frame commits one batch of changes to the index.
//!
//! A frame's position counts blocks since the format, and is its envelope's tag, so a frame from an earlier lap is
//! never taken for a new one. The ring holds none of a user's bytes. Only one frame is ever unflushed.

use crate::{
    Problem, envelope,
    geometry::{BLOCK, Layout, SIDES, Side},
    medium::Medium,
    record::{Piece, Record, Slot},
    space::Head,
};
use ballast_io::{BLOCK_BYTES, Buffer, Device};
use ballast_types::Format;
use bytes::Bytes;
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use std::io;

/// A change encodes to at most 58 bytes, which leaves room for the frame's own fields.
const CHANGES_PER_BLOCK: usize = 64;

/// A put has only `new`, a delete only `old`, and a move both. Replay therefore needs no lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub piece: Piece,
    pub old: Option<Slot>,
    pub new: Option<Slot>,
}

impl Change {
    pub fn old_record(&self) -> Option<Record> {
        self.old.map(|slot| Record { piece: self.piece, slot })
    }

    pub fn new_record(&self) -> Option<Record> {
        self.new.map(|slot| Record { piece: self.piece, slot })
    }

    pub fn undone(self) -> Self {
        Self { piece: self.piece, old: self.new, new: self.old }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Frame {
    pub changes: Vec<Change>,
    /// Where the next record goes, if records were written along with this frame. They share its flush, so only a
    /// later frame proves that they are whole.
    pub wrote_up_to: Option<Head>,
}

impl Format for Frame {
    const NAME: &'static str = "a journal frame";
}

/// An offset on the device, and the whole blocks to write there.
pub type Write = (u64, Vec<Bytes>);

/// Makes the writes together, and then one flush.
pub async fn write_and_flush(device: &Device, writes: Vec<Write>) -> io::Result<()> {
    try_join_all(writes.into_iter().map(|(offset, parts)| device.write(offset, parts))).await?;
    device.flush().await
}

/// The part of the ring that is in use, as positions.
#[derive(Clone, Copy, Debug)]
pub struct Journal {
    layout: Layout,
    /// The last frame that the checkpoint covers. It is kept, to show that the ring has not been wiped.
    anchor: u64,
    last: u64,
    next: u64,
}

impl Journal {
    pub fn last_frame(&self) -> u64 {
        self.last
    }

    fn ring_blocks(&self) -> u64 {
        self.layout.geometry.journal_blocks.into()
    }

    fn max_frame_blocks(&self) -> u64 {
        (self.ring_blocks() / 8).min(32)
    }

    pub fn max_frame_changes(&self) -> usize {
        self.max_frame_blocks() as usize * CHANGES_PER_BLOCK
    }

    /// Whether a batch fits, and after it the frame with which recovery would undo it.
    pub fn has_room(&self) -> bool {
        self.next - self.anchor + 2 * self.max_frame_blocks() <= self.ring_blocks()
    }

    pub fn is_half_full(&self) -> bool {
        self.next - self.anchor >= self.ring_blocks() / 2
    }

    /// Call once both copies of a checkpoint that covers `frame` are durable.
    pub fn release_before(&mut self, frame: u64) {
        self.anchor = frame;
    }

    pub fn append(&mut self, frame: &Frame) -> Vec<Write> {
        let sealed = envelope::seal(self.layout.salt, self.next, frame);
        (self.last, self.next) = (self.next, self.next + sealed.len() as u64 / BLOCK);
        assert!(self.next - self.anchor <= self.ring_blocks(), "a frame would overwrite one that is still needed");
        SIDES.into_iter().flat_map(|side| writes(&self.layout, side, self.last, sealed.clone())).collect()
    }
}

fn writes(layout: &Layout, side: Side, position: u64, mut sealed: Bytes) -> impl Iterator<Item = Write> + use<> {
    let (ring, start) = (layout.journal_offset(side), position % u64::from(layout.geometry.journal_blocks) * BLOCK);
    let wrapped = sealed.split_off(sealed.len().min((layout.journal_bytes() - start) as usize));
    let both = [(ring + start, sealed), (ring, wrapped)];
    both.into_iter().filter(|(_, bytes)| !bytes.is_empty()).map(|(offset, bytes)| (offset, vec![bytes]))
}

/// Writes the first frame, and zeros over the rest: in a file, that spares each commit the cost of a first write.
pub async fn format(device: &Device, layout: &Layout) -> io::Result<()> {
    let first = envelope::seal(layout.salt, 0, &Frame::default());
    let zeros = Buffer::zeroed(BLOCK_BYTES).freeze();
    for side in SIDES {
        let mut blocks = vec![zeros.clone(); layout.geometry.journal_blocks as usize];
        blocks[0] = first.clone();
        device.write(layout.journal_offset(side), blocks).await?;
    }
    device.flush().await
}

pub struct Replay {
    pub journal: Journal,
    /// The frames after the checkpoint.
    pub frames: Vec<Frame>,
    /// What would make the two copies agree again.
    pub repairs: Vec<Write>,
}

/// Reads the frames from `anchor` on.
///
/// | at the next position | further on | meaning |
/// |---|---|---|
/// | a frame in either copy | | it counts, and the other copy is mended |
/// | none | none | the end: a frame that is torn in both copies was never acknowledged |
/// | none | a frame | an acknowledged frame is lost, and the disk is refused |
pub async fn replay(medium: &Medium, layout: &Layout, anchor: u64) -> Result<Replay, Problem> {
    let rings = Rings::read(medium, layout).await?;
    let mut journal = Journal { layout: *layout, anchor, last: anchor, next: anchor };
    let (mut frames, mut repairs) = (Vec::new(), Vec::new());
    loop {
        let copies = [rings.frame(Side::Front, journal.next)?, rings.frame(Side::Back, journal.next)?];
        let intact = copies.each_ref().map(|copy| copy.as_ref().map(|(_, sealed)| sealed.clone()));
        let Some((frame, sealed)) = copies.into_iter().flatten().next() else { break };
        for (side, _) in SIDES.into_iter().zip(intact).filter(|(_, copy)| copy.as_ref() != Some(&sealed)) {
            repairs.extend(writes(layout, side, journal.next, sealed.clone()));
        }
        frames.extend((journal.next != anchor).then_some(frame));
        (journal.last, journal.next) = (journal.next, journal.next + sealed.len() as u64 / BLOCK);
    }
    if journal.next == anchor || rings.has_frame_after(journal.next)? {
        return Err(Problem::Damaged(format!("both copies of journal frame {} are lost", journal.next)));
    }
    Ok(Replay { journal, frames, repairs })
}

/// Both copies of the ring, block by block. A block that cannot be read is empty.
struct Rings {
    salt: u32,
    blocks: [Vec<Bytes>; 2],
}

impl Rings {
    async fn read(medium: &Medium, layout: &Layout) -> Result<Self, Problem> {
        let blocks = [read_ring(medium, layout, Side::Front).await, read_ring(medium, layout, Side::Back).await];
        if blocks[0].iter().zip(&blocks[1]).any(|(front, back)| front.is_empty() && back.is_empty()) {
            return Err(io::Error::other("neither copy of the journal can be read").into());
        }
        Ok(Self { salt: layout.salt, blocks })
    }

    fn frame(&self, side: Side, position: u64) -> Result<Option<(Frame, Bytes)>, Problem> {
        let ring = &self.blocks[side as usize];
        let block = |position: u64| &ring[(position % ring.len() as u64) as usize];
        let claimed = envelope::claimed_len(position, block(position));
        let Some(len) = claimed.filter(|len| *len <= ring.len() * BLOCK_BYTES) else { return Ok(None) };
        let mut sealed = Buffer::with_capacity(len);
        (position..).take(len / BLOCK_BYTES).for_each(|position| sealed.extend_from_slice(block(position)));
        let frame = envelope::open(self.salt, position, &sealed)?.filter(|_| sealed.len() == len);
        Ok(frame.map(|frame| (frame, sealed.freeze())))
    }

    fn has_frame_after(&self, end: u64) -> Result<bool, Problem> {
        for position in (end + 1..).take(self.blocks[0].len()) {
            if self.frame(Side::Front, position)?.is_some() || self.frame(Side::Back, position)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

async fn read_ring(medium: &Medium, layout: &Layout, side: Side) -> Vec<Bytes> {
    const STRIDE_BYTES: u64 = 1 << 20;
    let ring = layout.journal_offset(side)..layout.journal_offset(side) + layout.journal_bytes();
    let mut blocks = Vec::new();
    for start in ring.clone().step_by(STRIDE_BYTES as usize) {
        let len = STRIDE_BYTES.min(ring.end - start);
        if let Ok(bytes) = medium.read_patiently(start, len).await {
            blocks.extend(bytes.chunks(BLOCK_BYTES).map(|block| bytes.slice_ref(block)));
            continue;
        }
        for offset in (start..start + len).step_by(BLOCK_BYTES) {
            blocks.push(medium.read_patiently(offset, BLOCK).await.unwrap_or_default());
        }
    }
    blocks
}
