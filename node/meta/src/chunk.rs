//! A range's rows on their way to another store: in a snapshot, or in a backup.

use crate::{
    LogicError, RowSpan,
    key::{self, MAX_KEY_BYTES, MAX_ROW_BYTES, Space},
    store::{Batch, Pairs},
};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Keys, without their space, and values.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Chunk(pub(crate) Vec<(Bytes, Bytes)>);

impl Chunk {
    /// Also says whether the chunk is the last.
    pub(crate) fn read(pairs: &mut Pairs<'_>, chunk_bytes: usize) -> Result<(Self, bool), LogicError> {
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while bytes < chunk_bytes {
            let Some((key, value)) = pairs.next().transpose()? else { return Ok((Self(chunk), true)) };
            bytes += key.len() + value.len();
            chunk.push((Bytes::copy_from_slice(&key[Space::BYTES..]), Bytes::copy_from_slice(&value)));
        }
        Ok((Self(chunk), false))
    }

    /// `None` if a key lies outside `span`.
    pub(crate) fn into_batch(self, space: Space, span: &RowSpan) -> Option<Batch> {
        let place = |(key, value): (Bytes, Bytes)| {
            let key = [&space.0.to_be_bytes(), &key[..]].concat();
            let (row, _) = key::decode(&key)?;
            let is_inside = span.contains(&row) && row.len() <= MAX_ROW_BYTES && key.len() < MAX_KEY_BYTES;
            is_inside.then(|| (key, Some(value[..].into())))
        };
        self.0.into_iter().map(place).collect()
    }

    pub fn get(&self, table: u8, row: &[u8], suffix: &[u8]) -> Option<&Bytes> {
        let wanted = Space::FIRST.key(table, row, suffix);
        self.0.iter().find(|(key, _)| *key == wanted[Space::BYTES..]).map(|(_, value)| value)
    }
}
