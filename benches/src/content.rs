//! The bytes of each object, which follow from its id, so that reads are checked without storing anything.
//!
//! Each block is a stamp of the object's id and the block's number, and then a slice of one random pool. So no two
//! blocks are alike, a misplaced one is caught, and sending or checking costs no more than a copy.

use std::{borrow::Cow, ops::Range, sync::LazyLock};

const BLOCK_BYTES: u64 = 64 << 10;
const STAMP_BYTES: usize = 16;
const POOL_BYTES: usize = 8 << 20;

static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut pool = vec![0; POOL_BYTES + BLOCK_BYTES as usize];
    fastrand::Rng::with_seed(0).fill(&mut pool);
    pool
});

pub type Piece = Cow<'static, [u8]>;

#[derive(Clone, Copy, Debug)]
pub struct Object {
    pub id: u64,
    pub size: u64,
}

impl Object {
    /// The bytes in `range`, block by block.
    pub fn blocks(self, range: Range<u64>) -> impl Iterator<Item = [Piece; 2]> {
        let numbers = if range.is_empty() { 0..0 } else { range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES) };
        numbers.map(move |number| {
            let start = number * BLOCK_BYTES;
            let (from, to) =
                (range.start.saturating_sub(start) as usize, (range.end - start).min(BLOCK_BYTES) as usize);
            let stamp = [self.id.to_le_bytes(), number.to_le_bytes()];
            let stamp = &stamp.as_flattened()[from.min(STAMP_BYTES)..to.min(STAMP_BYTES)];
            let filler = &POOL[fastrand::Rng::with_seed(self.id.wrapping_add(number)).usize(..POOL_BYTES)..];
            [stamp.to_vec().into(), filler[from.max(STAMP_BYTES)..to.max(STAMP_BYTES)].into()]
        })
    }

    /// Whether the object holds these bytes at `offset`.
    pub fn holds(self, offset: u64, mut bytes: &[u8]) -> bool {
        let end = offset + bytes.len() as u64;
        end <= self.size
            && self.blocks(offset..end).flatten().all(|piece| bytes.split_off(..piece.len()) == Some(&piece[..]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_slice_is_recognised_and_any_change_is_caught() {
        let object = Object { id: 7, size: 200_000 };
        let whole = object.blocks(0..object.size).flatten().collect::<Vec<_>>().concat();
        assert_eq!(whole.len(), 200_000);
        for (from, to) in [(0, 200_000), (3, 9), (10, 70_000), (65_535, 65_537), (65_540, 131_072), (199_999, 200_000)]
        {
            let mut slice = whole[from..to].to_vec();
            assert!(object.holds(from as u64, &slice));
            for index in [0, slice.len() / 2, slice.len() - 1] {
                slice[index] ^= 1;
                assert!(!object.holds(from as u64, &slice), "{from}..{to} at {index}");
                slice[index] ^= 1;
            }
        }
        assert!(!Object { id: 8, ..object }.holds(0, &whole));
        assert!(!Object { size: 199_999, ..object }.holds(0, &whole));
        assert!(!object.holds(BLOCK_BYTES, &whole[..100]));
    }
}
