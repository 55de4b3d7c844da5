//! Coming back from a backup and the disks, whatever happened between the backup and the loss.

use crate::archive::{passphrase, take_backup};
use crate::stock::{
    OBJECTS, SECOND, check_stock, contents, get, node_ids, put, status, stocked, stocked_nodes, store, target,
};
use ballast_catalog::{Change, NewBucket, Protection, Setting};
use ballast_cluster::{
    Core, Health, StartError,
    backup::{Backup, RestoreError},
    testing::{NodeSpec, SimCluster, SimNode},
};
use ballast_grid::{Conditions, Finding, FindingKind, GridError, NewObject, Refusal, Update, Witness};
use ballast_io::{random_below, sim, sleep, spawn, timeout, wall_clock};
use ballast_types::DiskId;
use std::{rc::Rc, time::Duration};

/// Longer than garbage and orphans ever wait.
const SWEEPS: Duration = Duration::from_secs(100);

async fn back_up(node: &SimNode) -> Vec<u8> {
    node.run(take_backup).await
}

#[derive(Debug, Default, PartialEq)]
struct Report(Vec<Finding>);

impl Witness for Report {
    fn found(&mut self, finding: Finding) -> std::io::Result<()> {
        self.0.push(finding);
        Ok(())
    }

    fn progressed(&mut self, _: u64, _: u64) {}
}

impl Report {
    /// The numbers of the keys, in order.
    fn keys(&self, kind: FindingKind) -> Vec<usize> {
        let found = self.0.iter().filter(|finding| finding.kind == kind);
        let mut numbers: Vec<_> = found.map(|finding| finding.key["key-".len()..].parse().unwrap()).collect();
        numbers.sort();
        numbers
    }
}

async fn try_restore(node: &SimNode, backup: &[u8], absent: &[DiskId]) -> Result<Report, RestoreError> {
    let mut report = Report::default();
    node.restore(Backup::open(backup, &passphrase())?, absent, &mut report).await.map(|_| report)
}

/// Loses the data directory, restores it and starts the node.
async fn restore(node: &Rc<SimNode>, backup: &[u8], absent: &[DiskId]) -> Report {
    node.lose_data_dir();
    let disk_contents = || node.disks.borrow().iter().map(|disk| disk.contents()).collect::<Vec<_>>();
    let before = disk_contents();
    let report = try_restore(node, backup, absent).await.unwrap();
    assert!(disk_contents() == before, "the restore wrote to a disk");
    node.start().await.unwrap();
    node.wait_ready().await;
    report
}

async fn change(node: &SimNode, change: Change) {
    node.run(async |core| core.catalog.change(change).await).await.unwrap();
}

async fn delete(core: &Core, number: usize) {
    core.grid.delete_object(&target(core, number), None, Conditions::default(), false).await.unwrap();
}

async fn shards(node: &SimNode) -> u64 {
    status(node).await.disks.iter().map(|disk| disk.shards).sum()
}

async fn lone_node(protection: Protection, disks: usize) -> Rc<SimCluster> {
    stocked(protection, [NodeSpec { disk_bytes: vec![4 << 20; disks], cores: 2, ..NodeSpec::default() }]).await
}

