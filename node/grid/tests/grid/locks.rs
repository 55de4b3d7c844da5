//! Object Lock, as the ranges decide it.

use crate::bench::{Bench, random_body, refusal};
use ballast_catalog::{BucketSetting, DefaultRetention, LockMode, RetentionPeriod};
use ballast_grid::{Conditions, Lock, NewObject, Refusal, Retention, Update, VersionId};
use ballast_io::{self as io, sim};
use std::time::Duration;

const MINUTE: Duration = Duration::from_secs(60);

impl Bench {
    pub async fn put_locked(&self, key: &str, lock: Lock) -> VersionId {
        self.put_with(key, &random_body(10), NewObject { lock, ..NewObject::default() }).await.unwrap().summary.id()
    }

    async fn may_update(&self, id: VersionId, update: Update, bypass: bool) -> bool {
        let outcome =
            self.grid.update_object(&self.target("key"), Some(id), update, Conditions::default(), bypass).await;
        outcome.is_ok() || refusal(outcome) != Refusal::Locked
    }

    async fn may_delete(&self, id: VersionId, bypass: bool) -> bool {
        let outcome = self.grid.delete_object(&self.target("key"), Some(id), Conditions::default(), bypass).await;
        outcome.is_ok() || refusal(outcome) != Refusal::Locked
    }
}

#[test]
fn a_retention_only_grows_unless_governance_is_bypassed() {
    sim::run(0, async {
        use LockMode::{Compliance, Governance};
        let bench = Bench::new(1).await;
        bench.lock_bucket().await;
        let until = io::wall_clock() + MINUTE;
        for (mode, bypass) in [(Governance, false), (Governance, true), (Compliance, false), (Compliance, true)] {
            let lock = Lock { retention: Some(Retention { mode, until }), legal_hold: None };
            let other_mode = if mode == Governance { Compliance } else { Governance };
            let may_loosen = mode == Governance && bypass;
            for (new, allowed) in [
                (Some(Retention { mode, until }), true),
                (Some(Retention { mode, until: until + MINUTE }), true),
                (Some(Retention { mode, until: until - Duration::from_millis(1) }), may_loosen),
                (Some(Retention { mode: other_mode, until }), may_loosen),
                (None, may_loosen),
            ] {
                let id = bench.put_locked("key", lock).await;
                assert_eq!(bench.may_update(id, Update::Retention(new), bypass).await, allowed, "{mode} to {new:?}");
            }
            assert_eq!(bench.may_delete(bench.put_locked("key", lock).await, bypass).await, may_loosen);
        }
    });
}

#[test]
fn a_retention_ends_on_time_and_a_legal_hold_does_not() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        bench.lock_bucket().await;
        let retention = Some(Retention { mode: LockMode::Compliance, until: io::wall_clock() + MINUTE });
        let retained = bench.put_locked("key", Lock { retention, legal_hold: None }).await;
        let held = bench.put_locked("key", Lock { retention, legal_hold: Some(true) }).await;
        io::sleep(MINUTE - Duration::from_secs(1)).await;
        assert!(!bench.may_delete(retained, true).await);
        assert_eq!(refusal(bench.grid.delete_bucket(&bench.bucket()).await), Refusal::BucketNotEmpty);
        io::sleep(Duration::from_secs(2)).await;
        assert!(bench.may_delete(retained, false).await);
        assert!(!bench.may_delete(held, true).await);
        assert!(bench.may_update(held, Update::LegalHold(false), false).await);
        assert!(bench.may_delete(held, false).await);
    });
}

#[test]
fn a_clock_that_jumps_ahead_ends_no_retention() {
    sim::run(0, async {
        let machine = sim::Machine::new();
        let test = machine.spawn(async move {
            let bench = Bench::new(1).await;
            bench.lock_bucket().await;
            let default = DefaultRetention { mode: LockMode::Compliance, period: RetentionPeriod::Days(1) };
            bench.configure(BucketSetting::DefaultRetention(Some(default))).await;
            let id = bench.put_locked("key", Lock::default()).await;
            machine.jump_wall_clock(365 * 86_400_000);
            io::sleep(MINUTE).await;
            assert!(!bench.may_delete(id, true).await);
            assert!(!bench.may_update(id, Update::Retention(None), true).await);
            assert_eq!(bench.get("key", Some(id)).await.unwrap().len(), 10);
        });
        test.await;
    });
}
