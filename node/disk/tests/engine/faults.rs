//! Devices that return errors, and devices that rot.

use crate::{
    model::Model,
    rig::{Rig, id, put, read_whole},
};
use ballast_disk::{Disk, DiskError, Problem, offline::Damage};
use ballast_io::{self as io, random_below, sim};
use std::{rc::Rc, time::Duration};

const BLOCK: u64 = 4096;
/// With the tiny geometry: a superblock, a checkpoint and 64 blocks of journal at each end.
const JOURNAL_START: u64 = 2 * BLOCK;
const EDGE_BYTES: u64 = 66 * BLOCK;

/// Runs clients for a while, and then lets the disk go quiet.
async fn churn(model: &Rc<Model>, rig: Rig, disk: &Disk) {
    let clients = model.start_clients(rig, disk);
    io::sleep(Duration::from_micros(random_below(250_000))).await;
    drop(clients);
    io::sleep(Duration::from_secs(5)).await;
}

#[test]
fn io_errors_lose_nothing() {
    for seed in sim::seeds(40) {
        sim::run(seed, async {
            let (rig, model) = (Rig::varied().await, Rc::new(Model::default()));
            model.expects_faults.set(true);
            let mut disk = rig.open().await;
            for _ in 0..3 {
                let rate = |most| [0.0, most][random_below(2) as usize];
                let (read_error_rate, write_error_rate, flush_error_rate) = (rate(0.2), rate(0.005), rate(0.01));
                let faults =
                    sim::DiskFaults { read_error_rate, write_error_rate, flush_error_rate, ..Default::default() };
                rig.medium.set_faults(faults);
                churn(&model, rig, &disk).await;
                rig.crash();
                _ = rig.try_open().await;
                rig.crash();
                rig.medium.set_faults(sim::DiskFaults::default());
                disk = rig.open().await;
                // A put that recovery could not read is kept, in case it was acknowledged.
                let unanswered: Vec<_> =
                    model.shards.borrow().iter().filter(|(_, known)| known.hint.is_none()).map(|(id, _)| *id).collect();
                model.delete(&disk, unanswered).await;
                model.assert_matches(&disk).await;
            }
        });
    }
}

#[test]
fn one_failed_flush_fails_the_disk_for_writes() {
    sim::run(0, async {
        let rig = Rig::tiny().await;
        let disk = rig.open().await;
        put(&disk, id(1, 0), 100).await.unwrap();
        rig.medium.set_faults(sim::DiskFaults { flush_error_rate: 1.0, ..Default::default() });
        assert!(matches!(put(&disk, id(1, 1), 100).await, Err(DiskError::Failed(_))));
        rig.medium.set_faults(sim::DiskFaults::default());
        assert!(matches!(put(&disk, id(1, 2), 100).await, Err(DiskError::Failed(_))));
        assert!(matches!(disk.delete(vec![id(1, 0)]).await, Err(DiskError::Failed(_))));
        assert!(disk.usage().failed.unwrap().contains("flush"));
        read_whole(&disk, id(1, 0), None, 100).await.unwrap();
    });
}

#[test]
fn a_disk_that_is_overwritten_or_pulled_fails_at_the_next_read() {
    for is_pulled in [false, true] {
        sim::run(0, async move {
            let rig = Rig::tiny().await;
            let disk = rig.open().await;
            let hint = put(&disk, id(1, 0), 100).await.unwrap();
            io::sleep(Duration::from_secs(1)).await;
            if is_pulled {
                rig.medium.set_faults(sim::DiskFaults::dead())
            } else {
                rig.medium.erase()
            }
            assert!(read_whole(&disk, id(1, 0), Some(hint), 100).await.is_err());
            io::sleep(Duration::from_secs(1)).await;
            assert!(disk.usage().failed.unwrap().contains("removed or overwritten"));
        });
    }
}