#[test]
fn later_writes_and_deletes_are_named_and_nothing_is_erased_until_the_restore_is_accepted() {
    sim::run(1, async {
        let cluster = lone_node(Protection::Copies(2), 3).await;
        let (node, backup) = (cluster.node(0), back_up(&cluster.node(0)).await);
        let go_on = async |core: Rc<Core>| {
            put(&core, 13).await.unwrap();
            store(&core, &target(&core, 3), b"other").await.unwrap();
            delete(&core, 11).await;
        };
        node.run(go_on).await;
        sleep(10 * SECOND).await;

        let report = restore(&node, &backup, &[]).await;
        assert_eq!(
            (report.keys(FindingKind::LaterWrite), report.keys(FindingKind::Erased)),
            (vec![3, 13], vec![3, 11])
        );
        let later = report.0.iter().find(|finding| finding.key == "key-13").unwrap();
        assert_eq!((later.bucket.as_deref(), later.size_bytes), (Some("stock"), contents(13).len() as u64));
        assert_eq!(report.0.len(), 4);
        cluster.wait_healthy().await;
        let read_and_delete = async |core: Rc<Core>| {
            for number in 0..=13 {
                match get(&core, number).await {
                    Err(GridError::Refused(Refusal::NoSuchKey)) => assert!([3, 11, 12, 13].contains(&number)),
                    outcome => assert!(outcome.unwrap() == contents(number) && ![3, 11, 13].contains(&number)),
                }
            }
            let usage = core.grid.bucket_usage(target(&core, 0).bucket.id).await.unwrap();
            assert_eq!(usage.objects, OBJECTS as i64 - 2);
            delete(&core, 5).await;
        };
        let held = shards(&node).await;
        node.run(read_and_delete).await;
        sleep(SWEEPS).await;
        assert_eq!(shards(&node).await, held);
        assert!(status(&node).await.warnings.iter().any(|warning| warning.contains("backup accept")));

        // So the operator can still start again, as from a better backup.
        assert_eq!(restore(&node, &backup, &[]).await, report);
        change(&node, Change::AcceptRestore).await;
        sleep(SWEEPS).await;
        // Two copies each of the one segment of key 3, and the three of key 13.
        assert_eq!(shards(&node).await, held - 8);
        node.run(async |core| (put(&core, 3).await.unwrap(), put(&core, 11).await.unwrap())).await;
        check_stock(&node).await;
    });
}

#[test]
fn what_has_moved_since_is_found_on_old_and_new_disks_and_regains_its_protection() {
    let (stripe, wide) = (Protection::Stripe { data: 2, parity: 1 }, Protection::Stripe { data: 3, parity: 2 });
    for (before, after) in [(Protection::Copies(1), wide), (stripe, Protection::Copies(2)), (stripe, wide)] {
        sim::run(1, async move {
            let cluster = lone_node(before, 4).await;
            let (node, backup) = (cluster.node(0), back_up(&cluster.node(0)).await);
            node.disks.borrow_mut().extend([4 << 20; 2].map(|bytes| node.machine.add_disk(bytes)));
            node.start().await.unwrap();
            node.wait_ready().await;
            change(&node, Change::Setting(Setting::Protection(after))).await;
            cluster.wait_healthy().await;
            sleep(20 * SECOND).await;

            let first = status(&node).await.disks[0].path.clone().unwrap();
            node.disks.borrow_mut().retain(|disk| disk.to_string() != first);
            node.lose_data_dir();
            assert!(matches!(try_restore(&node, &backup, &[]).await, Err(RestoreError::MissingDisks(_))));
            let report = restore(&node, &backup, &[DiskId(1)]).await;
            assert!(report.0.iter().all(|finding| finding.kind == FindingKind::Moved), "{report:#?}");
            assert!(report.keys(FindingKind::Moved).contains(&(OBJECTS - 1)));
            check_stock(&node).await;

            change(&node, Change::Setting(Setting::Protection(after))).await;
            change(&node, Change::AcceptRestore).await;
            cluster.wait_healthy().await;
            sleep(SWEEPS).await;
            node.disks.borrow()[0].set_faults(sim::DiskFaults::dead());
            check_stock(&node).await;
        });
    }
}

#[test]
fn an_object_on_an_absent_disk_stays_and_returns_with_it() {
    sim::run(1, async {
        let node = lone_node(Protection::Copies(1), 2).await.node(0);
        let (backup, first) = (back_up(&node).await, status(&node).await.disks[0].path.clone().unwrap());
        let both = node.disks.borrow().clone();
        node.disks.borrow_mut().retain(|disk| disk.to_string() != first);
        let report = restore(&node, &backup, &[DiskId(1)]).await;
        assert!(!report.0.is_empty() && report.0.iter().all(|finding| finding.kind == FindingKind::Unreadable));
        change(&node, Change::AcceptRestore).await;
        sleep(SWEEPS).await;
        node.disks.replace(both);
        node.start().await.unwrap();
        check_stock(&node).await;
    });
}

