//! The real LSM against the store in memory.

use super::LsmStore;
use crate::{
    Options, Value,
    key::Space,
    store::{Batch, Contents, Snapshot, Store},
};
use ballast_io::random_below;
use std::{fs::File, path::Path, sync::Arc, time::Duration};

fn open(directory: &Path) -> LsmStore {
    let options = Options { memtable_bytes: 64 << 10, ..Options::default() };
    LsmStore::open(directory, File::open(directory).unwrap(), &options).unwrap()
}

fn key(table: u8, number: u64) -> Vec<u8> {
    Space::FIRST.key(table, &number.to_be_bytes(), &[])
}

fn pairs(snapshot: &dyn Snapshot, start: &[u8], end: &[u8]) -> Vec<(Value, Value)> {
    snapshot.scan(start.to_vec(), end.to_vec()).map(Result::unwrap).collect()
}

#[test]
fn old_and_new_snapshots_match_the_model_through_gaps_flushes_and_compactions() {
    let directory = tempfile::tempdir().unwrap();
    let (store, mut model) = (open(directory.path()), Contents::default());
    // This test is the one prober.
    store.0.prober.is_queued.store(true, std::sync::atomic::Ordering::Release);
    let mut snapshots: Vec<(Arc<dyn Snapshot>, Contents)> = Vec::new();
    let random_key = || key(64 + random_below(2) as u8, random_below(300));
    for step in 0..1500_u64 {
        let (table, first, value) = (64 + random_below(2) as u8, random_below(300), Value::from(step.to_be_bytes()));
        let batch: Batch = match random_below(3) {
            0 => (first..first + random_below(80)).map(|number| (key(table, number), None)).collect(),
            _ => (0..random_below(6)).map(|_| (random_key(), Some(value.clone()))).collect(),
        };
        model.write(batch.clone());
        store.write(batch).unwrap();
        store.0.probe(&random_key(), Duration::ZERO);
        snapshots.push((store.snapshot(), model.clone()));
        let (snapshot, expected) = snapshots.swap_remove(random_below(snapshots.len() as u64) as usize);
        if snapshots.len() < 5 {
            snapshots.push((store.snapshot(), model.clone()));
        }
        let (one, other) = (random_key(), random_key());
        let (start, end) = (one.clone().min(other.clone()), [one.max(other), vec![0]].concat());
        assert_eq!(pairs(&*snapshot, &start, &end), pairs(&expected, &start, &end));
        assert_eq!(snapshot.get(&start), expected.get(&start));
    }
    assert!(store.0.gaps().next(&[], u64::MAX).is_some());
}

#[test]
fn deletes_from_a_queue_become_one_gap_up_to_its_head() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path());
    store.0.prober.is_queued.store(true, std::sync::atomic::Ordering::Release);
    for round in 0..10 {
        let numbers = round * 100..(round + 1) * 100;
        store.write(numbers.clone().map(|number| (key(64, number + 1), Some(Value::from("x")))).collect()).unwrap();
        store.write(numbers.clone().map(|number| (key(64, number), None)).collect()).unwrap();
        store.0.probe(&key(64, numbers.start), Duration::ZERO);
        let gap = store.0.gaps().next(&key(64, 0), u64::MAX).cloned().unwrap();
        assert!(gap.start <= key(64, 0) && gap.end == key(64, numbers.end));
    }
}

#[test]
fn an_export_keeps_its_moment_without_keeping_later_memtables() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path());
    let fill = |value: &str| {
        store.write((0..100).map(|number| (key(64, number), Some(value.into()))).collect()).unwrap();
        store.flush().unwrap();
    };
    fill("old");
    let export = store.snapshot().export_span(Space::FIRST, &crate::RowSpan::default());
    (0..10).for_each(|_| fill("new"));
    assert_eq!(lsm_tree::AbstractTree::version_memtable_size_sum(&store.0.lsm), 0);
    assert_eq!(export.map(|pair| pair.unwrap().1).filter(|value| **value == *b"old").count(), 100);
}
