//! Who decides when an object goes: a lock, then the client, then replication, then lifecycle, then ILM.

use crate::{
    bench::{Bench, random_body, refusal},
    ilm::{DAY, period, rule},
};
use ballast_catalog::{
    BucketSetting, Change, Connection, CrossGrid, EndpointChange, EndpointRole, Expiration, FilterForm, IlmRule,
    Lifecycle, LifecycleFilter, LifecycleRule, LockMode, Mirror, MirrorRule, NoncurrentExpiration, ReferenceTime,
    RemoteBucket, Versioning,
};
use ballast_grid::{Channel, CloudState, Conditions, Lock, Queue, Refusal, Retention, Update, VersionId};
use ballast_io::{self as io, sim};
use std::{sync::Arc, time::Duration};

fn expiry(days: u32) -> LifecycleRule {
    let noncurrent_expiration = Some(NoncurrentExpiration { days: 1, keep_newest: None });
    LifecycleRule {
        enabled: true,
        expiration: Some(Expiration::Days(days)),
        noncurrent_expiration,
        ..Default::default()
    }
}

impl Bench {
    /// Whether the version is still there once both kinds of rule have had their way on that day.
    async fn outlives_day(&self, id: VersionId, day: u32) -> bool {
        // A marker may have to come first.
        for _ in 0..2 {
            self.grid.apply_lifecycle(io::wall_clock() + DAY * day).await.unwrap();
            assert!(self.grid.apply_ilm(io::wall_clock() + DAY * day).await.first_error.is_none());
        }
        self.grid.object(&self.target("key"), Some(id)).await.is_ok()
    }

    async fn delete_by_ilm_on_day(&self, day: u32) {
        self.activate([rule([period(0, Some("auto"), None)], Some(day))]).await;
    }

    /// To an endpoint with no address, so that every delivery fails.
    async fn replicate(&self, channel: Channel) {
        let (catalog, tenant) = (&self.grid.catalog, self.tenant);
        let role =
            if channel == Channel::Mirror { EndpointRole::Mirror(tenant) } else { EndpointRole::Federation(tenant) };
        let connection = Connection::new(String::new(), String::new(), String::new(), b"", &catalog.keyring().unwrap());
        catalog.change(Change::Endpoint(EndpointChange::Add { name: "far".into(), role, connection })).await.unwrap();
        let destination =
            RemoteBucket { endpoint: catalog.last_known().endpoint_named("far").unwrap().id, name: "far".into() };
        if channel == Channel::CrossGrid {
            self.configure(BucketSetting::Versioning(Versioning::Enabled)).await;
            return self
                .configure(BucketSetting::CrossGrid(Some(CrossGrid { destination, sends_markers: false })))
                .await;
        }
        let rule = MirrorRule {
            id: None,
            enabled: true,
            priority: None,
            prefix: String::new(),
            tags: Vec::new(),
            form: FilterForm::Filter,
            destination,
            destination_arn: String::new(),
            storage_class: None,
        };
        self.configure(BucketSetting::Mirror(Some(Arc::new(Mirror { role: String::new(), rules: vec![rule] })))).await;
    }

    async fn stop_replicating(&self) {
        self.configure(BucketSetting::CrossGrid(None)).await;
        self.configure(BucketSetting::Mirror(None)).await;
        io::sleep(Duration::from_secs(15)).await;
    }

    async fn put_key(&self) -> VersionId {
        self.put("key", &random_body(10)).await.unwrap().summary.id()
    }
}

#[test]
fn a_lock_holds_against_the_client_and_both_kinds_of_rule_until_it_ends() {
    for (mode, by_lifecycle) in [None, Some(LockMode::Governance), Some(LockMode::Compliance)]
        .into_iter()
        .flat_map(|mode| [(mode, true), (mode, false)])
    {
        sim::run(0, async move {
            let (bench, span) = (Bench::new(1).await, Duration::from_secs(20));
            bench.lock_bucket().await;
            if by_lifecycle {
                bench.set_rule(expiry(1)).await
            } else {
                bench.delete_by_ilm_on_day(1).await
            }
            let retention = mode.map(|mode| Retention { mode, until: io::wall_clock() + span });
            let id = bench.put_locked("key", Lock { retention, legal_hold: Some(mode.is_none()) }).await;
            assert_eq!(refusal(bench.delete("key", Some(id)).await), Refusal::Locked);
            assert!(bench.outlives_day(id, 9).await);
            io::sleep(span + Duration::from_secs(1)).await;
            let release = Update::LegalHold(false);
            bench
                .grid
                .update_object(&bench.target("key"), Some(id), release, Conditions::default(), false)
                .await
                .unwrap();
            assert!(!bench.outlives_day(id, 9).await);
        });
    }
}

