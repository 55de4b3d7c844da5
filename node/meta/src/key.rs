//! Rows, spans of rows, and the bytes of a stored key.
//!
//! A key is the space, the table, the row with each zero byte followed by 0xFF, two zero bytes, and the suffix. Within
//! a space, keys therefore sort by table, then row, then suffix.

use serde::{Deserialize, Serialize};

/// Longer rows are refused before they reach a range.
pub const MAX_ROW_BYTES: usize = 4096;
/// Any row of the system range, for callers that need only one.
pub const SYSTEM_ROW: &[u8] = &[0];
/// The first row after the system range.
pub(crate) const FIRST_DATA_ROW: &[u8] = &[1];
/// The space and the table.
pub(crate) const TABLE_PREFIX_BYTES: usize = Space::BYTES + 1;
/// The LSM's limit.
pub(crate) const MAX_KEY_BYTES: usize = u16::MAX as usize;

/// The rows from `start` up to, but not including, `end`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowSpan {
    pub start: Vec<u8>,
    /// `None` runs to the end of the key space.
    pub end: Option<Vec<u8>>,
}

impl RowSpan {
    pub fn system() -> Self {
        Self { start: Vec::new(), end: Some(FIRST_DATA_ROW.to_vec()) }
    }

    /// Everything outside the system range.
    pub fn data() -> Self {
        Self { start: FIRST_DATA_ROW.to_vec(), end: None }
    }

    pub fn contains(&self, row: &[u8]) -> bool {
        self.start.as_slice() <= row && self.ends_after(row)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.ends_after(&other.start) && other.ends_after(&self.start)
    }

    pub fn is_system(&self) -> bool {
        self.start.is_empty()
    }

    fn ends_after(&self, row: &[u8]) -> bool {
        self.end.as_deref().is_none_or(|end| row < end)
    }

    pub(crate) fn is_valid(&self) -> bool {
        let fits = self.start.len().max(self.end.as_ref().map_or(0, Vec::len)) <= MAX_ROW_BYTES;
        fits && self.ends_after(&self.start) && (*self == Self::system() || self.start.as_slice() >= FIRST_DATA_ROW)
    }

    /// Whether cutting the span before `row` leaves rows on both sides.
    pub(crate) fn can_split_at(&self, row: &[u8]) -> bool {
        !self.is_system() && row.len() <= MAX_ROW_BYTES && self.contains(row) && self.start != row
    }
}

/// A part of one node's store. A snapshot is received into a new space, so that one small write puts it in place of
/// the old rows. The halves of a split share theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Space(pub u32);

impl Space {
    /// Holds the node's own records.
    pub const LOCAL: Self = Self(0);
    pub const FIRST: Self = Self(1);
    pub const BYTES: usize = 4;

    pub fn key(self, table: u8, row: &[u8], suffix: &[u8]) -> Vec<u8> {
        let mut key = Vec::with_capacity(row.len() + suffix.len() + 24);
        key.extend_from_slice(&self.0.to_be_bytes());
        key.push(table);
        for piece in row.split_inclusive(|byte| *byte == 0) {
            key.extend_from_slice(piece);
            if piece.last() == Some(&0) {
                key.push(0xFF);
            }
        }
        key.extend_from_slice(&[0, 0]);
        key.extend_from_slice(suffix);
        key
    }

    /// The first key of `table` past every suffix of `row`.
    pub fn row_end(self, table: u8, row: &[u8]) -> Vec<u8> {
        let mut key = self.key(table, row, &[]);
        key.pop();
        key.push(1);
        key
    }

    /// The first key of `table` past `span`.
    pub fn span_end(self, table: u8, span: &RowSpan) -> Vec<u8> {
        match &span.end {
            Some(end) => self.key(table, end, &[]),
            None => ((u64::from(self.0) << 8) + u64::from(table) + 1).to_be_bytes()[8 - TABLE_PREFIX_BYTES..].to_vec(),
        }
    }
}

/// The row, and where the suffix starts.
pub(crate) fn decode(key: &[u8]) -> Option<(Vec<u8>, usize)> {
    let mut row = Vec::with_capacity(key.len());
    let mut rest = key.get(TABLE_PREFIX_BYTES..)?;
    loop {
        match rest {
            [0, 0, suffix @ ..] => return Some((row, key.len() - suffix.len())),
            [0, 0xFF, more @ ..] => {
                row.push(0);
                rest = more;
            }
            [1..=0xFF, ..] => row.extend_from_slice(rest.split_off(..memchr::memchr(0, rest)?)?),
            _ => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_by_row_then_suffix_and_decode() {
        let pieces: [&[u8]; 8] = [&[], &[0], &[0, 0], &[0, 1], &[0, 0xFF], &[1], &[1, 0], &[0xFF]];
        let pairs: Vec<_> = pieces.iter().flat_map(|row| pieces.iter().map(move |suffix| (*row, *suffix))).collect();
        assert!(pairs.is_sorted());
        assert!(pairs.iter().map(|(row, suffix)| Space::FIRST.key(7, row, suffix)).is_sorted_by(|a, b| a < b));
        for (row, suffix) in pairs {
            let key = Space::FIRST.key(7, row, suffix);
            assert_eq!(decode(&key), Some((row.to_vec(), key.len() - suffix.len())));
            assert!(
                key < Space::FIRST.row_end(7, row)
                    && Space::FIRST.row_end(7, row) < Space::FIRST.key(7, &[row, &[0]].concat(), &[])
            );
        }
    }
}
