//! Reads that go round lost, rotten and slow disks, and writes with a disk down.

use crate::bench::{Bench, SEGMENT_BYTES, random_body, read_all};
use ballast_catalog::{Ingest, Settings};
use ballast_grid::{Attributes, GridError};
use ballast_io::{
    self as io,
    sim::{self, DiskFaults},
};
use std::time::Duration;

#[test]
fn six_disks_lose_any_two_and_with_three_gone_give_an_error() {
    sim::run(0, async {
        let bench = Bench::new(6).await;
        let bodies = [random_body(100), random_body(2001), random_body(3 * SEGMENT_BYTES + 5)];
        for (key, body) in bodies.iter().enumerate() {
            bench.put(&key.to_string(), body).await.unwrap();
        }
        assert_eq!(bench.shards(), 3 + 6 + (3 * 6 + 3), "small segments take three copies, and others 4+2");
        let disks = bench.grid.local_disks();
        for lost in (0u32..64).filter(|lost| matches!(lost.count_ones(), 2 | 3)) {
            for (index, (id, disk)) in disks.iter().enumerate() {
                if lost >> index & 1 == 1 {
                    bench.grid.detach_disk(*id)
                } else {
                    bench.grid.attach_disk(*id, disk.clone())
                }
            }
            for (key, body) in bodies.iter().enumerate() {
                match bench.get(&key.to_string(), None).await {
                    Ok(read) => assert!(read == body && (lost.count_ones() == 2 || key < 2)),
                    Err(error) => assert!(matches!(error, GridError::Unreadable(_)) && lost.count_ones() == 3),
                }
            }
        }
    });
}

#[test]
fn rot_on_two_disks_changes_no_byte() {
    for seed in sim::seeds(5) {
        sim::run(seed, async {
            let (bench, body) = (Bench::new(6).await, random_body(5 * SEGMENT_BYTES));
            bench.put("key", &body).await.unwrap();
            for _ in 0..200 {
                bench.disks[..2].iter().for_each(|disk| _ = disk.rot());
            }
            assert!(bench.get("key", None).await.unwrap() == body);
            let object = bench.grid.object(&bench.target("key"), None).await.unwrap();
            for start in (0..body.len() - 5000).step_by(7001) {
                let read = read_all(object.reader(start as u64..start as u64 + 5000, None)).await.unwrap();
                assert!(read == body[start..start + 5000]);
            }
        });
    }
}

#[test]
fn a_short_range_reads_one_disk() {
    sim::run(0, async {
        let bench = Bench::new(6).await;
        bench.put("key", &random_body(4 * SEGMENT_BYTES)).await.unwrap();
        let object = bench.grid.object(&bench.target("key"), None).await.unwrap();
        let reads = || bench.disks.iter().map(|disk| disk.reads_and_bytes_read().0).sum::<u64>();
        let before = reads();
        read_all(object.reader(70_000..70_100, None)).await.unwrap();
        assert_eq!(reads() - before, 1);
    });
}

#[test]
fn reads_go_round_a_disk_that_takes_a_second() {
    for disks in [2, 6] {
        sim::run(0, async move {
            let (bench, body) = (Bench::new(disks).await, random_body(3 * SEGMENT_BYTES + 100));
            bench.put("key", &body).await.unwrap();
            for slow in &bench.disks {
                slow.set_faults(DiskFaults { extra_latency: Duration::from_secs(1), ..DiskFaults::default() });
                let object = bench.grid.object(&bench.target("key"), None).await.unwrap();
                for span in [0..body.len(), 100..200, 9000..20_000] {
                    let began = io::now();
                    assert!(
                        read_all(object.reader(span.start as u64..span.end as u64, None)).await.unwrap() == body[span]
                    );
                    assert!(began.elapsed() < Duration::from_millis(500), "in simulated time");
                }
                slow.set_faults(DiskFaults::default());
                io::sleep(Duration::from_secs(6)).await;
            }
        });
    }
}

#[test]
fn with_a_disk_down_strict_ingest_fails_and_the_others_make_interim_copies() {
    for (ingest, reduced, shards) in [
        (Ingest::Strict, false, None),
        (Ingest::Balanced, false, Some(2)),
        (Ingest::Balanced, true, Some(1)),
        (Ingest::DualCommit, false, Some(2)),
    ] {
        sim::run(0, async move {
            let bench = Bench::with(3, 16 << 20, Settings { ingest, ..Settings::default() }).await;
            bench.grid.detach_disk(bench.disk_id(0));
            let mut writer = bench.grid.writer(
                &bench.target("key"),
                None,
                &Attributes { reduced_redundancy: reduced, ..Attributes::default() },
                None,
            );
            writer.write(random_body(10_000)).await.unwrap();
            let piece = writer.finish().await;
            assert_eq!(piece.is_ok().then(|| bench.shards()), shards, "{ingest}");
        });
    }
}

#[test]
fn a_bucket_with_object_lock_ignores_reduced_redundancy() {
    sim::run(0, async {
        let bench = Bench::with(3, 16 << 20, Settings { ingest: Ingest::DualCommit, ..Settings::default() }).await;
        bench.lock_bucket().await;
        let attributes = Attributes { reduced_redundancy: true, ..Attributes::default() };
        let mut writer = bench.grid.writer(&bench.target("key"), None, &attributes, None);
        writer.write(random_body(10_000)).await.unwrap();
        let _piece = writer.finish().await.unwrap();
        assert_eq!(bench.shards(), 2);
    });
}

#[test]
fn a_disk_that_dies_under_a_write_is_replaced_by_another() {
    for seed in sim::seeds(5) {
        sim::run(seed, async {
            let bench = Bench::with(4, 16 << 20, Settings { ingest: Ingest::Strict, ..Settings::default() }).await;
            bench.disks[0].set_faults(DiskFaults::dead());
            let body = random_body(4 * SEGMENT_BYTES);
            bench.put("key", &body).await.unwrap();
            bench.grid.detach_disk(bench.disk_id(1));
            assert!(bench.get("key", None).await.unwrap() == body);
        });
    }
}
