//! Lifecycle rules, under an injected clock.

use crate::bench::{Bench, random_body, refusal};
use ballast_catalog::{
    BucketSetting, Consistency, Expiration, Lifecycle, LifecycleFilter, LifecycleRule, NoncurrentExpiration, Versioning,
};
use ballast_grid::{ListRequest, Listed, Lock, Refusal};
use ballast_io::{self as io, sim};
use ballast_types::Timestamp;
use std::{sync::Arc, time::Duration};

const DAY: Duration = Duration::from_secs(86_400);
const MINUTE: Duration = Duration::from_secs(60);

impl Bench {
    pub async fn set_rule(&self, rule: LifecycleRule) {
        let rules = vec![LifecycleRule { enabled: true, ..rule }];
        self.configure(BucketSetting::Lifecycle(Some(Arc::new(Lifecycle { rules, ..Lifecycle::default() })))).await;
    }

    /// The versions after a pass at that time, newest first: each key, and a `*` for a marker.
    async fn versions_after(&self, later: Duration) -> Vec<String> {
        self.grid.apply_lifecycle(io::wall_clock() + later).await.unwrap();
        let (bucket, consistency) = (&self.bucket(), Consistency::StrongGlobal);
        let request = ListRequest { bucket, consistency, prefix: "", delimiter: "", after_key: "", limit: 1000 };
        let show = |entry| match entry {
            Listed::Key(key, ballast_grid::ListedVersion { summary, .. }) if summary.is_marker => key + "*",
            Listed::Key(key, _) | Listed::CommonPrefix(key) => key,
        };
        self.grid.list_versions(request, None).await.unwrap().entries.into_iter().map(show).collect()
    }
}

#[test]
fn objects_expire_on_their_day_and_free_their_space() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        let filter = LifecycleFilter { prefix: Some("logs/".into()), ..LifecycleFilter::default() };
        bench
            .set_rule(LifecycleRule { filter, expiration: Some(Expiration::Days(2)), ..LifecycleRule::default() })
            .await;
        let keys = (0..300).map(|number| format!("logs/{number}")).chain(["kept".into()]);
        futures::future::join_all(keys.map(async |key| bench.put(&key, &random_body(10)).await.unwrap())).await;
        assert_eq!(bench.versions_after(2 * DAY - MINUTE).await.len(), 301);
        assert_eq!(bench.versions_after(2 * DAY).await, ["kept"]);
        assert_eq!(bench.shards_after_collection().await, 1);
    });
}

#[test]
fn a_versioned_object_gets_a_marker_then_loses_its_versions_then_the_marker() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.configure(BucketSetting::Versioning(Versioning::Enabled)).await;
        for _ in 0..4 {
            bench.put("key", &random_body(10)).await.unwrap();
        }
        let noncurrent = |keep_newest| Some(NoncurrentExpiration { days: 5, keep_newest });
        let rule = LifecycleRule { expiration: Some(Expiration::Days(1)), ..LifecycleRule::default() };
        bench.set_rule(LifecycleRule { noncurrent_expiration: noncurrent(Some(2)), ..rule.clone() }).await;
        assert_eq!(bench.versions_after(DAY).await, ["key*", "key", "key", "key", "key"]);
        assert_eq!(bench.versions_after(5 * DAY - MINUTE).await.len(), 5);
        assert_eq!(bench.versions_after(5 * DAY).await, ["key*", "key", "key"]);
        bench.set_rule(LifecycleRule { noncurrent_expiration: noncurrent(None), ..rule }).await;
        assert_eq!(bench.versions_after(5 * DAY).await, ["key*"]);
        assert_eq!(bench.versions_after(5 * DAY).await, [""; 0]);
        assert_eq!(bench.shards_after_collection().await, 0);
    });
}

#[test]
fn a_lone_marker_stays_where_its_version_may_yet_arrive_as_a_replica() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.configure(BucketSetting::Versioning(Versioning::Enabled)).await;
        let credentials = ballast_catalog::Credentials::random();
        let key = ballast_catalog::AccessKey::new(&credentials, bench.tenant, &bench.grid.catalog.keyring().unwrap());
        let add_key = ballast_catalog::Change::Tenant(bench.tenant, ballast_catalog::TenantChange::AddKey(key));
        bench.grid.catalog.change(add_key).await.unwrap();
        bench.configure(BucketSetting::ReplicaKey(Some(credentials.access_key))).await;
        bench.delete("key", None).await.unwrap();
        let expiration = Some(Expiration::ExpiredMarkers(true));
        bench.set_rule(LifecycleRule { expiration, ..LifecycleRule::default() }).await;
        assert_eq!(bench.versions_after(DAY).await, ["key*"]);
        bench.configure(BucketSetting::ReplicaKey(None)).await;
        assert_eq!(bench.versions_after(DAY).await, [""; 0]);
    });
}

#[test]
fn no_rule_removes_a_locked_version() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.lock_bucket().await;
        let mode = ballast_catalog::LockMode::Governance;
        let retention = Some(ballast_grid::Retention { mode, until: io::wall_clock() + DAY });
        for lock in
            [Lock { retention, legal_hold: None }, Lock { retention: None, legal_hold: Some(true) }, Lock::default()]
        {
            bench.put_locked("key", lock).await;
        }
        let noncurrent_expiration = Some(NoncurrentExpiration { days: 1, keep_newest: None });
        bench
            .set_rule(LifecycleRule {
                expiration: Some(Expiration::Days(1)),
                noncurrent_expiration,
                ..LifecycleRule::default()
            })
            .await;
        // The scan believes that the retention is over. The range knows better.
        bench.versions_after(100 * DAY).await;
        assert_eq!(bench.versions_after(100 * DAY).await, ["key*", "key", "key"]);
    });
}

#[test]
fn a_new_rule_acts_within_seconds() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.put("key", &random_body(10)).await.unwrap();
        let expiration = Some(Expiration::Date(Timestamp::from_secs(0)));
        bench.set_rule(LifecycleRule { expiration, ..LifecycleRule::default() }).await;
        io::sleep(Duration::from_secs(2)).await;
        assert_eq!(refusal(bench.get("key", None).await), Refusal::NoSuchKey);
    });
}

#[test]
fn unfinished_uploads_go_by_rule_or_after_fifteen_days() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        let filter = LifecycleFilter { prefix: Some("tmp".into()), ..LifecycleFilter::default() };
        bench.set_rule(LifecycleRule { filter, abort_upload_days: Some(2), ..LifecycleRule::default() }).await;
        for key in ["tmp", "other"] {
            bench.put_part(key, bench.begin_upload(key).await, 1, &random_body(10)).await.unwrap();
        }
        for (later, left) in [(2 * DAY - MINUTE, 2), (2 * DAY, 1), (15 * DAY - MINUTE, 1), (15 * DAY, 0)] {
            bench.grid.apply_lifecycle(io::wall_clock() + later).await.unwrap();
            assert_eq!(bench.shards_after_collection().await, left);
        }
    });
}
