//! A large cluster of unequal nodes: how evenly it fills, what a join moves, and what it sends while idle.
//!
//! `BALLAST_SIM_NODES=200` runs it at that size.

use crate::stock::{SECOND, check_stock, status, stocked, store, target};
use ballast_catalog::Protection;
use ballast_cluster::testing::{NodeSpec, SimCluster, SimNode};
use ballast_io::{now, random_below, sim, sleep, spawn};
use futures::future::join_all;
use std::{cell::Cell, rc::Rc, time::Duration};

const USUAL_NODES: usize = 12;
const SITES: usize = 16;
const JOINS_AT_ONCE: usize = 12;
const OBJECT_BYTES: usize = 32 << 10;
/// Each node's pause between its writes. Real disks take far longer to fill, so their reports are fresher than here.
const WRITE_PAUSE: Duration = Duration::from_millis(400);
const MAX_GAP: f64 = 0.05;
const IDLE_SPAN: Duration = Duration::from_secs(20);
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// Longer than rebalancing waits before it looks at the disks again.
const STILL_SPAN: Duration = Duration::from_secs(20);

/// At 200 nodes, half of the sites have 8 and the others 17.
fn spec(index: usize) -> NodeSpec {
    let site = if index < 8 * SITES { index % SITES } else { index % (SITES / 2) };
    let disk_mib: &[u64] = [&[5][..], &[15], &[5, 10]][index % 3];
    let mut spec = NodeSpec::in_site(&format!("site-{site}"));
    spec.disk_bytes = disk_mib.iter().map(|mib| mib << 20).collect();
    // Daily, as outside the simulator, and so not part of being idle.
    spec.tuning.grid.orphan_sweep_interval = ballast_grid::Options::default().orphan_sweep_interval;
    spec
}

async fn grown_to(nodes: usize) -> Rc<SimCluster> {
    let cluster = stocked(Protection::Auto, [spec(0)]).await;
    for batch in (1..nodes).collect::<Vec<_>>().chunks(JOINS_AT_ONCE) {
        join_all(batch.iter().map(|index| cluster.add_node(spec(*index)))).await;
    }
    cluster.wait_healthy().await;
    cluster
}

/// The used bytes and the capacity of each disk, from the disks themselves.
fn usage(nodes: &[Rc<SimNode>]) -> Vec<(f64, f64)> {
    let disks = nodes.iter().flat_map(|node| node.core().expect("the node is up").grid.local_disks());
    disks.map(|(_, disk)| disk.usage()).map(|usage| (usage.used_bytes as f64, usage.capacity_bytes as f64)).collect()
}

fn mean_fill(cluster: &SimCluster) -> f64 {
    let disks = usage(&cluster.nodes());
    disks.iter().map(|(used, _)| used).sum::<f64>() / disks.iter().map(|(_, capacity)| capacity).sum::<f64>()
}

/// Between the fills of the fullest disk and the emptiest.
fn widest_gap(cluster: &SimCluster) -> f64 {
    let fills: Vec<_> = usage(&cluster.nodes()).into_iter().map(|(used, capacity)| used / capacity).collect();
    fills.iter().copied().fold(0.0, f64::max) - fills.iter().copied().fold(1.0, f64::min)
}

/// Writes through every node. No write may fail. Returns how many were made.
async fn fill_to(cluster: &SimCluster, fill: f64) -> u64 {
    let (is_full, written) = (Rc::new(Cell::new(false)), Rc::new(Cell::new(0)));
    let writer = |node: Rc<SimNode>| {
        let (is_full, written) = (is_full.clone(), written.clone());
        spawn(async move {
            while !is_full.get() {
                let number = (1 << 32) + random_below(1 << 40) as usize;
                node.run(async move |core| store(&core, &target(&core, number), &[7; OBJECT_BYTES]).await.unwrap())
                    .await;
                written.update(|count| count + 1);
                sleep(WRITE_PAUSE.mul_f64(0.5 + random_below(100) as f64 / 100.0)).await;
            }
        })
    };
    let writers: Vec<_> = cluster.nodes().into_iter().map(writer).collect();
    while mean_fill(cluster) < fill {
        sleep(WRITE_PAUSE).await;
    }
    is_full.set(true);
    join_all(writers).await;
    written.get()
}

