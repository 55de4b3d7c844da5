//! The system range at its limits, with no runtime under it.

use super::{edit::LOG_REVISIONS, *};
use crate::{AccessKey, BucketChange, Credentials, Keyring, MAX_BUCKETS, NewBucket, TenantChange, clocks::ClockKind};
use ballast_meta::{LogicBench, SYSTEM_ROW};
use ballast_types::{BucketId, TenantId, Timestamp};

const TENANT: TenantId = TenantId(1);

/// Takes an empty command to mean that the cluster has room for one more bucket.
struct NearlyFull;

impl Logic for NearlyFull {
    fn apply(&self, txn: &mut Txn, row: &[u8], command: &[u8]) -> Result<Vec<u8>, LogicError> {
        if !command.is_empty() {
            return SystemLogic.apply(txn, row, command);
        }
        let mut edit = Edit::begin(txn)?;
        edit.counters.buckets = MAX_BUCKETS - 1;
        edit.put(Settings::default());
        edit.commit();
        Ok(Vec::new())
    }

    fn query(&self, view: &View, row: &[u8], query: &[u8]) -> Result<Vec<u8>, LogicError> {
        SystemLogic.query(view, row, query)
    }
}

fn change(bench: &mut LogicBench, change: Change) -> Result<Outcome, Refusal> {
    let mark = ClockMark { kind: ClockKind::Age, setting: 0, node: NodeId(1), time: Timestamp::default(), boot: None };
    Reply::decode(&bench.write(SYSTEM_ROW, &Command::Change(change, mark).encode()).unwrap()).unwrap().outcome
}

#[test]
fn the_last_bucket_is_made_and_the_next_only_after_a_deletion() {
    let bench = &mut LogicBench::new(NearlyFull);
    let root_key = AccessKey::new(&Credentials::random(), TENANT, &Keyring::random());
    change(bench, Change::Tenant(TENANT, TenantChange::Create { name: "t".into(), root_key })).unwrap();
    bench.write(SYSTEM_ROW, &[]).unwrap();
    let create = |name| Change::CreateBucket(NewBucket::private(name, TENANT));
    change(bench, create("last")).unwrap();
    assert_eq!(change(bench, create("next")), Err(Refusal::TooManyBuckets));
    change(bench, Change::Bucket(BucketId(1), BucketChange::BeginDeletion)).unwrap();
    change(bench, Change::Bucket(BucketId(1), BucketChange::FinishDeletion { epoch: 2 })).unwrap();
    assert_eq!(change(bench, create("last")).unwrap().bucket().unwrap().id, BucketId(2));
}

#[test]
fn the_log_can_be_followed_from_exactly_as_far_back_as_it_is_kept() {
    let bench = &mut LogicBench::new(SystemLogic);
    for _ in 0..=LOG_REVISIONS {
        change(bench, Change::Setting(Setting::Compress(true))).unwrap();
    }
    let follow = |after| Page::decode(&bench.read(SYSTEM_ROW, &Query::Follow { after }.encode()).unwrap()).unwrap();
    assert!(matches!(follow(Revision(0)), Page::OutOfReach));
    assert!(matches!(follow(Revision(1)), Page::Followed { updates, .. } if updates.len() == 1));
    assert!(matches!(follow(Revision(LOG_REVISIONS + 2)), Page::OutOfReach));
}
