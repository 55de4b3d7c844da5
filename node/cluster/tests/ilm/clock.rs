//! Rules that delete, on a machine whose clock cannot be trusted.

use crate::rig::{Rig, SECOND, find, random_body, rule, target, within};
use ballast_catalog::{BucketSetting, Change, Expiration, IlmChange, IlmRule, Lifecycle, LifecycleRule};
use ballast_io::{sim, sleep, wall_clock};
use std::sync::Arc;

async fn expire_after_a_month(rig: &Rig, by_lifecycle: bool) {
    if !by_lifecycle {
        return rig.activate([IlmRule { delete_on_day: Some(30), ..rule(Some("auto"), None) }]).await;
    }
    let rules = vec![LifecycleRule { enabled: true, expiration: Some(Expiration::Days(30)), ..Default::default() }];
    let setting = BucketSetting::Lifecycle(Some(Arc::new(Lifecycle { rules, ..Lifecycle::default() })));
    rig.run(async |core| core.grid.reconfigure_bucket(&target(&core).bucket, setting).await).await.unwrap();
}

#[test]
fn a_node_that_boots_a_year_ahead_deletes_nothing_until_the_operator_vouches_for_its_clock() {
    for by_lifecycle in [true, false] {
        sim::run(0, async move {
            let (rig, body) = (Rig::start(1).await, random_body(100));
            expire_after_a_month(&rig, by_lifecycle).await;
            rig.put(&body).await.unwrap();
            let machine = rig.cluster.node(0).machine;
            machine.lose_power();
            machine.jump_wall_clock(365 * 86_400_000);
            rig.restart().await;
            sleep(60 * SECOND).await;
            assert_eq!(rig.get().await.unwrap(), Some(body));
            let is_warned = async || {
                let warnings = rig.run(async |core| core.status().await).await.warnings;
                warnings.iter().any(|warning| warning.contains("confirm-clock"))
            };
            assert!(is_warned().await);

            rig.change(Change::Ilm(IlmChange::ConfirmClock)).await;
            assert!(within(60 * SECOND, async || rig.get().await.unwrap().is_none()).await);
            assert!(!is_warned().await);
        });
    }
}

#[test]
fn what_is_written_while_the_clock_is_a_year_behind_is_not_old_once_that_is_put_right() {
    for by_lifecycle in [true, false] {
        sim::run(0, async move {
            let (rig, body) = (Rig::start(1).await, random_body(100));
            expire_after_a_month(&rig, by_lifecycle).await;
            let machine = rig.cluster.node(0).machine;
            machine.lose_power();
            machine.jump_wall_clock(-365 * 86_400_000);
            rig.restart().await;
            rig.put(&body).await.unwrap();
            let written = rig.run(async |core| find(&core).await.unwrap().unwrap().version.summary.modified).await;
            assert!(wall_clock().since(written) > 364 * 86_400 * SECOND);
            machine.jump_wall_clock(365 * 86_400_000);
            sleep(60 * SECOND).await;
            assert_eq!(rig.get().await.unwrap(), Some(body));
        });
    }
}

#[test]
fn tracking_that_begins_while_the_clock_is_a_year_behind_makes_nothing_look_unread() {
    sim::run(0, async {
        let rig = Rig::start(1).await;
        sleep(5 * SECOND).await;
        rig.cluster.node(0).machine.jump_wall_clock(-365 * 86_400_000);
        let setting = BucketSetting::TrackLastAccess(true);
        rig.run(async |core| core.grid.reconfigure_bucket(&target(&core).bucket, setting).await).await.unwrap();
        let since = rig.run(async |core| target(&core).bucket.access_tracked_since).await.unwrap();
        assert!(wall_clock().since(since) < 60 * SECOND);
    });
}
