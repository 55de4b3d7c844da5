//! ILM rules under an injected clock: which one an object meets, and what comes before them.

use crate::bench::{Bench, SEGMENT_BYTES, random_body, refusal};
use ballast_catalog::{
    BucketSetting, Change, CloudPool, CloudService, Connection, EndpointChange, EndpointId, EndpointRole, IlmChange,
    IlmFilter, IlmPolicy, IlmRule, Ingest, LifecycleFilter, LifecycleRule, LocalPlacement, Period, Protection,
    ReferenceTime, StoragePool, Tag, TimeSpan, Versioning,
};
use ballast_grid::{Attributes, Conditions, Fate, Forecast, GridError, Lock, NewObject, Refusal, Update, VersionId};
use ballast_io::{self as io, sim};
use ballast_types::{BucketId, TenantId};
use std::{sync::Arc, time::Duration};

pub const DAY: Duration = Duration::from_secs(86_400);

pub fn period(from_day: u32, protection: Option<&str>, cloud_pool: Option<EndpointId>) -> Period {
    let placement =
        |text: &str| LocalPlacement { protection: text.parse::<Protection>().unwrap(), pool: StoragePool::default() };
    Period { from_day, layout: protection.into_iter().map(placement).collect(), cloud_pool }
}

pub fn rule(periods: impl Into<Vec<Period>>, delete_on_day: Option<u32>) -> IlmRule {
    let (filter, reference, ingest) = (IlmFilter::default(), ReferenceTime::Ingest, Ingest::Balanced);
    IlmRule { name: "rule".into(), filter, reference, ingest, periods: periods.into(), delete_on_day }
}

impl Bench {
    pub async fn add_cloud_pool(&self, name: &str, storage_class: Option<&str>) -> EndpointId {
        let catalog = &self.grid.catalog;
        let pool = CloudPool {
            service: CloudService::S3,
            bucket: "pool".into(),
            storage_class: storage_class.map(Into::into),
        };
        let connection = Connection::new(String::new(), String::new(), String::new(), b"", &catalog.keyring().unwrap());
        let add = EndpointChange::Add { name: name.into(), role: EndpointRole::CloudPool(pool), connection };
        catalog.change(Change::Endpoint(add)).await.unwrap();
        catalog.last_known().endpoint_named(name).unwrap().id
    }

    pub async fn activate(&self, rules: impl Into<Vec<IlmRule>>) {
        let policy = IlmPolicy { source: String::new(), rules: rules.into() };
        self.grid.catalog.change(Change::Ilm(IlmChange::Activate(Some(Arc::new(policy))))).await.unwrap();
    }

    /// Makes passes as of that day until nothing is left to do, and lets the garbage go.
    pub async fn settle_on_day(&self, day: u32) {
        for _ in 0..100 {
            let pass = self.grid.apply_ilm(io::wall_clock() + DAY * day).await;
            self.shards_after_collection().await;
            if pass.unfinished == 0 {
                return;
            }
        }
        panic!("ILM does not settle");
    }

    /// How many shards each disk has, most first, and how many objects the cloud has.
    pub fn spread(&self) -> (Vec<u64>, usize) {
        let mut shards: Vec<_> = self.grid.local_disks().iter().map(|(_, disk)| disk.usage().shards).collect();
        shards.sort_by(|one, other| other.cmp(one));
        (shards, self.cloud.contents().objects.len())
    }

    async fn forecast(&self, key: &str, id: Option<VersionId>, rule: IlmRule, later: Duration) -> Option<Fate> {
        let (version, catalog) =
            (self.grid.object(&self.target(key), id).await.unwrap(), self.grid.catalog.last_known());
        let policy = IlmPolicy { source: String::new(), rules: vec![rule] };
        let forecast =
            Forecast::of(catalog.ilm(), Some(&policy), &self.bucket(), key, &version.version, io::wall_clock() + later);
        forecast.and_then(|forecast| forecast.verdict.map(|_| forecast.fate))
    }
}

