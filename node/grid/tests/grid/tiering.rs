//! Cloud pools and restores, and moves that overtake each other. `node/cluster/tests/ilm` has the crashes.

use crate::{
    bench::{Bench, SEGMENT_BYTES, random_body, read_all, refusal},
    ilm::{DAY, period, rule},
};
use ballast_catalog::{BucketSetting, Settings, Versioning};
use ballast_grid::{CloudState, GridError, NewObject, Object, Refusal, RestoreOutcome, RestoreTier};
use ballast_io::{self as io, random_below, sim};
use bytes::Bytes;
use std::time::Duration;

const RESTORE_TIME: Duration = Duration::from_secs(60);

impl Bench {
    pub async fn object(&self, key: &str) -> Object {
        self.grid.object(&self.target(key), None).await.unwrap()
    }

    async fn restore(&self, days: u32) -> ballast_grid::Result<RestoreOutcome> {
        self.object("key").await.restore(days, RestoreTier::Standard).await
    }

    /// Sends every object to an archive at the next pass.
    pub async fn archive(&self, class: &str, protection: Option<&str>) {
        self.cloud.contents().restore_time = Some(RESTORE_TIME);
        let pool = self.add_cloud_pool(class, Some(class)).await;
        self.activate([rule([period(0, protection, Some(pool))], None)]).await;
    }
}

#[test]
fn ranges_come_through_the_pool_and_a_changed_byte_there_is_caught() {
    sim::run(0, async {
        let bench = Bench::with(1, 16 << 20, Settings { encrypt_by_default: true, ..Settings::default() }).await;
        let body = Bytes::from(b"plain text ".repeat(10_000));
        bench.put("key", &body).await.unwrap();
        assert_eq!(refusal(bench.restore(1).await), Refusal::NotInCloudPool);
        bench.activate([rule([period(0, None, Some(bench.add_cloud_pool("cold", None).await))], None)]).await;
        bench.settle_on_day(0).await;
        assert_eq!(bench.spread(), (vec![0], 4));
        assert!(
            bench.cloud.contents().objects.values().all(|object| memchr::memmem::find(object, b"plain text").is_none())
        );
        let object = bench.object("key").await;
        assert_eq!(
            (object.cloud_state(), bench.restore(1).await.unwrap()),
            (CloudState::Readable, RestoreOutcome::AlreadyReadable)
        );
        let read = read_all(object.reader(30_000..70_000, object.cipher(None).await.unwrap())).await;
        assert!(read.unwrap() == body[30_000..70_000]);

        for object in bench.cloud.contents().objects.values_mut() {
            *object = [&object[..100], &[!object[100]], &object[101..]].concat().into();
        }
        assert!(
            matches!(bench.get("key", None).await, Err(GridError::Unreadable(cause)) if cause.contains("checksum"))
        );
    });
}

#[test]
fn an_archived_object_is_restored_for_its_days() {
    sim::run(0, async {
        let (bench, body) = (Bench::new(1).await, random_body(3 * SEGMENT_BYTES));
        bench.put("key", &body).await.unwrap();
        bench.archive("DEEP_ARCHIVE", None).await;
        bench.settle_on_day(0).await;
        assert_eq!((bench.spread(), bench.object("key").await.cloud_state()), ((vec![0], 3), CloudState::Archived));
        assert_eq!(refusal(bench.get("key", None).await), Refusal::Archived);
        assert_eq!(
            refusal(bench.object("key").await.restore(1, RestoreTier::Expedited).await),
            Refusal::TierNotOffered
        );

        assert_eq!(bench.restore(2).await.unwrap(), RestoreOutcome::Started);
        io::sleep(RESTORE_TIME / 2).await;
        assert_eq!(refusal(bench.restore(2).await), Refusal::RestoreInProgress);
        assert_eq!(refusal(bench.get("key", None).await), Refusal::Archived);
        io::sleep(RESTORE_TIME).await;
        assert!(bench.get("key", None).await.unwrap() == body);
        assert_eq!(bench.restore(5).await.unwrap(), RestoreOutcome::AlreadyReadable);
        let CloudState::Restored { until } = bench.object("key").await.cloud_state() else { panic!("not restored") };
        assert!((io::wall_clock() + 5 * DAY).since(until) < Duration::from_secs(1));
        let placed = bench.object("key").await.version.content.as_ref().unwrap().placed;
        assert_eq!(placed.cloud_state(until), CloudState::Archived);

        bench.grid.advance_restores(until + DAY).await.unwrap();
        assert_eq!(bench.object("key").await.cloud_state(), CloudState::Archived);
    });
}

