//! Moves that meet a lost copy, a pool that is down, a clock that falls back, and their rate limit.

use crate::{
    bench::{Bench, SEGMENT_BYTES, random_body},
    ilm::{period, rule},
};
use ballast_catalog::{BucketSetting, EndpointId, IlmFilter, IlmRule, Settings, Versioning};
use ballast_grid::{Fate, NewObject};
use ballast_io::{self as io, sim};
use ballast_types::BucketId;
use bytes::Bytes;
use futures::future::{join, join_all};
use std::time::Duration;

/// The object `key` has one copy on the disk, and one in the pool.
async fn in_both_places() -> (Bench, EndpointId, Bytes) {
    let (bench, body) = (Bench::new(1).await, random_body(1000));
    let pool = bench.add_cloud_pool("cold", None).await;
    bench.activate([rule([period(0, Some("copies:1"), Some(pool))], None)]).await;
    bench.put("key", &body).await.unwrap();
    bench.settle_on_day(0).await;
    assert_eq!(bench.spread(), (vec![1], 1));
    (bench, pool, body)
}

impl Bench {
    async fn put_many(&self, prefix: &str, count: usize) {
        join_all(
            (0..count).map(async |number| self.put(&format!("{prefix}{number}"), &random_body(10)).await.unwrap()),
        )
        .await;
    }
}

#[test]
fn the_copy_in_the_pool_is_not_given_up_for_a_rotten_one_on_the_disk() {
    sim::run(0, async {
        let (bench, _, body) = in_both_places().await;
        bench.rot(&body, 1);
        bench.activate([rule([period(0, Some("copies:1"), None)], None)]).await;
        bench.settle_on_day(0).await;
        assert_eq!((bench.get("key", None).await.unwrap(), bench.spread()), (body, (vec![1], 0)));
    });
}

#[test]
fn the_copy_on_the_disk_is_not_given_up_for_one_that_the_pool_has_lost() {
    sim::run(0, async {
        let (bench, pool, body) = in_both_places().await;
        bench.cloud.contents().objects.clear();
        bench.activate([rule([period(0, None, Some(pool))], None)]).await;
        bench.settle_on_day(0).await;
        assert_eq!((bench.get("key", None).await.unwrap(), bench.spread()), (body, (vec![0], 1)));
    });
}

#[test]
fn an_upload_that_lands_after_its_object_was_deleted_is_erased_at_once() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.put("key", &random_body(10)).await.unwrap();
        bench.activate([rule([period(0, None, Some(bench.add_cloud_pool("cold", None).await))], None)]).await;
        let delete = async {
            while bench.cloud.contents().calls == 0 {
                io::sleep(Duration::from_micros(100)).await;
            }
            bench.delete("key", None).await.unwrap();
        };
        assert_eq!(join(bench.grid.apply_ilm(io::wall_clock()), delete).await.0.unfinished, 1);
        assert_eq!(bench.spread().1, 1);
        bench.shards_after_collection().await;
        assert_eq!(bench.spread(), (vec![0], 0));
    });
}

#[test]
fn a_pool_that_is_down_is_tried_a_few_times_and_holds_up_no_other_move() {
    sim::run(0, async {
        let bench = Bench::new(2).await;
        bench.put_many("cold", 60).await;
        bench.put_many("warm", 5).await;
        let filter = IlmFilter { key_prefix: "cold".into(), ..IlmFilter::default() };
        let cold = rule([period(0, None, Some(bench.add_cloud_pool("cold", None).await))], None);
        bench.activate([IlmRule { filter, ..cold }, rule([period(0, Some("copies:1"), None)], None)]).await;
        bench.cloud.contents().failure_rate = 100;
        assert_eq!(bench.grid.apply_ilm(io::wall_clock()).await.unfinished, 60);
        assert!(bench.cloud.contents().calls < 20);
        assert_eq!(bench.shards_after_collection().await, 60 * 2 + 5);
        bench.cloud.contents().failure_rate = 0;
        bench.settle_on_day(0).await;
        assert_eq!(bench.shards(), 5);
    });
}