#[test]
fn a_flipped_bit_anywhere_costs_at_most_the_shard_that_it_is_in() {
    let mut corrupted = 0;
    for seed in sim::seeds(25) {
        corrupted += sim::run(seed, async {
            let (rig, model) = (Rig::varied().await, Rc::new(Model::default()));
            model.expects_faults.set(true);
            let (mut disk, mut corrupted) = (rig.open().await, 0);
            for _ in 0..3 {
                churn(&model, rig, &disk).await;
                model.compare(&disk).await.unwrap();
                rig.crash();
                rig.medium.rot().unwrap();
                // The front copies of the superblock, the checkpoint and the journal get more than their share.
                (0..EDGE_BYTES).step_by(BLOCK as usize).for_each(|block| rig.medium.flip_bit(block + random_below(60)));
                disk = rig.open().await;
                let corrupt = model.compare(&disk).await.unwrap();
                assert!(corrupt.len() <= 1 && disk.torn_at_open().is_empty());
                corrupted += corrupt.len();
                model.delete(&disk, corrupt).await;
                disk.check_structures().await.unwrap();
            }
            corrupted
        });
    }
    assert!(corrupted > 0 || sim::seeds(25).count() == 1, "no flip ever hit a live shard");
}

#[test]
fn heavy_rot_gives_errors_and_never_wrong_bytes() {
    for seed in sim::seeds(25) {
        sim::run(seed, async {
            let (rig, model) = (Rig::varied().await, Rc::new(Model::default()));
            model.expects_faults.set(true);
            let disk = rig.open().await;
            for _ in 0..2 {
                churn(&model, rig, &disk).await;
                (0..random_below(400)).for_each(|_| _ = rig.medium.rot());
            }
            rig.crash();
            let had_failed = disk.usage().failed.is_some();
            match rig.try_open().await {
                Ok(disk) => {
                    // A disk that has failed does not seal its last commit, so rot there is reported as a torn write.
                    assert!(had_failed || disk.torn_at_open().is_empty());
                    model.shards.borrow_mut().retain(|id, _| !disk.torn_at_open().contains(id));
                    if let Err(complaint) = model.compare(&disk).await {
                        assert!(complaint.contains("checksum"), "{complaint}");
                    }
                }
                Err(error) => assert!(matches!(error.problem, Problem::Damaged(_) | Problem::Foreign(_)), "{error}"),
            }
        });
    }
}

#[test]
fn rot_in_the_last_put_of_an_idle_disk_is_not_taken_for_a_torn_write() {
    sim::run(0, async {
        let rig = Rig::tiny().await;
        let disk = rig.open().await;
        put(&disk, id(1, 0), 3000).await.unwrap();
        io::sleep(Duration::from_secs(1)).await;
        rig.medium.flip_bit(rig.find(id(1, 0)) + 2000);
        let disk = rig.reopen().await;
        assert_eq!(read_whole(&disk, id(1, 0), None, 3000).await, Err(DiskError::Corrupt));
        assert!(matches!(rig.damage().await[..], [Damage::Record { shard, .. }] if shard == id(1, 0)));
    });
}

#[test]
fn a_journal_that_has_lost_both_copies_of_a_commit_is_refused() {
    // The frame that the format wrote, which shows that the ring was not wiped, and one that others follow.
    for frame in [0, 2] {
        sim::run(0, async move {
            let rig = Rig::tiny().await;
            let disk = rig.open().await;
            for serial in 0..4 {
                put(&disk, id(1, serial), 100).await.unwrap();
            }
            rig.machine.lose_power();
            for ring in [JOURNAL_START, rig.medium.size_bytes() - EDGE_BYTES] {
                rig.medium.flip_bit(ring + frame * BLOCK + 16);
            }
            let refusal = rig.try_open().await.err().unwrap().to_string();
            assert!(refusal.contains(&format!("both copies of journal frame {frame} are lost")), "{refusal}");
        });
    }
}

#[test]
fn either_end_of_the_disk_restores_the_other() {
    sim::run(0, async {
        let (rig, model) = (Rig::tiny().await, Rc::new(Model::default()));
        churn(&model, rig, &rig.open().await).await;
        for start in [0, rig.medium.size_bytes() - EDGE_BYTES, 0] {
            rig.machine.lose_power();
            rig.medium.overwrite(start, &[0; EDGE_BYTES as usize]);
            model.assert_matches(&rig.open().await).await;
        }
    });
}

