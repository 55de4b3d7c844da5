//! Working out placements from loose shards of one segment.
//!
//! A shard does not say which scheme it was written under. Its length narrows that down, as does its index. So the
//! segment's bytes are recovered first, in a way that cannot be mistaken, and a shard is then given a place only if it
//! holds exactly what that place should. A parity shard depends on the number of data shards, and not on that of parity.

use crate::{
    Placement, Scheme, Segment, ShardRef,
    data::{
        rope::Rope,
        stripe::{Codes, shard_len},
    },
};
use ballast_types::{BlobId, ShardId};
use bytes::Bytes;
use std::{collections::BTreeMap, ops::RangeInclusive};

const DATA_SHARDS: RangeInclusive<u8> = 2..=16;
const MAX_PARITY: u8 = 8;

type Found = [(ShardRef, Bytes)];

/// Every readable placement that `found` makes. A stripe may name shards that do not exist, for repair to make.
pub fn placements(codes: &Codes, segment: &Segment, found: &Found) -> Vec<Placement> {
    let len = segment.stored_len as usize;
    let copy = found.iter().map(|(_, bytes)| bytes).find(|bytes| bytes.len() == len).cloned();
    let Some(stored) = copy.or_else(|| DATA_SHARDS.into_iter().find_map(|data| recover(codes, len, data, found)))
    else {
        return Vec::new();
    };
    let copies: Vec<_> = found.iter().filter(|(_, bytes)| *bytes == stored).map(|(shard, _)| *shard).collect();
    // Codes whose shards are equally long also have the same data shards, and each shard may have one place only.
    let mut stripes = BTreeMap::<usize, (u8, BTreeMap<u8, ShardRef>)>::new();
    for data in DATA_SHARDS.filter(|data| shard_len(len, (*data).into()) != len) {
        let (members, shard_len) = (members(codes, &stored, data, found), shard_len(len, data.into()));
        if members.len() >= data.into() && stripes.get(&shard_len).is_none_or(|(_, best)| members.len() > best.len()) {
            stripes.insert(shard_len, (data, members));
        }
    }
    let stripes = stripes.into_values().filter_map(|(data, members)| stripe(segment, data, &members));
    let mut placements: Vec<_> = stripes.chain((!copies.is_empty()).then_some(Placement::Copies(copies))).collect();
    // A layout knows its placements by their order.
    let needed = |placement: &Placement| Scheme::of(placement).needed();
    placements.sort_by_key(|new| segment.placements.iter().position(|old| needed(old) == needed(new)).unwrap_or(0));
    placements
}

/// The shards that a stripe of `data` data shards could have, by index.
fn fitting(len: usize, data: u8, found: &Found) -> impl Iterator<Item = &(ShardRef, Bytes)> {
    let fits = move |(shard, bytes): &&(ShardRef, Bytes)| {
        bytes.len() == shard_len(len, data.into()) && shard.id.index < DATA_SHARDS.end() + MAX_PARITY
    };
    found.iter().filter(fits)
}

fn parity_needed(data: u8, indexes: impl Iterator<Item = u8>) -> u8 {
    indexes.map(|index| (index + 1).saturating_sub(data)).fold(1, u8::max)
}

/// The segment's bytes, from the shards that are as long as those of a stripe with `data` data shards.
fn recover(codes: &Codes, len: usize, data: u8, found: &Found) -> Option<Bytes> {
    let each_len = shard_len(len, data.into());
    let known: BTreeMap<_, _> = fitting(len, data, found).map(|(shard, bytes)| (shard.id.index, bytes)).collect();
    // The data shards past these hold only zeros.
    let filled = len.div_ceil(each_len.max(1)) as u8;
    if (0..filled).all(|index| known.contains_key(&index)) {
        return decode(codes, len, filled, &known);
    }
    // Under the wrong code, shards decode to wrong bytes. So every code that they do not refute must give the same.
    let mut agreed = None;
    for data in DATA_SHARDS.filter(|other| shard_len(len, (*other).into()) == each_len) {
        let is_padded = known.range(filled..data.max(filled)).all(|(_, bytes)| bytes.iter().all(|byte| *byte == 0));
        if is_padded && known.keys().all(|index| *index < data + MAX_PARITY) {
            let stored = decode(codes, len, data, &known)?;
            let is_refuted = members(codes, &stored, data, found).len() < known.len();
            if !is_refuted && *agreed.get_or_insert_with(|| stored.clone()) != stored {
                return None;
            }
        }
    }
    agreed
}

