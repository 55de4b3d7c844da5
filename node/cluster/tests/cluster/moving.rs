//! Repair, drains and the scrub across nodes, while clients write and machines die.

use crate::stock::{OBJECTS, SECOND, check_stock, put, status, stocked, stocked_nodes, target};
use ballast_catalog::{Change, Protection, Setting};
use ballast_cluster::testing::{NodeSpec, SimCluster, SimNode};
use ballast_grid::{Conditions, ScrubTally};
use ballast_io::{Task, now, random_below, sim, sleep, spawn};
use ballast_types::NodeId;
use std::{rc::Rc, time::Duration};

/// Overwrites the stock with what it holds, and makes and deletes two other objects, until dropped.
fn load(node: Rc<SimNode>, pause: Duration) -> Task<()> {
    spawn(async move {
        loop {
            let number = random_below(OBJECTS as u64 + 2) as usize;
            node.try_run(async move |core| {
                if core.catalog.has_lease() && put(&core, number).await.is_ok() && number >= OBJECTS {
                    _ = core.grid.delete_object(&target(&core, number), None, Conditions::default(), false).await;
                }
            })
            .await;
            sleep(pause).await;
        }
    })
}

async fn until(what: &str, is_so: impl AsyncFn() -> bool) {
    let began = now();
    while !is_so().await {
        assert!(began.elapsed() < 300 * SECOND, "never {what}");
        sleep(SECOND).await;
    }
}

async fn finish_scrub(node: &SimNode) -> ScrubTally {
    let state = async || node.run(async |core| core.grid.upkeep_status().await).await;
    until("scrubbed", async || state().await.is_ok_and(|state| state.ranges_scrubbing == 0)).await;
    state().await.unwrap().scrubbed
}

async fn scrub(node: &SimNode) -> ScrubTally {
    node.run(async |core| core.grid.start_scrub().await).await.unwrap();
    finish_scrub(node).await
}

fn shards_on_disks(cluster: &SimCluster) -> u64 {
    let disks = cluster.serving().into_iter().filter_map(|node| node.core()).flat_map(|core| core.grid.local_disks());
    disks.map(|(_, disk)| disk.usage().shards).sum()
}

/// Every shard that the metadata names is intact, and in the end the disks hold no other.
async fn assert_whole_and_tidy(cluster: &SimCluster) {
    let node = cluster.node(0);
    cluster.wait_healthy().await;
    check_stock(&node).await;
    until("free of leaks", async || {
        sleep(10 * SECOND).await;
        let tally = scrub(&node).await;
        assert_eq!((tally.damaged, tally.unchecked), (0, 0));
        tally.intact == shards_on_disks(cluster)
    })
    .await;
}

#[test]
fn a_crash_at_any_step_of_a_move_loses_and_leaks_nothing() {
    for seed in sim::seeds(2) {
        sim::run(seed, async {
            let spec = NodeSpec { disk_bytes: vec![6 << 20; 2], ..NodeSpec::default() };
            let cluster = stocked(Protection::Copies(2), vec![spec; 3]).await;
            let protections = [Protection::Stripe { data: 4, parity: 2 }, Protection::Copies(3)];
            // A move takes some milliseconds from its first new shard to its commit. The crashes step through those.
            for (step, protection) in (0..8).zip(protections.into_iter().cycle()) {
                let before = shards_on_disks(&cluster);
                let change = Change::Setting(Setting::Protection(protection));
                cluster.node(0).run(async |core| core.catalog.change(change).await).await.unwrap();
                let began = now();
                while shards_on_disks(&cluster) <= before && began.elapsed() < SECOND {
                    sleep(Duration::from_micros(500)).await;
                }
                let _racing = load(cluster.node(random_below(3) as usize), Duration::from_millis(300));
                sleep(Duration::from_micros(step * 1500 + random_below(1500))).await;
                let mut victims = cluster.nodes();
                if step % 2 == 0 {
                    victims = vec![victims.swap_remove(random_below(3) as usize)];
                }
                victims.iter().for_each(|node| node.machine.lose_power());
                for node in &victims {
                    node.start().await.unwrap();
                }
                cluster.wait_healthy().await;
            }
            assert_whole_and_tidy(&cluster).await;
        });
    }
}

#[test]
fn a_cluster_grows_and_drains_under_load_and_outlives_two_disks_in_turn() {
    for seed in sim::seeds(1) {
        sim::run(seed, async {
            let cluster = stocked_nodes(1).await;
            let (first, writes) = (cluster.node(0), load(cluster.node(0), SECOND / 2));
            for count in [3, 6] {
                while cluster.nodes().len() < count {
                    cluster.add_node(NodeSpec::default()).await;
                }
                cluster.wait_healthy().await;
                assert!(status(&first).await.disks.iter().all(|disk| disk.shards > 0));
            }
            for id in 4..=6 {
                first.run(async move |core| core.drain_node(NodeId(id)).await).await.unwrap();
            }
            until("drained", async || status(&first).await.nodes.len() == 3).await;
            cluster.nodes()[3..].iter().for_each(|node| node.machine.kill());

            let second = cluster.node(1);
            second.disks.replace(vec![second.machine.add_disk(8 << 20)]);
            second.start().await.unwrap();
            second.wait_ready().await;
            cluster.wait_healthy().await;
            drop(writes);
            assert_whole_and_tidy(&cluster).await;
            cluster.node(2).disks.borrow()[0].set_faults(sim::DiskFaults::dead());
            check_stock(&first).await;
        });
    }
}

#[test]
fn a_scrub_goes_on_after_every_node_has_restarted() {
    sim::run(0, async {
        let cluster = stocked_nodes(3).await;
        let first = cluster.node(0);
        let whole = scrub(&first).await;
        first.run(async |core| core.grid.start_scrub().await).await.unwrap();
        cluster.nodes().iter().for_each(|node| node.machine.lose_power());
        for node in cluster.nodes() {
            node.start().await.unwrap();
        }
        cluster.wait_healthy().await;
        assert!(whole.intact > 0);
        assert_eq!(finish_scrub(&first).await, whole);
    });
}

#[test]
fn five_voters_by_setting_outlive_two_nodes() {
    sim::run(0, async {
        let cluster = stocked(Protection::Copies(3), vec![NodeSpec::default(); 5]).await;
        let first = cluster.node(0);
        first.run(async |core| core.catalog.change(Change::Setting(Setting::Voters(5))).await).await.unwrap();
        until("on five nodes", async || {
            let ranges = first.run(async |core| core.meta.ranges().await).await;
            ranges.is_ok_and(|ranges| ranges.iter().all(|range| range.replicas.len() == 5))
        })
        .await;
        // A new replica learns before it votes.
        sleep(30 * SECOND).await;
        cluster.nodes()[..2].iter().for_each(|node| node.machine.lose_power());
        sleep(8 * SECOND).await;
        check_stock(&cluster.node(4)).await;
    });
}