#[test]
fn a_spoiled_index_page_is_read_from_its_twin_and_then_replaced() {
    sim::run(0, async {
        let (rig, model) = (Rig::tiny().await, Model::default());
        let disk = rig.open().await;
        for _ in 0..20 {
            model.put(&disk, 1, 100).await;
        }
        disk.close().await.unwrap();
        // The records fill part of the first extent, and the index's only page starts the second.
        let page = EDGE_BYTES + u64::from(rig.geometry.extent_bytes);
        rig.medium.flip_bit(page + 40);
        assert!(matches!(rig.damage().await[..], [Damage::IndexPage { copies: 1, .. }]));
        let disk = rig.reopen().await;
        model.assert_matches(&disk).await;
        assert_eq!(disk.check_structures().await, Ok(1));
        assert_eq!(rig.damage().await, []);

        for copy in [0, u64::from(rig.geometry.extent_bytes) / 2] {
            rig.medium.flip_bit(page + copy + BLOCK + 40);
        }
        let disk = rig.reopen().await;
        assert_eq!(read_whole(&disk, id(1, 0), None, 100).await, Err(DiskError::Corrupt));
        assert_eq!(disk.list(None, 10).await, Err(DiskError::Corrupt));
        assert!(disk.check_structures().await.is_err() && disk.usage().failed.is_some());
    });
}

#[test]
fn compaction_carries_a_rotten_record_along_without_blessing_it() {
    sim::run(0, async {
        let (rig, model) = (Rig::tiny().await, Model::default());
        let disk = rig.open().await;
        let rotten = id(1, 3);
        put(&disk, rotten, 3000).await.unwrap();
        let place = rig.find(rotten);
        // The last byte of the header.
        rig.medium.flip_bit(place - 1);
        for _ in 0..400 {
            model.put(&disk, 2, 15_000).await;
            let ids = model.shards.borrow().keys().copied().filter(|id| id.blob.serial % 8 != 0).collect();
            model.delete(&disk, ids).await;
        }
        assert_eq!(read_whole(&disk, rotten, None, 3000).await, Err(DiskError::Corrupt));
        assert!(disk.list(None, 1).await.unwrap()[0].damaged);
        rig.crash();
        assert!(matches!(rig.damage().await[..], [Damage::Record { offset, .. }] if offset.abs_diff(place) > 1000));
    });
}

#[test]
fn a_bad_sector_among_deleted_records_does_not_hold_their_extent() {
    sim::run(0, async {
        let (rig, model) = (Rig::tiny().await, Model::default());
        let disk = rig.open().await;
        for serial in 0..3 {
            put(&disk, id(1, serial), 15_000).await.unwrap();
        }
        let first = rig.find(id(1, 0));
        rig.medium.set_faults(sim::DiskFaults { bad_sector: Some(first + 6 * BLOCK), ..Default::default() });
        assert!(matches!(read_whole(&disk, id(1, 1), None, 15_000).await, Err(DiskError::Unreadable(_))));
        disk.delete(vec![id(1, 1)]).await.unwrap();
        model.expects_faults.set(true);
        for _ in 0..400 {
            model.put(&disk, 2, 15_000).await;
            let ids = model.shards.borrow().keys().copied().filter(|id| id.blob.serial % 8 != 0).collect();
            model.delete(&disk, ids).await;
        }
        assert_ne!(rig.medium.contents()[first as usize..][..64], crate::rig::contents(id(1, 0), 64)[..]);
        read_whole(&disk, id(1, 0), None, 15_000).await.unwrap();
    });
}

#[test]
fn a_device_that_stops_answering_fails_the_disk_and_a_slow_one_does_not() {
    sim::run(0, async {
        let rig = Rig::tiny().await;
        let disk = rig.open().await;
        let stall = |seconds| sim::DiskFaults { extra_latency: Duration::from_secs(seconds), ..Default::default() };
        rig.medium.set_faults(stall(15));
        put(&disk, id(1, 0), 100).await.unwrap();
        rig.medium.set_faults(stall(100_000));
        let outcome = io::timeout(Duration::from_secs(100), put(&disk, id(1, 1), 100)).await;
        assert!(matches!(outcome, Ok(Err(DiskError::Failed(_)))));
    });
}
