//! Power cuts and kills at any moment: in commits, checkpoints, compaction and recovery itself.

use crate::{
    model::Model,
    rig::{Rig, id, put, read_whole},
};
use ballast_disk::{Disk, DiskError, Geometry, Options};
use ballast_io::{self as io, random_below, sim};
use std::{rc::Rc, time::Duration};

/// Returns what was written, in hundredths of the capacity, or what was found wrong.
async fn crash_repeatedly(rig: Rig) -> Result<u64, String> {
    let model = Rc::new(Model::default());
    let mut disk = rig.open().await;
    for _ in 0..4 {
        let _clients = model.start_clients(rig, &disk);
        io::sleep(Duration::from_micros(random_below(200_000))).await;
        rig.crash();
        while random_below(3) == 0 {
            let _recovering = rig.machine.spawn(Disk::open(rig.device(), rig.options));
            io::sleep(Duration::from_micros(random_below(15_000))).await;
            rig.crash();
        }
        disk = rig.try_open().await.map_err(|error| error.to_string())?;
        if let Some(id) = model.compare(&disk).await?.first() {
            return Err(format!("{id} is corrupt"));
        }
    }
    rig.crash();
    if let Some(damage) = rig.damage().await.first() {
        return Err(damage.to_string());
    }
    model.delete_all(&rig.open().await).await;
    Ok(model.bytes_put.get() * 100 / disk.usage().capacity_bytes)
}

#[test]
fn crashes_lose_nothing_acknowledged_and_revive_nothing_deleted() {
    let run = |seed| sim::run(seed, async { crash_repeatedly(Rig::varied().await).await.unwrap() });
    let written: Vec<u64> = sim::seeds(200).map(run).collect();
    let mean = written.iter().sum::<u64>() / written.len() as u64;
    assert!(written.len() == 1 || mean > 250, "{mean}% of the capacity is too little to keep compaction busy");
}

#[test]
fn the_check_fails_on_a_disk_that_ignores_flushes() {
    let caught = (0..10).filter(|seed| {
        sim::run(*seed, async {
            let rig = Rig::varied().await;
            rig.medium.set_faults(sim::DiskFaults { ignores_flushes: true, ..Default::default() });
            crash_repeatedly(rig).await.is_err()
        })
    });
    assert!(caught.count() >= 8);
}

#[test]
fn a_torn_put_is_dropped_by_name_and_stays_dropped() {
    sim::run(0, async {
        let rig = Rig::tiny().await;
        let disk = rig.open().await;
        let (whole, torn) = (id(1, 1), id(1, 2));
        let _both = futures::future::try_join(put(&disk, whole, 5000), put(&disk, torn, 40_000)).await.unwrap();
        rig.machine.lose_power();
        rig.medium.overwrite(rig.find(torn), &[0; 512]);
        assert_eq!(rig.open().await.torn_at_open(), [torn]);
        let disk = rig.reopen().await;
        assert_eq!(disk.torn_at_open(), []);
        assert_eq!(read_whole(&disk, torn, None, 40_000).await, Err(DiskError::Missing));
        read_whole(&disk, whole, None, 5000).await.unwrap();
    });
}

#[test]
fn a_restart_reads_the_same_however_much_is_stored() {
    let reads_to_open = |shards| {
        sim::run(0, async move {
            let rig = Rig::new(32 << 20, Geometry::tiny(), Options { checkpoint_keys: 2000, ..Options::tiny() }).await;
            let disk = rig.open().await;
            futures::future::try_join_all((0..shards).map(|serial| put(&disk, id(1, serial), 500))).await.unwrap();
            io::sleep(Duration::from_secs(1)).await;
            rig.machine.lose_power();
            let (reads, bytes) = rig.medium.reads_and_bytes_read();
            assert_eq!(rig.open().await.usage().shards, shards);
            let after = rig.medium.reads_and_bytes_read();
            (after.0 - reads, after.1 - bytes)
        })
    };
    assert_eq!(reads_to_open(1), reads_to_open(5000));
}

#[test]
fn a_caller_that_leaves_harms_no_other() {
    for seed in sim::seeds(10) {
        sim::run(seed, async {
            let (rig, model) = (Rig::varied().await, Rc::new(Model::default()));
            let disk = rig.open().await;
            for _ in 0..30 {
                let _clients = model.start_clients(rig, &disk);
                io::sleep(Duration::from_micros(random_below(20_000))).await;
            }
            io::sleep(Duration::from_secs(5)).await;
            model.assert_matches(&disk).await;
            model.delete_all(&disk).await;
        });
    }
}
