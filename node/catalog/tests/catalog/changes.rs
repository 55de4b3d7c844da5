//! The rules of the system range, and copies that load and follow it.

use crate::world::{World, secs};
use ballast_catalog::{
    BucketChange, BucketSetting, CatalogError, Change, Login, LoginChange, NewBucket, PasswordHash, Refusal, Snapshot,
    TenantChange, Versioning,
};
use ballast_io::{sim, sleep, spawn};
use futures::future::join_all;
use std::{ops::Bound, sync::Arc};

#[test]
fn a_deletion_finishes_only_at_the_epoch_at_which_it_began() {
    sim::run(0, async {
        let world = World::new(1).await;
        let (node, id) = (&world.nodes[0], world.make_bucket("b", false).await.id);
        let change = async |change| node.change(Change::Bucket(id, change)).await;
        let begin = async || change(BucketChange::BeginDeletion).await.unwrap().bucket().unwrap().epoch;
        let called_off = Err(CatalogError::Refused(Refusal::DeletionCalledOff));

        let first = begin().await;
        change(BucketChange::Reopen { epoch: first }).await.unwrap();
        assert_eq!(change(BucketChange::FinishDeletion { epoch: first }).await, called_off);
        let second = begin().await;
        change(BucketChange::Set(BucketSetting::Versioning(Versioning::Enabled))).await.unwrap();
        assert_eq!(change(BucketChange::FinishDeletion { epoch: second }).await, called_off);

        let third = begin().await;
        change(BucketChange::Reopen { epoch: first }).await.unwrap();
        let delete_tenant = || node.change(Change::Tenant(world.tenant, TenantChange::Delete));
        assert_eq!(delete_tenant().await, Err(Refusal::TenantHasBucket("b".into()).into()));
        change(BucketChange::FinishDeletion { epoch: third }).await.unwrap();
        delete_tenant().await.unwrap();
        assert_eq!(node.run(async |catalog| catalog.last_known().access_keys().count()).await, 0);
    });
}

#[test]
fn a_change_of_password_that_a_reset_overtook_is_refused() {
    sim::run(0, async {
        let world = World::new(1).await;
        let hash = |byte| PasswordHash { iterations: std::num::NonZeroU32::MIN, salt: [byte; 16], digest: [byte; 32] };
        let change = |change| world.nodes[0].change(Change::Login(change));
        let set = |new, in_place_of| LoginChange::SetPassword { name: "ann".into(), password: hash(new), in_place_of };
        change(LoginChange::Create(Login { name: "ann".into(), tenant: None, password: hash(1) })).await.unwrap();
        change(set(2, None)).await.unwrap();
        assert!(matches!(change(set(3, Some(hash(1)))).await, Err(CatalogError::Refused(_))));
        change(set(3, Some(hash(2)))).await.unwrap();
    });
}

#[test]
fn of_nodes_that_race_for_a_name_one_wins() {
    for seed in sim::seeds(3) {
        sim::run(seed, async {
            let world = World::new(3).await;
            let create = || Change::CreateBucket(NewBucket::private("b", world.tenant));
            let outcomes = join_all(world.nodes.iter().map(|node| node.change(create()))).await;
            let taken = Err(Refusal::BucketExists { owner: world.tenant }.into());
            assert_eq!(outcomes.iter().filter(|outcome| **outcome == taken).count(), 2);
            assert!(outcomes.iter().any(Result::is_ok));
        });
    }
}

/// Each index must hold the same buckets.
fn describe(snapshot: &Snapshot, world: &World) -> Vec<(String, u64, Option<Arc<str>>)> {
    let buckets: Vec<_> = snapshot.buckets_of(world.tenant, Bound::Unbounded).collect();
    assert_eq!(buckets.len(), snapshot.buckets().count());
    assert!(buckets.iter().all(|bucket| snapshot.bucket(&bucket.name) == snapshot.bucket_by_id(bucket.id)));
    buckets.iter().map(|bucket| (bucket.name.clone(), bucket.id.0, bucket.policy.clone())).collect()
}

#[test]
fn a_copy_that_loads_while_buckets_come_and_go_ends_up_whole() {
    for seed in sim::seeds(3) {
        sim::run(seed, async {
            let world = World::new(3).await;
            // A few of these fill a page.
            let remake = async |number: u64| {
                let (node, name) = (&world.nodes[0], format!("bucket-{}", number % 24));
                if let Some(old) = node.run(async |catalog| catalog.last_known()).await.bucket(&name) {
                    node.change(Change::Bucket(old.id, BucketChange::BeginDeletion)).await.unwrap();
                    let finish = BucketChange::FinishDeletion { epoch: old.epoch + 1 };
                    node.change(Change::Bucket(old.id, finish)).await.unwrap();
                }
                let policy = BucketSetting::Policy(Some(format!("{number:20000}").into()));
                let id = world.make_bucket(&name, false).await.id;
                node.change(Change::Bucket(id, BucketChange::Set(policy))).await.unwrap();
            };
            let late = world.nodes[2].clone();
            late.machine.kill();
            sleep(secs(10)).await;
            for number in 0..24 {
                remake(number).await;
            }
            let restart = spawn(async move { late.start().await });
            for number in 24..48 {
                remake(number).await;
            }
            restart.await;
            let current = async |index: usize| world.nodes[index].run(async |catalog| catalog.current().await).await;
            assert_eq!(describe(&current(2).await.unwrap(), &world), describe(&current(0).await.unwrap(), &world));
        });
    }
}