#[test]
fn a_local_copy_serves_and_a_restore_stands_in_for_it() {
    sim::run(0, async {
        let (bench, body) = (Bench::new(1).await, random_body(100));
        bench.put("key", &body).await.unwrap();
        bench.archive("GLACIER", Some("copies:1")).await;
        bench.settle_on_day(0).await;
        assert_eq!(
            (bench.spread(), bench.object("key").await.cloud_state()),
            ((vec![1], 1), CloudState::ArchivedWithLocalCopy)
        );
        assert_eq!(bench.get("key", None).await.unwrap(), body);
        bench.grid.detach_disk(bench.disk_id(0));
        assert!(bench.get("key", None).await.is_err());
        assert_eq!(bench.restore(1).await.unwrap(), RestoreOutcome::Started);
        io::sleep(RESTORE_TIME * 2).await;
        assert_eq!(bench.get("key", None).await.unwrap(), body);
    });
}

#[test]
fn a_read_that_has_begun_keeps_its_object_out_of_the_archive() {
    sim::run(0, async {
        let (bench, body) = (Bench::new(1).await, random_body(10 * SEGMENT_BYTES));
        bench.put("key", &body).await.unwrap();
        let mut reader = bench.object("key").await.reader(0..body.len() as u64, None);
        let first = reader.next().await.unwrap().unwrap();
        bench.archive("GLACIER", None).await;
        for _ in 0..5 {
            assert_eq!(bench.grid.apply_ilm(io::wall_clock()).await.unfinished, 1);
            assert_eq!(bench.shards_after_collection().await, 10);
        }
        assert!([first, read_all(reader).await.unwrap()].concat() == body);
        bench.settle_on_day(0).await;
        assert_eq!(bench.spread(), (vec![0], 10));
    });
}

#[test]
fn a_new_policy_brings_an_object_back_from_the_archive_with_the_versions_that_share_it() {
    sim::run(0, async {
        let (bench, body) = (Bench::new(2).await, random_body(2 * SEGMENT_BYTES));
        bench.configure(BucketSetting::Versioning(Versioning::Enabled)).await;
        let older = bench.put("key", &body).await.unwrap().summary.id();
        bench.grid.copy_in_place(&bench.object("key").await, NewObject::default()).await.unwrap();
        bench.archive("GLACIER", None).await;
        bench.settle_on_day(0).await;
        assert_eq!(refusal(bench.get("key", Some(older)).await), Refusal::Archived);
        bench.activate([rule([period(0, Some("copies:2"), None)], None)]).await;
        bench.settle_on_day(0).await;
        assert_eq!(bench.spread(), (vec![2, 2], 0));
        assert!(bench.get("key", Some(older)).await.unwrap() == body);
    });
}

/// Two scans race under changing policies, and each is dropped at a random moment, as by a crash.
#[test]
fn moves_that_are_cut_short_and_race_clients_lose_nothing_and_leave_nothing() {
    for seed in sim::seeds(12) {
        sim::run(seed, async {
            let bench = Bench::new(3).await;
            let pools = [bench.add_cloud_pool("one", None).await, bench.add_cloud_pool("two", None).await];
            let places = [
                period(0, Some("copies:2"), None),
                period(0, Some("ec:2+1"), None),
                period(0, Some("copies:1"), Some(pools[0])),
                period(0, None, Some(pools[0])),
                period(0, None, Some(pools[1])),
            ];
            let mut bodies: [Option<Bytes>; 3] = Default::default();
            for _ in 0..40 {
                bench.activate([rule([places[random_below(5) as usize].clone()], None)]).await;
                bench.cloud.contents().failure_rate = 10;
                let cut_short =
                    || io::timeout(Duration::from_millis(random_below(300)), bench.grid.apply_ilm(io::wall_clock()));
                let key = random_below(3) as usize;
                let client = async {
                    io::sleep(Duration::from_millis(random_below(100))).await;
                    match random_below(4) {
                        0 => _ = (bodies[key].take(), bench.delete(&key.to_string(), None).await.unwrap()),
                        1 => {
                            _ = bench
                                .put(&key.to_string(), bodies[key].insert(random_body(2 * SEGMENT_BYTES + 1)))
                                .await
                                .unwrap()
                        }
                        _ => {}
                    }
                };
                _ = futures::future::join3(cut_short(), cut_short(), client).await;
                bench.cloud.contents().failure_rate = 0;
                io::sleep(Duration::from_millis(random_below(4000))).await;
                for (key, body) in bodies.iter().enumerate() {
                    assert!(bench.get(&key.to_string(), None).await.ok() == *body);
                }
            }
            bench.activate([rule([places[3].clone()], None)]).await;
            bench.settle_on_day(0).await;
            // An upload that was announced and never confirmed waits out its lease.
            io::sleep(Duration::from_secs(16 * 60)).await;
            assert_eq!(bench.spread(), (vec![0; 3], 3 * bodies.iter().flatten().count()));
        });
    }
}
