//! Clients at work while everything goes wrong, with their history checked afterwards.
//!
//! `BALLAST_SIM_SEEDS=10000` runs more seeds, and `BALLAST_SIM_SEED=N` replays one.

mod clients;
mod history;
mod nemesis;

use ballast_catalog::{Consistency, Settings};
use ballast_cluster::testing::{NodeSpec, SimCluster, SimNode};
use ballast_io::{self as io, random_below, sim};
use clients::Clients;
use nemesis::Nemesis;
use std::{panic::catch_unwind, time::Duration};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SECOND: Duration = Duration::from_secs(1);

fn pick<T: Clone>(choices: &[T]) -> T {
    choices[random_below(choices.len() as u64) as usize].clone()
}

/// Its ranges split at a handful of the clients' keys.
fn small_node(site: &str) -> NodeSpec {
    let mut spec = NodeSpec { disk_bytes: vec![4 << 20], ..NodeSpec::in_site(site) };
    spec.tuning.meta.split_bytes = 6 << 10;
    spec
}

async fn a_cluster_under_faults() {
    let sites = pick(&[&["a"; 3][..], &["a"; 3], &["a"; 4], &["a", "b", "c"], &["a", "a", "b", "c"]]);
    let spec = |site: &&str| NodeSpec { cores: pick(&[1, 1, 2]), ..small_node(site) };
    // With a majority at hand, `read-after-new-write` is one of these; without, it promises less.
    let consistency = pick(&[Consistency::StrongGlobal, Consistency::StrongSite, Consistency::All]);
    let settings = Settings {
        // The bucket takes it, so that at `strong-site` it votes in its home site alone.
        consistency,
        rebuild_after_seconds: pick(&[5, 600]),
        encrypt_by_default: pick(&[false, true]),
        ..Settings::default()
    };
    let cluster = SimCluster::start(settings, sites.iter().map(spec).collect::<Vec<_>>()).await;
    let clients = Clients::start(&cluster, consistency, 4, SECOND / 2).await;
    let nemesis = Nemesis::new(&cluster);
    for _ in 0..6 {
        nemesis.strike().await;
        io::sleep(SECOND.mul_f64(random_below(40) as f64 / 10.0)).await;
    }
    nemesis.relent().await;
    clients.finish().await;
}

#[test]
fn a_cluster_under_faults_is_linearizable_and_ends_whole_with_no_leak() {
    for seed in sim::seeds(8) {
        sim::run(seed, a_cluster_under_faults());
    }
}

/// The disk is so small that it is compacted all the time.
async fn one_node_losing_power(sabotage: fn(&SimNode)) {
    let spec = NodeSpec { disk_bytes: vec![3 << 20], cores: pick(&[1, 2]), ..NodeSpec::default() };
    let cluster = SimCluster::start(Settings::default(), [spec]).await;
    let node = cluster.node(0);
    let clients = Clients::start(&cluster, Consistency::ReadAfterNewWrite, 3, SECOND / 4).await;
    sabotage(&node);
    for _ in 0..4 {
        io::sleep(SECOND.mul_f64(random_below(7000) as f64 / 1000.0)).await;
        if random_below(4) == 0 {
            node.machine.kill()
        } else {
            node.machine.lose_power()
        }
        node.start().await.expect("the node starts");
    }
    clients.check().await;
}

#[test]
fn a_node_that_loses_power_loses_no_object_and_revives_none() {
    for seed in sim::seeds(200) {
        sim::run(seed, one_node_losing_power(|_| {}));
    }
}

#[test]
fn the_checks_fail_when_a_flush_is_missing() {
    fn lie(disk: &sim::Disk) {
        disk.set_faults(sim::DiskFaults { ignores_flushes: true, ..sim::DiskFaults::default() });
    }
    let sabotages: [fn(&SimNode); 2] =
        [|node| node.disks.borrow().iter().for_each(lie), |node| node.metadata().logs().iter().for_each(lie)];
    for sabotage in sabotages {
        assert!((0..20).any(|seed| catch_unwind(|| sim::run(seed, one_node_losing_power(sabotage))).is_err()));
    }
}