#[test]
fn an_object_goes_from_two_copies_to_a_stripe_to_the_cloud_to_deletion() {
    sim::run(0, async {
        let (bench, body) = (Bench::new(6).await, random_body(SEGMENT_BYTES));
        let pool = bench.add_cloud_pool("cold", None).await;
        let periods =
            [period(0, Some("copies:2"), None), period(30, Some("ec:4+2"), None), period(90, None, Some(pool))];
        bench.activate([rule(periods, Some(365))]).await;
        bench.put("key", &body).await.unwrap();
        assert_eq!(bench.spread(), (vec![1, 1, 0, 0, 0, 0], 0), "the rule holds at ingest");
        for (day, shards, in_cloud) in
            [(29, [1, 1, 0, 0, 0, 0], 0), (30, [1; 6], 0), (89, [1; 6], 0), (90, [0; 6], 1), (364, [0; 6], 1)]
        {
            bench.settle_on_day(day).await;
            assert_eq!(bench.spread(), (shards.into(), in_cloud), "on day {day}");
            assert!(bench.get("key", None).await.unwrap() == body);
        }
        bench.settle_on_day(365).await;
        assert_eq!(refusal(bench.get("key", None).await), Refusal::NoSuchKey);
        assert_eq!(bench.spread(), (vec![0; 6], 0));
    });
}

#[test]
fn each_filter_admits_an_object_and_refuses_its_near_miss() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.configure(BucketSetting::TrackLastAccess(true)).await;
        let tag = |value: &str| vec![Tag { key: "class".into(), value: value.into() }];
        let metadata = |value: &str| vec![("owner".to_owned(), value.to_owned())];
        let attributes = Attributes { tags: tag("cold"), user_metadata: metadata("ann"), ..Attributes::default() };
        let made =
            bench.put_with("logs/a.gz", &random_body(100), NewObject { attributes, ..NewObject::default() }).await;
        let at = made.unwrap().summary.modified;
        let (next, none) = (at + Duration::from_millis(1), IlmFilter::default);
        let from = |time| TimeSpan { from: Some(time), before: None };
        let before = |time| TimeSpan { from: None, before: Some(time) };
        for (admits, refuses) in [
            (IlmFilter { tenants: vec![bench.tenant], ..none() }, IlmFilter { tenants: vec![TenantId(1)], ..none() }),
            (IlmFilter { buckets: vec!["b".into()], ..none() }, IlmFilter { buckets: vec!["bb".into()], ..none() }),
            (IlmFilter { key_prefix: "logs/".into(), ..none() }, IlmFilter { key_prefix: "ogs/".into(), ..none() }),
            (IlmFilter { key_suffix: ".gz".into(), ..none() }, IlmFilter { key_suffix: ".g".into(), ..none() }),
            (IlmFilter { larger_than_bytes: Some(99), ..none() }, IlmFilter { larger_than_bytes: Some(100), ..none() }),
            (
                IlmFilter { smaller_than_bytes: Some(101), ..none() },
                IlmFilter { smaller_than_bytes: Some(100), ..none() },
            ),
            (IlmFilter { metadata: metadata("ann"), ..none() }, IlmFilter { metadata: metadata("Ann"), ..none() }),
            (IlmFilter { tags: tag("cold"), ..none() }, IlmFilter { tags: tag("hot"), ..none() }),
            (IlmFilter { ingested: from(at), ..none() }, IlmFilter { ingested: from(next), ..none() }),
            (IlmFilter { ingested: before(next), ..none() }, IlmFilter { ingested: before(at), ..none() }),
            (IlmFilter { accessed: before(next), ..none() }, IlmFilter { accessed: from(next), ..none() }),
            (none(), IlmFilter { noncurrent_only: true, ..none() }),
        ] {
            for (filter, matches) in [(admits, true), (refuses, false)] {
                let rule = IlmRule { filter: filter.clone(), ..rule([period(0, Some("auto"), None)], None) };
                assert_eq!(
                    bench.forecast("logs/a.gz", None, rule, Duration::ZERO).await.is_some(),
                    matches,
                    "{filter:?}"
                );
            }
        }
    });
}

