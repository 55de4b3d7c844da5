//! Writes that race with changes to their bucket, and quotas.

use crate::bench::{Bench, random_body, refusal};
use ballast_catalog::{BucketSetting, Change, TenantChange, TenantSetting, Versioning};
use ballast_grid::{NewObject, QuotaUnit, Refusal};
use ballast_io::{self as io, random_below, sim};
use std::time::Duration;

#[test]
fn a_write_begun_before_versioning_was_enabled_replaces_nothing() {
    sim::run(0, async {
        let (bench, first) = (Bench::new(1).await, random_body(10));
        let first_id = bench.put("key", &first).await.unwrap().summary.id();
        let stale = bench.target("key");
        let piece = bench.piece(&stale, None, &random_body(10)).await.unwrap();
        bench.configure(BucketSetting::Versioning(Versioning::Enabled)).await;
        assert!(!bench.grid.put_object(&stale, piece, NewObject::default()).await.unwrap().summary.is_null);
        assert_eq!(bench.get("key", Some(first_id)).await.unwrap(), first);
    });
}

#[test]
fn a_write_and_the_deletion_of_its_bucket_never_both_succeed() {
    let mut outcomes = std::collections::BTreeSet::new();
    for seed in sim::seeds(40) {
        outcomes.insert(sim::run(seed, async {
            let bench = Bench::new(1).await;
            let (bucket, target) = (bench.bucket(), bench.target("key"));
            let piece = bench.piece(&target, None, &random_body(10)).await.unwrap();
            let delay = |most| io::sleep(Duration::from_micros(random_below(most)));
            let (written, deleted) = futures::future::join(
                async { (delay(20_000).await, bench.grid.put_object(&target, piece, NewObject::default()).await).1 },
                async { (delay(10_000).await, bench.grid.delete_bucket(&bucket).await).1 },
            )
            .await;
            assert_ne!(written.is_ok(), deleted.is_ok());
            assert_eq!(bench.shards_after_collection().await, u64::from(written.is_ok()));
            assert_eq!(
                bench.grid.catalog.last_known().bucket("b").map(|it| it.deleting),
                written.is_ok().then_some(false)
            );
            written.is_ok()
        }));
    }
    assert!(outcomes.len() == 2 || sim::seeds(40).count() == 1, "each side must win sometimes");
}

#[test]
fn a_deleted_buckets_uploads_give_their_space_back() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.put_part("key", bench.begin_upload("key").await, 1, &random_body(10)).await.unwrap();
        bench.grid.delete_bucket(&bench.bucket()).await.unwrap();
        io::sleep(Duration::from_secs(30)).await;
        assert_eq!(bench.shards(), 0);
    });
}

#[test]
fn a_quota_admits_exactly_its_limit() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        let quota = vec![TenantSetting::QuotaBytes(Some(1000)), TenantSetting::QuotaObjects(Some(3))];
        bench.grid.catalog.change(Change::Tenant(bench.tenant, TenantChange::Set(quota))).await.unwrap();
        bench.put("a", &random_body(600)).await.unwrap();
        bench.put_part("b", bench.begin_upload("b").await, 1, &random_body(300)).await.unwrap();
        let over = Refusal::QuotaExceeded { limit: 1000, unit: QuotaUnit::Bytes };
        assert_eq!(refusal(bench.put("c", &random_body(101)).await), over);
        bench.put("c", &random_body(100)).await.unwrap();
        bench.put("d", &random_body(0)).await.unwrap();
        let over = Refusal::QuotaExceeded { limit: 3, unit: QuotaUnit::Objects };
        assert_eq!(refusal(bench.put("e", &random_body(0)).await), over);
        bench.delete("a", None).await.unwrap();
        bench.put("e", &random_body(600)).await.unwrap();
    });
}
