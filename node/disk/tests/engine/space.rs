//! Full disks, and getting their space back.

use crate::{
    model::{Model, random_len},
    rig::{MIB, Rig, id, put, read_whole},
};
use ballast_disk::{Disk, DiskError, Geometry, Options};
use ballast_io::{self as io, random_below, sim};
use futures::future::join_all;
use std::{rc::Rc, time::Duration};

/// Writes until the disk refuses, and checks that it did not refuse early.
async fn fill(model: &Model, disk: &Disk, writers: u64, len: impl Fn() -> u32) {
    join_all((0..writers).map(async |writer| while model.put(disk, writer, len()).await {})).await;
    while model.put(disk, 0, disk.geometry().piece_bytes).await {}
    let (usage, geometry) = (disk.usage(), disk.geometry());
    let one_more = u64::from(geometry.piece_bytes + 6000 + 65_536 / (geometry.page_entries / 2 - 1));
    assert!(
        usage.used_bytes <= usage.capacity_bytes && usage.capacity_bytes < usage.used_bytes + one_more,
        "{usage:?}"
    );
}

async fn delete_one_in(model: &Model, disk: &Disk, count: u64) {
    let ids = model.shards.borrow().keys().copied().filter(|_| random_below(count) == 0).collect();
    model.delete(disk, ids).await;
}

#[test]
fn a_disk_fills_restarts_and_empties_five_times() {
    for seed in sim::seeds(12) {
        sim::run(seed, async {
            let (rig, model) = (Rig::varied().await, Model::default());
            let mut disk = rig.open().await;
            for _ in 0..5 {
                fill(&model, &disk, 8, || random_len(&disk)).await;
                disk = rig.reopen().await;
                model.assert_matches(&disk).await;
                model.delete_all(&disk).await;
            }
        });
    }
}

#[test]
fn every_byte_that_scattered_deletes_free_can_be_written_again() {
    for seed in sim::seeds(12) {
        sim::run(seed, async {
            let (rig, model) = (Rig::varied().await, Model::default());
            let disk = rig.open().await;
            for _ in 0..12 {
                fill(&model, &disk, 4, || random_len(&disk)).await;
                delete_one_in(&model, &disk, 2 + random_below(10)).await;
            }
            model.assert_matches(&disk).await;
            rig.crash();
            assert_eq!(rig.damage().await, []);
        });
    }
}

#[test]
fn space_passes_between_the_index_and_large_shards() {
    for seed in sim::seeds(3) {
        sim::run(seed, async move {
            let geometry = Geometry { page_entries: [127, 8, 16][seed as usize % 3], ..Geometry::tiny() };
            let rig = Rig::new(3 * MIB, geometry, Options { checkpoint_keys: 300, ..Options::tiny() }).await;
            let (disk, model) = (rig.open().await, Model::default());
            for len in [0, 200_000, 10, 0, 60_000] {
                fill(&model, &disk, 40, || len).await;
                for _ in 0..4 {
                    delete_one_in(&model, &disk, 2).await;
                }
            }
            model.assert_matches(&rig.reopen().await).await;
            rig.crash();
            assert_eq!(rig.damage().await, []);
        });
    }
}

#[test]
fn crashes_in_the_compaction_of_a_full_disk_do_not_use_up_its_reserve() {
    for seed in sim::seeds(8) {
        sim::run(seed, async {
            let (rig, model) = (Rig::varied().await, Rc::new(Model::default()));
            let mut disk = rig.open().await;
            fill(&model, &disk, 4, || random_len(&disk)).await;
            for _ in 0..60 {
                let _clients = model.start_clients(rig, &disk);
                io::sleep(Duration::from_micros(random_below(20_000))).await;
                rig.crash();
                disk = rig.open().await;
            }
            model.assert_matches(&disk).await;
            delete_one_in(&model, &disk, 3).await;
            fill(&model, &disk, 4, || random_len(&disk)).await;
        });
    }
}

#[test]
fn the_smallest_real_disk_takes_the_largest_usual_shards() {
    sim::run(0, async {
        let rig = Rig::new(64 * MIB, Geometry::for_size(64 * MIB), Options::default()).await;
        let disk = rig.open().await;
        for serial in 0..5 {
            put(&disk, id(1, serial), 8 << 20).await.unwrap();
        }
        assert_eq!(put(&disk, id(1, 5), 8 << 20).await, Err(DiskError::Full));
        for serial in 5..9 {
            disk.delete(vec![id(1, serial - 4)]).await.unwrap();
            let hint = put(&disk, id(1, serial), 8 << 20).await.unwrap();
            read_whole(&disk, id(1, serial), Some(hint), 8 << 20).await.unwrap();
        }
    });
}

#[test]
fn a_disk_of_30_terabytes_offers_nine_tenths_of_itself() {
    sim::run(0, async {
        let size_bytes = 30_000_000_000_000 / 4096 * 4096;
        let rig = Rig::new(size_bytes, Geometry::for_size(size_bytes), Options::default()).await;
        let hint = put(&rig.open().await, id(1, 0), 8 << 20).await.unwrap();
        let disk = rig.reopen().await;
        read_whole(&disk, id(1, 0), Some(hint), 8 << 20).await.unwrap();
        assert!(disk.usage().capacity_bytes > size_bytes / 100 * 93);
    });
}
