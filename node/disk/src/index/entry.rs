//! The entries of the index. Each record has two, so that it can be found by its shard and by its place.
//!
//! ```text
//! | 0 | blob: 16 | shard: 1 | piece: 1 | extent: 3 | offset: 4 | shard length: 4 | owner length: 2 |
//! | 1 | extent: 3 | offset: 4 | blob: 16 | shard: 1 | piece: 1 | shard length: 4 | owner length: 2 |
//! ```
//!
//! The first 19 bytes are the key. Numbers are big-endian, so keys sort as bytes.

use crate::record::{Piece, Record, Shape, Slot};
use ballast_types::{BlobId, ShardId};
use bytes::{Buf, BufMut};
use std::ops::RangeInclusive;

pub const ENTRY_BYTES: usize = 32;
const KEY_BYTES: usize = 19;
const BY_SHARD: u8 = 0;
const BY_PLACE: u8 = 1;

pub type Key = [u8; KEY_BYTES];
pub type Value = [u8; ENTRY_BYTES - KEY_BYTES];
pub type Entry = (Key, Value);

pub const FIRST_KEY: Key = [0; KEY_BYTES];

pub fn split(bytes: &[u8; ENTRY_BYTES]) -> Entry {
    let mut entry = Entry::default();
    entry.0.copy_from_slice(&bytes[..KEY_BYTES]);
    entry.1.copy_from_slice(&bytes[KEY_BYTES..]);
    entry
}

pub fn key_of(bytes: &[u8; ENTRY_BYTES]) -> &[u8] {
    &bytes[..KEY_BYTES]
}

pub fn entries_of(record: &Record) -> [Entry; 2] {
    let (piece, Slot { extent, offset, shape }) =
        (&shard_key(record.piece.shard, record.piece.number)[1..], record.slot);
    let place = &(u64::from(extent) << 32 | u64::from(offset)).to_be_bytes()[1..];
    [(BY_SHARD, piece, place), (BY_PLACE, place, piece)].map(|(tag, first, second)| {
        let mut bytes = [tag; ENTRY_BYTES];
        let mut rest = &mut bytes[1..];
        rest.put_slice(first);
        rest.put_slice(second);
        rest.put_u32(shape.shard_bytes);
        rest.put_u16(shape.owner_bytes);
        split(&bytes)
    })
}

pub fn record_of((key, value): &Entry) -> Record {
    let mut bytes = key[1..].chain(&value[..]);
    let mut place = if key[0] == BY_PLACE { bytes.get_uint(7) } else { 0 };
    let shard = ShardId { blob: BlobId::from_bytes(bytes.get_u128().to_be_bytes()), index: bytes.get_u8() };
    let piece = Piece { shard, number: bytes.get_u8() };
    if key[0] != BY_PLACE {
        place = bytes.get_uint(7);
    }
    let shape = Shape { shard_bytes: bytes.get_u32(), owner_bytes: bytes.get_u16() };
    Record { piece, slot: Slot { extent: (place >> 32) as u32, offset: place as u32, shape } }
}

fn shard_key(shard: ShardId, piece: u8) -> Key {
    let mut key = [BY_SHARD; KEY_BYTES];
    key[1..17].copy_from_slice(&shard.blob.to_bytes());
    key[17..].copy_from_slice(&[shard.index, piece]);
    key
}

/// The keys of a shard's records, in the order of its pieces.
pub fn of_shard(shard: ShardId) -> RangeInclusive<Key> {
    shard_key(shard, 0)..=shard_key(shard, u8::MAX)
}

/// The keys of every shard after `shard`. A late piece of `shard` itself may be among them.
pub fn after_shard(shard: Option<ShardId>) -> RangeInclusive<Key> {
    let mut last = [u8::MAX; KEY_BYTES];
    last[0] = BY_SHARD;
    shard.map_or(FIRST_KEY, |shard| shard_key(shard, u8::MAX))..=last
}

/// The keys of an extent's records from `offset` on, in the order in which they lie.
pub fn in_extent(extent: u32, offset: u32) -> RangeInclusive<Key> {
    let key = |offset: u32, filler| {
        let mut key = [filler; KEY_BYTES];
        key[..8]
            .copy_from_slice(&(u64::from(BY_PLACE) << 56 | u64::from(extent) << 32 | u64::from(offset)).to_be_bytes());
        key
    };
    key(offset, 0)..=key(u32::MAX, u8::MAX)
}
