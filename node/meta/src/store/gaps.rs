//! Stretches of the key space that are known to hold only deleted keys.
//!
//! An LSM steps over each deleted key until a compaction reaches the last level, which may be never. Scans jump over
//! these gaps instead. They live only in memory, and forgetting one is always safe.
//!
//! Invariant: no snapshot from `Gap::since` on has a key in the gap. Each put cuts gaps before it becomes visible.

use lsm_tree::SeqNo;
use std::{collections::BTreeMap, ops::Bound};

const MAX_GAPS: usize = 1024;
/// A gap that is being refilled would otherwise fall into a piece for each new key.
const CUTS_THAT_KEEP_BOTH_PIECES: u8 = 2;

#[derive(Clone, Debug)]
pub struct Gap {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    since: SeqNo,
    cuts: u8,
}

impl Gap {
    fn common_prefix_bytes(&self) -> usize {
        self.start.iter().zip(&self.end).take_while(|(start, end)| start == end).count()
    }
}

#[derive(Default)]
pub struct Gaps {
    by_end: BTreeMap<Vec<u8>, Gap>,
    /// The key that the prober is searching from, and the stretch around it that has had no put since it began.
    watched: Option<(Vec<u8>, Gap)>,
}

/// The least key greater than `key`.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl Gaps {
    /// The first gap that holds keys from `from` on, and is empty in the snapshot.
    pub fn next(&self, from: &[u8], snapshot: SeqNo) -> Option<&Gap> {
        let later = self.by_end.range::<[u8], _>((Bound::Excluded(from), Bound::Unbounded));
        later.map(|(_, gap)| gap).find(|gap| gap.since <= snapshot)
    }

    /// The last gap that holds keys before `before`.
    pub fn previous(&self, before: &[u8]) -> Option<&Gap> {
        let earlier = || self.by_end.range::<[u8], _>((Bound::Unbounded, Bound::Included(before))).next_back();
        self.next(before, SeqNo::MAX).filter(|gap| *gap.start < *before).or_else(|| Some(earlier()?.1))
    }

    pub fn note_put(&mut self, key: &[u8]) {
        match &mut self.watched {
            Some((origin, clean)) if *key < **origin && *key >= *clean.start => clean.start = successor(key),
            Some((origin, clean)) if *key >= **origin && *key < *clean.end => clean.end = key.to_vec(),
            _ => {}
        }
        let Some(gap) = self.next(key, SeqNo::MAX).filter(|gap| *gap.start <= *key).cloned() else { return };
        self.by_end.remove(&gap.end);
        let cuts = gap.cuts.saturating_add(1);
        let left = Gap { end: key.to_vec(), cuts, ..gap.clone() };
        let right = Gap { start: successor(key), cuts, ..gap };
        let both = cuts <= CUTS_THAT_KEEP_BOTH_PIECES;
        let left_is_wider = left.common_prefix_bytes() < right.common_prefix_bytes();
        for (piece, is_wider) in [(left, left_is_wider), (right, !left_is_wider)] {
            if both || is_wider {
                self.insert(piece);
            }
        }
    }

    /// Begins a search around `origin`, within `start..end`, in the snapshot `since`, which must be the latest.
    pub fn watch(&mut self, origin: &[u8], start: Vec<u8>, end: Vec<u8>, since: SeqNo) {
        self.watched = Some((origin.to_vec(), Gap { start, end, since, cuts: 0 }));
    }

    /// Ends the search, with the stretch that it found empty if that is worth keeping.
    pub fn learn(&mut self, empty: Option<(Vec<u8>, Vec<u8>)>) {
        let (Some((_, clean)), Some((start, end))) = (self.watched.take(), empty) else { return };
        let gap = Gap { start: start.max(clean.start), end: end.min(clean.end), ..clean };
        while let Some(overlapped) = self.next(&gap.start, SeqNo::MAX).filter(|other| other.start < gap.end) {
            let end = overlapped.end.clone();
            self.by_end.remove(&end);
        }
        self.insert(gap);
    }

    fn insert(&mut self, gap: Gap) {
        if gap.start < gap.end {
            self.by_end.insert(gap.end.clone(), gap);
        }
        if self.by_end.len() > MAX_GAPS
            && let Some(oldest) = self.by_end.values().min_by_key(|gap| gap.since).map(|gap| gap.end.clone())
        {
            self.by_end.remove(&oldest);
        }
    }
}
