//! Snapshots, scans that jump over gaps, and the search for those gaps.

use super::Tree;
use crate::{
    LogicError, Value,
    key::TABLE_PREFIX_BYTES,
    store::{
        Batch, Pairs, Snapshot,
        gaps::{Gaps, successor},
        locked,
    },
};
use lsm_tree::{AbstractTree, Guard, SeqNo};
use std::{
    collections::btree_map,
    sync::{Arc, PoisonError, RwLockReadGuard, RwLockWriteGuard},
    time::{Duration, Instant},
};

/// The tree does not say how many deleted keys a step passed, so time stands in. This is about a thousand of them.
const SLOW_STEP: Duration = Duration::from_micros(150);
const PAUSE_BETWEEN_PROBES: Duration = Duration::from_millis(50);

pub(super) struct Reader {
    tree: Arc<Tree>,
    seqno: SeqNo,
}

fn unreadable(error: lsm_tree::Error) -> LogicError {
    LogicError::new(super::failed("read")(error))
}

impl Reader {
    pub fn open(tree: &Arc<Tree>) -> Self {
        let mut readers = locked(&tree.readers);
        let seqno = readers.visible;
        *readers.open.entry(seqno).or_default() += 1;
        Self { tree: tree.clone(), seqno }
    }

    /// The last key in `start..end`.
    fn last_key(&self, start: &[u8], end: &[u8]) -> Result<Option<Value>, LogicError> {
        let mut end = end.to_vec();
        while *start < *end {
            let gap = self.tree.gaps().previous(&end).cloned();
            let from = gap.as_ref().map_or(start, |gap| start.max(&gap.end));
            if *from < *end
                && let Some(last) = self.tree.lsm.range(from..&*end, self.seqno, None).next_back()
            {
                return last.key().map(Some).map_err(unreadable);
            }
            end = gap.map_or(Vec::new(), |gap| gap.start);
        }
        Ok(None)
    }

    fn jumping_scan(&self, start: Vec<u8>, end: Vec<u8>) -> JumpingScan<'_> {
        JumpingScan { reader: self, stretch: None, resume: start, end }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let btree_map::Entry::Occupied(mut open) = locked(&self.tree.readers).open.entry(self.seqno) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
    }
}

impl Snapshot for Reader {
    fn get(&self, key: &[u8]) -> Result<Option<Value>, LogicError> {
        self.tree.lsm.get(key, self.seqno).map_err(unreadable)
    }

    fn export(&self, start: Vec<u8>, end: Vec<u8>) -> Pairs<'static> {
        Box::new(self.tree.lsm.range(start..end, self.seqno, None).map(|pair| pair.into_inner().map_err(unreadable)))
    }

    fn scan(&self, start: Vec<u8>, end: Vec<u8>) -> Pairs<'_> {
        let mut pairs = self.jumping_scan(start.clone(), end);
        let (mut previous, mut last_step): (Option<Value>, _) = (None, Instant::now());
        Box::new(std::iter::from_fn(move || {
            let next = pairs.next();
            // One reading of the clock a step. It counts the caller's time too, which at worst costs a probe.
            let now = Instant::now();
            if now - std::mem::replace(&mut last_step, now) > SLOW_STEP {
                self.tree.suspect(previous.as_deref().map_or_else(|| start.clone(), successor));
            }
            previous = next.as_ref().and_then(|pair| Some(pair.as_ref().ok()?.0.clone()));
            next
        }))
    }
}

struct JumpingScan<'a> {
    reader: &'a Reader,
    /// Ends at the next gap.
    stretch: Option<Pairs<'static>>,
    resume: Vec<u8>,
    end: Vec<u8>,
}

impl Iterator for JumpingScan<'_> {
    type Item = Result<(Value, Value), LogicError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(pair) = self.stretch.as_mut().and_then(Iterator::next) {
                return Some(pair);
            }
            self.stretch = None;
            if self.resume >= self.end {
                return None;
            }
            let (until, resume) = match self.reader.tree.gaps().next(&self.resume, self.reader.seqno) {
                Some(gap) if gap.start < self.end => (gap.start.clone(), gap.end.clone()),
                _ => (self.end.clone(), self.end.clone()),
            };
            let from = std::mem::replace(&mut self.resume, resume);
            self.stretch = (from < until).then(|| self.reader.export(from, until));
        }
    }
}

impl Tree {
    pub(super) fn gaps(&self) -> RwLockReadGuard<'_, Gaps> {
        self.gaps.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn gaps_mut(&self) -> RwLockWriteGuard<'_, Gaps> {
        self.gaps.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn note_changes(self: &Arc<Self>, batch: &Batch) {
        let mut gaps = self.gaps_mut();
        batch.iter().filter(|(_, value)| value.is_some()).for_each(|(key, _)| gaps.note_put(key));
        drop(gaps);
        let mut last_table = None;
        for (key, _) in batch.iter().filter(|(_, value)| value.is_none()) {
            let table = key.get(..TABLE_PREFIX_BYTES);
            if std::mem::replace(&mut last_table, table) != table {
                self.suspect(key.clone());
            }
        }
    }

    fn suspect(self: &Arc<Self>, key: Vec<u8>) {
        let Some(table) = key.get(..TABLE_PREFIX_BYTES) else { return };
        locked(&self.suspects).insert(table.to_vec(), key);
        self.soon(
            |tree| &tree.prober,
            |tree| {
                std::thread::sleep(PAUSE_BETWEEN_PROBES);
                let suspects = std::mem::take(&mut *locked(&tree.suspects));
                suspects.values().for_each(|key| tree.probe(key, SLOW_STEP));
            },
        );
    }

    /// Finds the keys on either side of `origin` in its table, and records the gap if that took `worth` or longer.
    /// Only one thread may probe.
    pub(super) fn probe(self: &Arc<Self>, origin: &[u8], worth: Duration) {
        let Some(start) = origin.get(..TABLE_PREFIX_BYTES) else { return };
        let end = (start.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)) + 1).to_be_bytes();
        let end = &end[8 - TABLE_PREFIX_BYTES..];
        let writing = locked(&self.writing);
        let reader = Reader::open(self);
        self.gaps_mut().watch(origin, start.to_vec(), end.to_vec(), reader.seqno);
        drop(writing);
        let began = Instant::now();
        let after = reader.jumping_scan(origin.to_vec(), end.to_vec()).next().transpose();
        let empty = after.ok().zip(reader.last_key(start, origin).ok()).map(|(after, before)| {
            let start = before.map_or_else(|| start.to_vec(), |key| successor(&key));
            (start, after.map_or_else(|| end.to_vec(), |(key, _)| key.to_vec()))
        });
        let was_slow = began.elapsed() >= worth;
        self.gaps_mut().learn(empty.filter(|_| was_slow));
    }
}
