//! Rows, spans of rows, and the bytes of a stored key.
//!
//! A key is the table, the row with each zero byte followed by 0xFF, two zero bytes, and the suffix. Keys therefore
//! sort by table, then row, then suffix.

use serde::{Deserialize, Serialize};

/// Longer rows are refused before they reach a range.
pub const MAX_ROW_BYTES: usize = 4096;
/// Any row of the system range, for callers that need only one.
pub const SYSTEM_ROW: &[u8] = &[0];
/// The first row after the system range.
pub(crate) const FIRST_DATA_ROW: &[u8] = &[1];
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

    /// The first key of `table` past this span.
    pub(crate) fn end_key(&self, table: u8) -> Vec<u8> {
        match &self.end {
            Some(end) => encode(table, end, &[]),
            // No row within `MAX_ROW_BYTES` sorts after this.
            None => [&[table][..], &[0xFF; MAX_ROW_BYTES + 1]].concat(),
        }
    }
}

pub(crate) fn encode(table: u8, row: &[u8], suffix: &[u8]) -> Vec<u8> {
    let mut key = Vec::with_capacity(row.len() + suffix.len() + 16);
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
pub(crate) fn row_end(table: u8, row: &[u8]) -> Vec<u8> {
    let mut key = encode(table, row, &[]);
    key.pop();
    key.push(1);
    key
}

/// The row, and where the suffix starts.
pub(crate) fn decode(key: &[u8]) -> Option<(Vec<u8>, usize)> {
    let mut row = Vec::with_capacity(key.len());
    let mut rest = key.get(1..)?;
    loop {
        let (piece, after) = rest.split_at(memchr::memchr(0, rest)?);
        row.extend_from_slice(piece);
        match after {
            [0, 0, suffix @ ..] => return Some((row, key.len() - suffix.len())),
            [0, 0xFF, more @ ..] => {
                row.push(0);
                rest = more;
            }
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
        assert!(pairs.iter().map(|(row, suffix)| encode(7, row, suffix)).is_sorted_by(|a, b| a < b));
        for (row, suffix) in pairs {
            let key = encode(7, row, suffix);
            assert_eq!(decode(&key), Some((row.to_vec(), key.len() - suffix.len())));
            assert!(key < row_end(7, row) && row_end(7, row) < encode(7, &[row, &[0]].concat(), &[]));
        }
    }
}