#[test]
fn each_reference_time_starts_its_own_count() {
    sim::run(0, async {
        let (bench, gap) = (Bench::new(1).await, Duration::from_secs(100));
        bench.configure(BucketSetting::Versioning(Versioning::Enabled)).await;
        let created = (io::wall_clock() - gap).as_secs().to_string();
        let attributes = Attributes { user_metadata: vec![("creation-time".into(), created)], ..Attributes::default() };
        let made = bench.put_with("key", &random_body(10), NewObject { attributes, ..NewObject::default() }).await;
        let id = Some(made.unwrap().summary.id());
        let by = |reference| IlmRule { reference, ..rule([period(0, Some("auto"), None)], Some(1)) };
        for reference in [ReferenceTime::LastAccess, ReferenceTime::Noncurrent] {
            assert_eq!(bench.forecast("key", id, by(reference), 9 * DAY).await, None, "{reference} has no value yet");
        }
        bench.configure(BucketSetting::TrackLastAccess(true)).await;
        io::sleep(gap).await;
        bench.get("key", None).await.unwrap();
        io::sleep(gap).await;
        bench.put("key", &random_body(10)).await.unwrap();
        assert_eq!(bench.forecast("key", None, by(ReferenceTime::Creation), 9 * DAY).await, None);
        let filter = IlmFilter { noncurrent_only: true, ..IlmFilter::default() };
        let for_old_versions = IlmRule { filter, ..by(ReferenceTime::Ingest) };
        assert_eq!(bench.forecast("key", id, for_old_versions, 9 * DAY).await, Some(Fate::Deleted));
        use ReferenceTime::{Creation, Ingest, LastAccess, Noncurrent};
        for (reference, gaps_ago) in [(Creation, 3), (Ingest, 2), (LastAccess, 1), (Noncurrent, 0)] {
            let due = DAY - gap * gaps_ago;
            assert_eq!(
                bench.forecast("key", id, by(reference), due - gap / 10).await,
                Some(Fate::Moves),
                "{reference}"
            );
            assert_eq!(bench.forecast("key", id, by(reference), due).await, Some(Fate::Deleted), "{reference}");
        }
    });
}

#[test]
fn the_first_match_wins_and_a_new_tag_counts_at_the_next_pass() {
    sim::run(0, async {
        let bench = Bench::new(3).await;
        let tags = vec![Tag { key: "keep".into(), value: "safe".into() }];
        let tagged = IlmRule {
            filter: IlmFilter { tags: tags.clone(), ..IlmFilter::default() },
            ..rule([period(0, Some("copies:3"), None)], None)
        };
        bench.put("stored before the policy", &random_body(10)).await.unwrap();
        bench.activate([tagged, rule([period(0, Some("copies:1"), None)], None)]).await;
        let survey = bench
            .grid
            .survey_ilm(
                bench.grid.catalog.last_known().ilm().policy.as_deref(),
                (BucketId(0), String::new(), None),
                io::wall_clock(),
            )
            .await;
        assert_eq!(
            survey.unwrap().counts.iter().map(|(_, fate, tally)| (*fate, tally.bytes)).collect::<Vec<_>>(),
            [(Fate::Moves, 10)]
        );
        bench.settle_on_day(0).await;
        assert_eq!(bench.shards(), 1);
        let target = bench.target("stored before the policy");
        bench.grid.update_object(&target, None, Update::Tags(tags), Conditions::default(), false).await.unwrap();
        bench.settle_on_day(0).await;
        assert_eq!(bench.shards(), 3);
    });
}