/// Waits until nothing moves any more. Returns the bytes that the disks have gained since `before`, move by move.
async fn settle(cluster: &SimCluster, mut before: Vec<(f64, f64)>) -> f64 {
    let (began, mut last_change, mut gained) = (now(), now(), 0.0);
    while last_change.elapsed() < STILL_SPAN {
        assert!(began.elapsed() < 600 * SECOND, "the disks never come to rest");
        sleep(SAMPLE_INTERVAL).await;
        let after = usage(&cluster.nodes());
        before.resize(after.len(), (0.0, 0.0));
        gained += before.iter().zip(&after).map(|(before, after)| (after.0 - before.0).max(0.0)).sum::<f64>();
        if std::mem::replace(&mut before, after) != before {
            last_change = now();
        }
    }
    cluster.wait_healthy().await;
    gained
}

/// In bytes a second: what the nodes send on average, and what the busiest one does.
async fn idle_traffic(cluster: &SimCluster, objects: u64) -> (f64, f64) {
    let replicas: u64 = status(&cluster.node(0)).await.nodes.iter().map(|node| node.replicas).sum();
    let sent = || cluster.nodes().iter().map(|node| sim::bytes_sent(node.machine)).collect::<Vec<_>>();
    let before = sent();
    sleep(IDLE_SPAN).await;
    let rate = |(after, before): (u64, u64)| (after - before) as f64 / IDLE_SPAN.as_secs_f64();
    let rates: Vec<_> = sent().into_iter().zip(before).map(rate).collect();
    let (mean, most) = (rates.iter().sum::<f64>() / rates.len() as f64, rates.iter().copied().fold(0.0, f64::max));
    println!("{objects} objects, {replicas} replicas: an idle node sends {mean:.0} B/s, and the busiest {most:.0}");
    (mean, most)
}

#[test]
fn unequal_nodes_fill_evenly_idle_cheaply_and_give_a_newcomer_little_more_than_its_share() {
    let nodes = std::env::var("BALLAST_SIM_NODES").map_or(USUAL_NODES, |text| text.parse().expect("a count of nodes"));
    for seed in sim::seeds(1) {
        sim::run(seed, async move {
            let (began, cluster) = (now(), grown_to(nodes).await);
            let disks = usage(&cluster.nodes()).len();
            println!("{nodes} nodes with {disks} disks in {} sites, after {:?}", nodes.min(SITES), began.elapsed());

            let few = fill_to(&cluster, 0.05).await;
            settle(&cluster, usage(&cluster.nodes())).await;
            let (mean_with_few, most_with_few) = idle_traffic(&cluster, few).await;

            let many = few + fill_to(&cluster, 0.5).await;
            let unsettled_gap = widest_gap(&cluster);
            settle(&cluster, usage(&cluster.nodes())).await;
            let gap = widest_gap(&cluster);
            println!("half full: a gap of {unsettled_gap:.3} as the writes end, and of {gap:.3} at rest");
            let (mean_with_many, most_with_many) = idle_traffic(&cluster, many).await;

            let before = usage(&cluster.nodes());
            let newcomer = cluster.add_node(NodeSpec { disk_bytes: vec![15 << 20, 10 << 20], ..spec(nodes) }).await;
            let moved = settle(&cluster, before).await;
            let capacity: f64 = usage(std::slice::from_ref(&newcomer)).iter().map(|(_, capacity)| capacity).sum();
            let (shares, gap_after_join) = (moved / (capacity * mean_fill(&cluster)), widest_gap(&cluster));
            println!("a join moved {shares:.3} of the newcomer's share, and left a gap of {gap_after_join:.3}");
            check_stock(&newcomer).await;

            assert!(many > 5 * few && mean_with_many < 1.1 * mean_with_few && most_with_many < 1.1 * most_with_few);
            assert!(gap < MAX_GAP && gap_after_join < MAX_GAP);
            assert!((0.9..1.2).contains(&shares));
        });
    }
}