#[test]
fn a_restore_neither_drops_a_held_version_nor_lets_the_lock_clock_jump() {
    sim::run(1, async {
        let node = stocked_nodes(1).await.node(0);
        let hold = async |core: Rc<Core>, is_on| {
            let (target, update) = (target(&core, 4), Update::LegalHold(is_on));
            core.grid.update_object(&target, None, update, Conditions::default(), false).await.unwrap();
        };
        let tenant = node.core().unwrap().catalog.last_known().tenants().next().unwrap().id;
        change(&node, Change::CreateBucket(NewBucket { object_lock: true, ..NewBucket::private("locked", tenant) }))
            .await;
        node.run(async move |core| hold(core, true).await).await;
        let backup = back_up(&node).await;
        node.run(async move |core| (hold(core.clone(), false).await, delete(&core, 4).await)).await;
        sleep(10 * SECOND).await;

        node.machine.jump_wall_clock(100 * 86_400_000);
        let without_it = shards(&node).await;
        assert_eq!(restore(&node, &backup, &[]).await.keys(FindingKind::Unreadable), [4]);
        sleep(10 * SECOND).await;
        assert_eq!(shards(&node).await, without_it + 1);
        let check = async |core: Rc<Core>| {
            assert_eq!(core.grid.object(&target(&core, 4), None).await.unwrap().version.lock.legal_hold, Some(true));
            // Its space has not been reused, so its hint still leads to its bytes, and repair has made a shard of them.
            assert!(get(&core, 4).await.unwrap() == contents(4));
            assert!(core.catalog.trusted_time() <= wall_clock() + SECOND - 100 * 86_400 * SECOND);
        };
        node.run(check).await;
    });
}

#[test]
fn a_long_write_that_spans_the_backup_is_a_later_write() {
    sim::run(1, async {
        let cluster = stocked_nodes(1).await;
        let node = cluster.node(0);
        let observed = node.clone();
        let write_around_a_backup = async move |core: Rc<Core>| {
            let target = target(&core, 20);
            let mut writer = core.grid.writer(&target, None, &Default::default(), None);
            writer.write(vec![7; 3 << 20].into()).await.unwrap();
            let backup = back_up(&observed).await;
            core.grid.put_object(&target, writer.finish().await.unwrap(), NewObject::default()).await.unwrap();
            backup
        };
        let backup = node.run(write_around_a_backup).await;
        let (written, report) = (shards(&node).await, restore(&node, &backup, &[]).await);
        let [Finding { kind: FindingKind::LaterWrite, size_bytes, .. }] = report.0[..] else { panic!("{report:#?}") };
        assert_eq!(size_bytes, 3 << 20);
        sleep(2 * SWEEPS).await;
        assert_eq!((status(&node).await.health, shards(&node).await), (Health::Ok, written));
    });
}

#[test]
fn a_busy_clusters_backup_restores_onto_one_machine_which_grows_again() {
    for seed in sim::seeds(2) {
        sim::run(seed, async {
            let old = stocked(Protection::Auto, ["a", "b", "c", "c"].map(NodeSpec::in_site)).await;
            let write = async |core: Rc<Core>, numbers: std::ops::Range<usize>| {
                for number in numbers {
                    store(&core, &target(&core, number), &number.to_le_bytes()).await.unwrap();
                }
            };
            old.node(1).run(async move |core| write(core, 100..300).await).await;
            let busy = old.node(2);
            let writes = spawn(async move { busy.run(async move |core| write(core, 300..400).await).await });
            sleep(Duration::from_millis(random_below(300))).await;
            let backup = back_up(&old.node(3)).await;
            writes.await;
            assert!(old.node(0).run(async |core| core.meta.ranges().await).await.unwrap().len() > 4);

            let heir = old.node(0);
            old.nodes().iter().for_each(|node| node.lose_data_dir());
            let refusal = try_restore(&heir, &backup, &[]).await.unwrap_err().to_string();
            assert!(refusal.contains("disk 2 of node 2, disk 3 of node 3, disk 4 of node 4"), "{refusal}");
            heir.disks.replace(old.nodes().iter().map(|node| node.disks.borrow()[0]).collect());
            let later = restore(&heir, &backup, &[]).await.keys(FindingKind::LaterWrite);
            assert!(later.first().is_some_and(|first| *first >= 300));
            let each_is_there_or_named = async move |core: Rc<Core>| {
                for number in 100..400 {
                    let expected = (!later.contains(&number)).then(|| number.to_le_bytes().to_vec());
                    assert_eq!(get(&core, number).await.ok(), expected);
                }
                let usage = core.grid.bucket_usage(target(&core, 0).bucket.id).await.unwrap();
                assert_eq!(usage.objects as usize, OBJECTS + 300 - later.len());
            };
            heir.run(each_is_there_or_named).await;

            change(&heir, Change::AcceptRestore).await;
            for _ in 0..2 {
                old.add_node(NodeSpec::in_site("a")).await;
            }
            old.wait_healthy().await;
            assert_eq!(node_ids(&heir).await, [1001, 1002, 1003]);
            heir.machine.kill();
            check_stock(&old.node(4)).await;
        });
    }
}