#[test]
fn deletes_wait_for_a_pool_that_is_down_and_seldom_try_it() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.put_many("key", 10).await;
        bench.activate([rule([period(0, None, Some(bench.add_cloud_pool("cold", None).await))], Some(1))]).await;
        bench.settle_on_day(0).await;
        let held = bench.cloud.contents().objects.clone();
        bench.cloud.contents().failure_rate = 100;
        bench.settle_on_day(1).await;
        io::sleep(Duration::from_secs(300)).await;
        bench.cloud.contents().calls = 0;
        io::sleep(Duration::from_secs(300)).await;
        assert!((1..=30).contains(&bench.cloud.contents().calls));
        // A call that fails may have been acted on, so the objects are put back.
        bench.cloud.contents().objects = held;
        bench.cloud.contents().failure_rate = 0;
        io::sleep(Duration::from_secs(330)).await;
        assert_eq!(bench.spread(), (vec![0], 0));
    });
}

#[test]
fn a_clock_that_falls_back_brings_nothing_back_from_the_pool() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        let periods = [period(0, Some("auto"), None), period(30, None, Some(bench.add_cloud_pool("cold", None).await))];
        bench.activate([rule(periods, None)]).await;
        bench.put("key", &random_body(10)).await.unwrap();
        for day in [30, 0] {
            bench.settle_on_day(day).await;
            assert_eq!(bench.spread(), (vec![0], 1));
        }
    });
}

#[test]
fn a_cores_moves_share_one_rate() {
    sim::run(0, async {
        let bench = Bench::with(1, 16 << 20, Settings { repair_mib_per_second: 1, ..Settings::default() }).await;
        // Each counts as 64 KiB.
        bench.put_many("key", 33).await;
        bench.activate([rule([period(0, None, Some(bench.add_cloud_pool("cold", None).await))], None)]).await;
        let began = io::now();
        assert_eq!(bench.grid.apply_ilm(io::wall_clock()).await.unfinished, 0);
        assert!((Duration::from_secs(2)..Duration::from_secs(3)).contains(&began.elapsed()));
    });
}

#[test]
fn a_version_that_follows_a_newer_one_with_the_same_bytes_counts_as_in_place() {
    sim::run(0, async {
        let bench = Bench::new(2).await;
        bench.configure(BucketSetting::Versioning(Versioning::Enabled)).await;
        let filter = IlmFilter { noncurrent_only: true, ..IlmFilter::default() };
        let old = IlmRule { filter, ..rule([period(0, Some("copies:1"), None)], None) };
        bench.activate([old, rule([period(0, Some("copies:2"), None)], None)]).await;
        // The first page of 1,000 ends between the last key's two versions.
        bench.put_many("a", 999).await;
        bench.put("key", &random_body(10)).await.unwrap();
        bench.grid.copy_in_place(&bench.object("key").await, NewObject::default()).await.unwrap();
        let (catalog, mut counts) = (bench.grid.catalog.last_known(), Vec::new());
        let mut next = Some((BucketId(0), String::new(), None));
        while let Some(after) = next {
            let page = bench.grid.survey_ilm(catalog.ilm().policy.as_deref(), after, io::wall_clock()).await.unwrap();
            counts.extend(page.counts.into_iter().map(|(_, fate, tally)| (fate, tally.versions)));
            next = page.next;
        }
        assert_eq!(counts, [(Fate::Stays, 999), (Fate::Stays, 2)]);
    });
}

#[test]
fn every_code_is_reached_and_survives_the_loss_of_its_parity() {
    for (data, parity) in [(2, 1), (4, 1), (6, 1), (4, 2), (6, 2), (8, 2), (6, 3), (9, 3), (7, 5)] {
        sim::run(0, async move {
            let (bench, body) =
                (Bench::with(data + parity, 3 << 20, Settings::default()).await, random_body(SEGMENT_BYTES));
            bench.put("key", &body).await.unwrap();
            bench
                .activate([rule(
                    [period(0, Some("copies:1"), None), period(1, Some(&format!("ec:{data}+{parity}")), None)],
                    None,
                )])
                .await;
            bench.settle_on_day(1).await;
            assert_eq!(bench.spread().0, vec![1; data + parity]);
            (0..parity).for_each(|index| bench.grid.detach_disk(bench.disk_id(index)));
            assert!(bench.get("key", None).await.unwrap() == body, "{data}+{parity}");
        });
    }
}