fn decode(codes: &Codes, len: usize, data: u8, known: &BTreeMap<u8, &Bytes>) -> Option<Bytes> {
    let first = known.iter().take(data.into());
    let shards = first.map(|(index, bytes)| (usize::from(*index), vec![Bytes::clone(bytes)].into())).collect();
    let mut whole = Rope::default();
    for shard in codes.decode(shards, data, parity_needed(data, known.keys().copied())).ok()? {
        whole.append(shard);
    }
    (whole.len() >= len).then(|| whole.slice(0..len).into_contiguous())
}

/// The shards that are what a stripe of `stored` should have, by index.
fn members(codes: &Codes, stored: &Bytes, data: u8, found: &Found) -> BTreeMap<u8, ShardRef> {
    let candidates: Vec<_> = fitting(stored.len(), data, found).collect();
    if candidates.len() < data.into() {
        return BTreeMap::new();
    }
    let parity = parity_needed(data, candidates.iter().map(|(shard, _)| shard.id.index));
    let meant = codes.encode(&vec![stored.clone()].into(), data, parity).unwrap_or_default();
    let meant: Vec<_> = meant.into_iter().map(Rope::into_contiguous).collect();
    let right = candidates.into_iter().filter(|(shard, bytes)| meant.get(usize::from(shard.id.index)) == Some(bytes));
    right.map(|(shard, _)| (shard.id.index, *shard)).collect()
}

/// Where no shard was found, the backup's own stays: its disk may only be absent.
fn stripe(segment: &Segment, data: u8, members: &BTreeMap<u8, ShardRef>) -> Option<Placement> {
    let is_alike = |old: &&Placement| matches!(old, Placement::Stripe { data: old_data, .. } if *old_data == data);
    let old = segment.placements.iter().find(is_alike).map_or(&[][..], Placement::shards);
    let width = usize::from(data + parity_needed(data, members.keys().copied())).max(old.len());
    let (neighbour, blob) = (*members.values().next()?, BlobId { writer: ballast_io::random(), serial: 0 });
    let at = |index: u8| {
        let never_written = ShardRef { id: ShardId { blob, index }, ..neighbour };
        members.get(&index).or(old.get(usize::from(index))).copied().unwrap_or(never_written)
    };
    Some(Placement::Stripe { data, shards: (0..width as u8).map(at).collect() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use ballast_types::DiskId;

    fn shard(index: usize, bytes: Rope) -> (ShardRef, Bytes) {
        let id = ShardId { blob: BlobId { writer: 1, serial: 1 }, index: index as u8 };
        let (hint, _) = postcard::take_from_bytes(&[0; 32]).unwrap();
        (ShardRef { disk: DiskId(index as u32), id, hint }, bytes.into_contiguous())
    }

    /// At these lengths several codes have shards that are equally long.
    #[test]
    fn whatever_shards_are_left_a_placement_gives_the_true_bytes_and_one_to_spare_is_enough() {
        let codes = Codes::default();
        let stripes = [(9_000, 3, 2), (9_000, 4, 2), (4_100, 5, 2), (33_000, 5, 2), (50_000, 2, 1)];
        // Bytes that are mostly zeros look like padding, and like the parity of other zeros.
        for ((len, data, parity), zeros_from) in stripes.into_iter().flat_map(|it| [(it, usize::MAX), (it, 4096)]) {
            let stored: Bytes =
                (0..len).map(|n: usize| if n < zeros_from { (n * 7 + n / 251) as u8 } else { 0 }).collect();
            let all = codes.encode(&vec![stored.clone()].into(), data, parity).unwrap();
            let segment = Segment { stored_len: len as u32, ..Segment::default() };
            for kept in 0u32..1 << all.len() {
                let left = all.iter().cloned().enumerate().filter(|(index, _)| kept >> index & 1 == 1);
                let found: Vec<_> = left.map(|(index, bytes)| shard(index, bytes)).collect();
                let placements = placements(&codes, &segment, &found);
                let is_enough = found.len() > data.into() && zeros_from > len;
                assert!(!(placements.is_empty() && is_enough), "{data}+{parity} from {kept:b}");
                for placement in placements {
                    let Scheme::Stripe { data, parity } = Scheme::of(&placement) else { panic!("{placement:?}") };
                    let meant = codes.encode(&vec![stored.clone()].into(), data, parity).unwrap();
                    let named: Vec<_> = found.iter().filter(|(shard, _)| placement.shards().contains(shard)).collect();
                    let is_right = |(shard, bytes): &&(ShardRef, Bytes)| {
                        meant[usize::from(shard.id.index)].clone().into_contiguous() == bytes
                    };
                    assert!(named.len() >= data.into() && named.iter().all(is_right), "{placement:?} from {kept:b}");
                }
            }
        }
    }
}