#[test]
fn a_restored_node_and_the_cluster_that_it_had_grown_into_ignore_each_other() {
    sim::run(1, async {
        let cluster = stocked_nodes(1).await;
        let (first, backup) = (cluster.node(0), back_up(&cluster.node(0)).await);
        let (second, _) = (cluster.add_node(NodeSpec::default()).await, cluster.add_node(NodeSpec::default()).await);
        let make_bucket = async |core: Rc<Core>| {
            let new = NewBucket::private("later", core.catalog.last_known().tenants().next().unwrap().id);
            core.catalog.change(Change::CreateBucket(new)).await.unwrap().bucket().unwrap().id
        };
        let lost_bucket = first.run(make_bucket).await;
        cluster.wait_healthy().await;
        restore(&first, &backup, &[]).await;
        sleep(30 * SECOND).await;
        assert_eq!((node_ids(&first).await, node_ids(&second).await), (vec![1001], vec![1, 2, 3]));
        check_stock(&second).await;

        assert!(first.run(make_bucket).await > lost_bucket);
        let blank = first.machine.add_disk(4 << 20);
        assert_eq!(first.run(async move |core| core.add_disk(blank.into(), None).await).await.unwrap(), DiskId(1001));
    });
}

#[test]
fn a_restore_refuses_a_directory_in_use_and_disks_that_are_not_the_backups() {
    sim::run(1, async {
        let (node, stranger) = (stocked_nodes(1).await.node(0), stocked_nodes(1).await.node(0));
        let (backup, own) = (back_up(&node).await, node.disks.borrow()[0]);
        node.lose_metadata();
        assert!(matches!(try_restore(&node, &backup, &[]).await, Err(RestoreError::NotEmpty("identity"))));

        node.lose_data_dir();
        let (blank, twin) = (node.machine.add_disk(4 << 20), node.machine.add_disk(own.size_bytes()));
        twin.overwrite(0, &own.contents());
        let foreign = stranger.disks.borrow()[0];
        for (other, words) in [(blank, "is blank"), (twin, "is a copy"), (foreign, "the backup is of cluster")] {
            node.disks.replace(vec![own, other]);
            let refusal = try_restore(&node, &backup, &[]).await.unwrap_err().to_string();
            assert!(refusal.contains(words), "{refusal}");
        }
        node.disks.replace(vec![own]);
        assert!(matches!(try_restore(&node, &backup, &[DiskId(1)]).await, Err(RestoreError::Unwanted { .. })));
        assert!(matches!(try_restore(&node, &backup, &[DiskId(2)]).await, Err(RestoreError::UnknownDisk(_))));
    });
}

#[test]
fn no_node_starts_on_half_a_restore_and_the_next_one_finishes_it() {
    sim::run(1, async {
        let node = stocked_nodes(1).await.node(0);
        let backup = back_up(&node).await;
        node.lose_data_dir();
        assert!(matches!(try_restore(&node, &backup[..backup.len() - 99], &[]).await, Err(RestoreError::Archive(_))));
        let mut refusals = 0;
        // A restore that is cut short in its very last write may be whole. Then the node starts, and must have it all.
        while let Err(error) = node.start().await {
            assert!(matches!(error, StartError::RestoreUnfinished), "{error}");
            refusals += 1;
            if let Ok(outcome) = timeout(Duration::from_micros(500 * refusals), try_restore(&node, &backup, &[])).await
            {
                assert_eq!(outcome.unwrap(), Report::default());
                break;
            }
        }
        assert!(refusals > 3, "the node started after {refusals} short attempts");
        node.machine.lose_power();
        node.start().await.unwrap();
        check_stock(&node).await;
    });
}