#[test]
fn the_client_deletes_what_every_rule_would_keep() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.replicate(Channel::CrossGrid).await;
        bench.set_rule(expiry(100)).await;
        bench.delete_by_ilm_on_day(100).await;
        bench.delete("key", Some(bench.put_key().await)).await.unwrap();
        assert_eq!(bench.shards_after_collection().await, 0);
    });
}

#[test]
fn a_lifecycle_rule_that_matches_decides_whether_it_is_sooner_or_later_than_ilm() {
    let elsewhere = LifecycleFilter { prefix: Some("other".into()), ..LifecycleFilter::default() };
    for (lifecycle_rule, goes_on_day) in [
        (expiry(5), Some(5)),
        (expiry(20), Some(20)),
        (LifecycleRule { expiration: None, ..expiry(5) }, None),
        (LifecycleRule { enabled: false, ..expiry(5) }, Some(10)),
        (LifecycleRule { filter: elsewhere, ..expiry(5) }, Some(10)),
    ] {
        sim::run(0, async move {
            let bench = Bench::new(1).await;
            bench.delete_by_ilm_on_day(10).await;
            let lifecycle = Lifecycle { rules: vec![lifecycle_rule.clone()], ..Lifecycle::default() };
            bench.configure(BucketSetting::Lifecycle(Some(Arc::new(lifecycle)))).await;
            let id = bench.put_key().await;
            for day in [4, 5, 9, 10, 19, 20, 10_000] {
                let is_kept = goes_on_day.is_none_or(|last| day < last);
                assert_eq!(bench.outlives_day(id, day).await, is_kept, "day {day} under {lifecycle_rule:?}");
            }
        });
    }
}

#[test]
fn no_rule_deletes_a_version_that_waits_to_be_replicated_or_has_failed_to_be() {
    for (channel, by_lifecycle) in Channel::ALL.into_iter().flat_map(|channel| [(channel, true), (channel, false)]) {
        sim::run(0, async move {
            let bench = Bench::new(1).await;
            bench.replicate(channel).await;
            if by_lifecycle {
                bench.set_rule(expiry(1)).await
            } else {
                bench.delete_by_ilm_on_day(1).await
            }
            let id = bench.put_key().await;
            for queue in [Queue::Waiting, Queue::Failed] {
                assert!(bench.outlives_day(id, 9).await);
                assert_eq!(bench.grid.replication_backlog(bench.bucket().id, channel, queue).await.unwrap().tasks, 1);
                io::sleep(Duration::from_secs(2)).await;
            }
            bench.stop_replicating().await;
            assert!(!bench.outlives_day(id, 9).await);
        });
    }
}

#[test]
fn a_version_that_waits_to_be_replicated_stays_out_of_the_archive() {
    for channel in Channel::ALL {
        sim::run(0, async move {
            let bench = Bench::new(1).await;
            bench.replicate(channel).await;
            bench.archive("GLACIER", None).await;
            bench.outlives_day(bench.put_key().await, 0).await;
            assert_eq!(bench.object("key").await.cloud_state(), CloudState::NotInPool);
            bench.stop_replicating().await;
            bench.settle_on_day(0).await;
            assert_eq!((bench.object("key").await.cloud_state(), bench.spread()), (CloudState::Archived, (vec![0], 1)));
        });
    }
}

#[test]
fn days_without_a_read_count_only_from_when_reads_were_tracked() {
    sim::run(0, async {
        let (bench, gap) = (Bench::new(1).await, Duration::from_secs(100));
        let by_age = rule([period(0, Some("auto"), None)], Some(1));
        bench.activate([IlmRule { reference: ReferenceTime::LastAccess, ..by_age }]).await;
        bench.put_key().await;
        io::sleep(gap).await;
        bench.configure(BucketSetting::TrackLastAccess(true)).await;
        for (later, shards) in [(DAY - gap / 2, 1), (DAY, 0)] {
            bench.grid.apply_ilm(io::wall_clock() + later).await;
            assert_eq!(bench.shards_after_collection().await, shards);
        }
    });
}