#[test]
fn a_lock_then_the_client_then_a_lifecycle_rule_come_before_ilm() {
    sim::run(0, async {
        let bench = Bench::new(2).await;
        bench.lock_bucket().await;
        let pool = bench.add_cloud_pool("cold", None).await;
        bench.activate([rule([period(0, Some("copies:2"), None), period(5, None, Some(pool))], Some(10))]).await;
        let filter = LifecycleFilter { prefix: Some("ruled".into()), ..LifecycleFilter::default() };
        bench.set_rule(LifecycleRule { filter, abort_upload_days: Some(1), ..LifecycleRule::default() }).await;
        let retention = Some(ballast_grid::Retention {
            mode: ballast_catalog::LockMode::Governance,
            until: io::wall_clock() + DAY,
        });
        let held = bench.put_locked("held", Lock { retention: None, legal_hold: Some(true) }).await;
        bench.put_locked("retained", Lock { retention, legal_hold: None }).await;
        let ruled = bench.put_locked("ruled", Lock::default()).await;
        bench.put_locked("plain", Lock::default()).await;

        // The scan believes that the retention is over. The range knows better.
        bench.grid.apply_ilm(io::wall_clock() + 10 * DAY).await;
        assert_eq!(
            (bench.shards_after_collection().await, bench.spread().1),
            (3 * 2, 0),
            "nothing leaves a bucket with Object Lock"
        );
        assert_eq!(refusal(bench.get("plain", None).await), Refusal::NoSuchKey);
        assert_eq!(refusal(bench.delete("held", Some(held)).await), Refusal::Locked);
        bench.delete("ruled", Some(ruled)).await.unwrap();
        assert_eq!(bench.shards_after_collection().await, 2 * 2);
    });
}

#[test]
fn deleting_the_latest_version_does_not_bring_back_an_older_one() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.configure(BucketSetting::Versioning(Versioning::Enabled)).await;
        let small = IlmFilter { smaller_than_bytes: Some(50), ..IlmFilter::default() };
        let keep = rule([period(0, Some("auto"), None)], None);
        bench.activate([IlmRule { filter: small, delete_on_day: Some(1), ..keep.clone() }, keep]).await;
        let older = bench.put("key", &random_body(100)).await.unwrap().summary.id();
        bench.put("key", &random_body(10)).await.unwrap();
        bench.settle_on_day(1).await;
        assert!(matches!(refusal(bench.get("key", None).await), Refusal::DeleteMarker(_)));
        assert_eq!((bench.get("key", Some(older)).await.unwrap().len(), bench.shards()), (100, 1));
    });
}

#[test]
fn a_rule_chooses_what_ingest_does_with_a_disk_down() {
    for (ingest, with_all_up, with_one_down) in
        [(Ingest::Strict, 3, None), (Ingest::Balanced, 3, Some(2)), (Ingest::DualCommit, 2, Some(2))]
    {
        sim::run(0, async move {
            let bench = Bench::new(3).await;
            bench.activate([IlmRule { ingest, ..rule([period(0, Some("ec:2+1"), None)], None) }]).await;
            bench.put("first", &random_body(10_000)).await.unwrap();
            assert_eq!(bench.shards(), with_all_up);
            assert_eq!(bench.shards_after_collection().await, 3);
            let (id, disk) = bench.grid.local_disks().remove(0);
            bench.grid.detach_disk(id);
            match bench.put("second", &random_body(10_000)).await {
                Ok(_) => assert_eq!(Some(bench.shards() - 2), with_one_down),
                Err(error) => assert!(matches!(error, GridError::TooFewDisks { .. }) && with_one_down.is_none()),
            }
            bench.grid.attach_disk(id, disk);
            io::sleep(Duration::from_secs(30)).await;
            assert_eq!(bench.shards(), if with_one_down.is_some() { 6 } else { 3 });
        });
    }
}

#[test]
fn dual_commit_makes_two_copies_even_on_the_way_to_one() {
    sim::run(0, async {
        let bench = Bench::new(2).await;
        bench
            .activate([IlmRule { ingest: Ingest::DualCommit, ..rule([period(0, Some("copies:1"), None)], None) }])
            .await;
        bench.put("key", &random_body(10)).await.unwrap();
        assert_eq!((bench.shards(), bench.shards_after_collection().await), (2, 1));
    });
}
