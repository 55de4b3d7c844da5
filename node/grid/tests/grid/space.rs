//! Space comes back from every kind of garbage, and never from what is still needed.

use crate::bench::{Bench, ORPHAN_GRACE, SEGMENT_BYTES, random_body, read_all, refusal};
use ballast_catalog::Settings;
use ballast_grid::{GridError, NewObject, Refusal};
use ballast_io::{self as io, sim};
use futures::future::join_all;
use std::time::Duration;

#[test]
fn full_disks_refuse_writes_and_take_them_again_after_deletes() {
    sim::run(0, async {
        let (bench, body) = (Bench::with(2, 4 << 20, Settings::default()).await, random_body(100_000));
        let mut counts = Vec::new();
        for _ in 0..5 {
            let mut count = 0;
            let error = loop {
                match bench.put(&count.to_string(), &body).await {
                    Ok(_) => count += 1,
                    Err(error) => break error,
                }
            };
            assert!(matches!(error, GridError::Full), "{error}");
            for key in (0..count).map(|key: u32| key.to_string()) {
                assert!(bench.get(&key, None).await.unwrap() == body);
                bench.delete(&key, None).await.unwrap();
            }
            counts.push(count);
        }
        assert!(counts[0] > 10 && counts.iter().all(|count| *count + 1 >= counts[0]), "{counts:?}");
    });
}

#[test]
fn a_read_that_has_begun_outlives_its_object() {
    sim::run(0, async {
        let (bench, body) = (Bench::new(1).await, random_body(150 * SEGMENT_BYTES));
        bench.put("key", &body).await.unwrap();
        let mut reader =
            bench.grid.object(&bench.target("key"), None).await.unwrap().reader(0..body.len() as u64, None);
        let first = reader.next().await.unwrap().unwrap();
        bench.delete("key", None).await.unwrap();
        io::sleep(Duration::from_secs(100)).await;
        assert_eq!(bench.shards(), 150);
        assert!([first, read_all(reader).await.unwrap()].concat() == body);
        io::sleep(Duration::from_secs(35)).await;
        assert_eq!(bench.shards(), 0);
    });
}

#[test]
fn a_write_that_is_dropped_gives_its_space_back_at_once() {
    sim::run(0, async {
        let bench = Bench::new(2).await;
        for segments in [1, 3, 100] {
            let mut writer = bench.grid.writer(&bench.target("key"), None, &Default::default(), None);
            writer.write(random_body(segments * SEGMENT_BYTES + 1)).await.unwrap();
            drop(writer);
            drop(bench.piece(&bench.target("key"), None, &random_body(segments * SEGMENT_BYTES)).await.unwrap());
            assert!(bench.shards() > 0);
            io::sleep(Duration::from_secs(2)).await;
            assert_eq!(bench.shards(), 0);
        }
    });
}

#[test]
fn what_a_crashed_write_left_is_collected_and_its_neighbours_stay() {
    sim::run(0, async {
        let (bench, kept) = (Bench::new(1).await, random_body(3 * SEGMENT_BYTES));
        bench.put("key", &kept).await.unwrap();
        // Forgetting a piece runs none of its clean-up, as in a crash. One segment never reaches the metadata.
        std::mem::forget(bench.piece(&bench.target("key"), None, &random_body(100)).await.unwrap());
        assert_eq!(bench.shards_after_collection().await, 4);
        io::sleep(3 * ORPHAN_GRACE).await;
        assert_eq!(bench.shards(), 3);
        assert!(bench.get("key", None).await.unwrap() == kept);
    });
}

#[test]
fn a_piece_that_was_condemned_cannot_commit() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        let piece = bench.piece(&bench.target("key"), None, &random_body(100)).await.unwrap();
        io::sleep(3 * ORPHAN_GRACE).await;
        assert_eq!(bench.shards(), 0);
        assert_eq!(
            refusal(bench.grid.put_object(&bench.target("key"), piece, NewObject::default()).await),
            Refusal::Condemned
        );
        bench.put("key", &random_body(100)).await.unwrap();
    });
}

#[test]
fn a_slow_client_keeps_what_it_has_sent() {
    sim::run(0, async {
        let (bench, body) = (Bench::new(1).await, random_body(4 * SEGMENT_BYTES));
        let target = bench.target("key");
        let mut writer = bench.grid.writer(&target, None, &Default::default(), None);
        for chunk in body.chunks(SEGMENT_BYTES) {
            writer.write(body.slice_ref(chunk)).await.unwrap();
            io::sleep(3 * ORPHAN_GRACE).await;
        }
        bench.grid.put_object(&target, writer.finish().await.unwrap(), NewObject::default()).await.unwrap();
        io::sleep(3 * ORPHAN_GRACE).await;
        assert!(bench.get("key", None).await.unwrap() == body);
    });
}

#[test]
fn shards_on_an_absent_disk_go_when_it_returns() {
    sim::run(0, async {
        let bench = Bench::new(2).await;
        bench.put("key", &random_body(100)).await.unwrap();
        let (id, absent) = bench.grid.local_disks().remove(0);
        bench.grid.detach_disk(id);
        bench.delete("key", None).await.unwrap();
        assert_eq!((bench.shards_after_collection().await, absent.usage().shards), (0, 1));
        bench.grid.attach_disk(id, absent);
        io::sleep(Duration::from_secs(16)).await;
        assert_eq!(bench.shards(), 0);
    });
}

#[test]
fn stalled_clients_that_hold_all_the_memory_stop_nobody() {
    sim::run(0, async {
        let (bench, body) = (Bench::new(1).await, random_body(3 * SEGMENT_BYTES));
        bench.put("held", &body).await.unwrap();
        let object = bench.grid.object(&bench.target("held"), None).await.unwrap();
        let stalled = join_all((0..8).map(async |_| {
            let mut writer = bench.grid.writer(&bench.target("stalled"), None, &Default::default(), None);
            writer.write(body.clone()).await.unwrap();
            let mut reader = object.reader(0..body.len() as u64, None);
            reader.next().await.unwrap();
            (writer, reader)
        }))
        .await;
        bench.put("key", &body).await.unwrap();
        assert!(bench.get("key", None).await.unwrap() == body);
        drop(stalled);
    });
}

#[test]
fn an_orphan_whose_header_has_rotted_is_erased_and_a_wanted_shard_is_not() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.put("the wanted key", &random_body(100)).await.unwrap();
        std::mem::forget(bench.piece(&bench.target("the orphan's key"), None, &random_body(100)).await.unwrap());
        let (disk, contents) = (bench.disks[0], bench.disks[0].contents());
        let places =
            ["the wanted key", "the orphan's key"].map(|key| memchr::memmem::find(&contents, key.as_bytes()).unwrap());
        places.iter().for_each(|place| disk.flip_bit(*place as u64));
        let list = async || bench.grid.local_disks()[0].1.list(None, 10).await.unwrap();
        let before = list().await;
        assert!(before.len() == 2 && before.iter().all(|shard| shard.damaged));
        io::sleep(4 * ORPHAN_GRACE).await;
        assert_eq!(list().await, before[..1]);
        bench.put("key", &random_body(100)).await.unwrap();
    });
}
