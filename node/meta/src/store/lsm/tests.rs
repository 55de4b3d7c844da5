//! The real LSM against the store in memory.

use super::LsmStore;
use crate::{
    Options, Value,
    key::Space,
    store::{Batch, Contents, Snapshot, Store, StoreError},
};
use ballast_io::random_below;
use std::{
    fs::{self, File},
    path::Path,
    sync::Arc,
    time::Duration,
};

fn try_open(directory: &Path) -> Result<LsmStore, StoreError> {
    let options = Options { memtable_bytes: 64 << 10, ..Options::default() };
    LsmStore::open(directory, File::open(directory).unwrap(), &options)
}

fn open(directory: &Path) -> LsmStore {
    try_open(directory).unwrap()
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

/// A key that is delete-marked leaves the table that listings scan, just as one that is deleted does.
#[test]
fn a_scan_need_not_step_over_a_million_deleted_keys() {
    const KEYS: u64 = 1_000_000;
    let directory = tempfile::tempdir().unwrap();
    let store = LsmStore::open(directory.path(), File::open(directory.path()).unwrap(), &Options::default()).unwrap();
    let kept = (Value::from(key(64, KEYS)), Value::from("kept"));
    store.write(Batch::from([(key(64, KEYS), Some(kept.1.clone()))])).unwrap();
    for value in [Some(Value::from("")), None] {
        for first in (0..KEYS).step_by(1000) {
            store.write((first..first + 1000).map(|number| (key(64, number), value.clone())).collect()).unwrap();
        }
    }
    let is_quick = || {
        assert_eq!(pairs(&*store.snapshot(), &key(64, 0), &key(65, 0)), std::slice::from_ref(&kept));
        let gap = store.0.gaps().next(&key(64, 0), u64::MAX).cloned();
        gap.is_some_and(|gap| gap.start <= key(64, 0) && gap.end >= key(64, KEYS - 1000))
            || lsm_tree::AbstractTree::approximate_len(&store.0.lsm) < 1000
    };
    assert!((0..600).any(|_| {
        std::thread::sleep(Duration::from_millis(100));
        is_quick()
    }));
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

/// Leaves a store with one key on disk, and no helper at work on it.
fn closed_store() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path());
    store.write(Batch::from([(key(64, 1), Some(Value::from("kept")))])).unwrap();
    store.flush().unwrap();
    close(store);
    directory
}

fn close(store: LsmStore) {
    let tree = Arc::downgrade(&store.0);
    drop(store);
    while tree.strong_count() > 0 {
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn assert_key_is_kept(directory: &Path) {
    assert_eq!(open(directory).snapshot().get(&key(64, 1)), Ok(Some(Value::from("kept"))));
}

#[test]
fn rot_in_the_list_of_tables_is_refused_and_costs_no_table() {
    let directory = closed_store();
    let current = fs::read(directory.path().join("current")).unwrap();
    let list = directory.path().join(format!("v{}", u64::from_le_bytes(current[..8].try_into().unwrap())));
    let sound = fs::read(&list).unwrap();
    for offset in (0..sound.len()).step_by(5) {
        let mut rotten = sound.clone();
        rotten[offset] ^= 1;
        fs::write(&list, rotten).unwrap();
        assert!(try_open(directory.path()).is_err(), "byte {offset}");
    }
    fs::write(&list, sound).unwrap();
    assert_key_is_kept(directory.path());
}

#[test]
fn tables_without_their_list_are_not_taken_for_a_new_store() {
    let directory = closed_store();
    let (current, aside) = (directory.path().join("current"), directory.path().join("aside"));
    fs::rename(&current, &aside).unwrap();
    assert!(try_open(directory.path()).is_err());
    fs::rename(&aside, &current).unwrap();
    assert_key_is_kept(directory.path());
}

#[test]
fn rot_anywhere_in_a_table_gives_an_error_or_the_right_value() {
    let directory = closed_store();
    let table = fs::read_dir(directory.path().join("tables")).unwrap().next().unwrap().unwrap().path();
    let (sound, mut errors) = (fs::read(&table).unwrap(), 0);
    for offset in 0..sound.len() {
        let mut rotten = sound.clone();
        rotten[offset] ^= 0x80;
        fs::write(&table, rotten).unwrap();
        let value = try_open(directory.path()).ok().and_then(|store| {
            let value = store.snapshot().get(&key(64, 1));
            close(store);
            value.ok()
        });
        assert!(value.as_ref().is_none_or(|value| *value == Some(Value::from("kept"))), "byte {offset}: {value:?}");
        errors += usize::from(value.is_none());
    }
    assert!(errors > sound.len() / 2, "{errors} of {}", sound.len());
}

#[test]
fn a_helper_that_panics_fails_the_store() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path());
    store.0.soon(|tree| &tree.flusher, |_| panic!("as the test asks"));
    // The flusher's one thread takes its jobs in order.
    ballast_io::block_on(store.0.flusher.worker.run(|| ())).unwrap();
    assert!(store.write(Batch::from([(key(64, 1), None)])).is_err());
}
