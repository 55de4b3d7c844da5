//! What a cluster costs while nobody uses it.

use crate::stock::{SECOND, put_tiny, status, stocked};
use ballast_catalog::Protection;
use ballast_cluster::testing::{NodeSpec, SimCluster};
use ballast_io::{sim, sleep};

/// The replicas in the cluster, and the bytes that its nodes send in half a minute.
async fn idle_cost(cluster: &SimCluster) -> (u64, u64) {
    cluster.wait_healthy().await;
    let replicas = status(&cluster.node(0)).await.nodes.iter().map(|node| node.replicas).sum();
    sleep(15 * SECOND).await;
    let sent = || cluster.nodes().iter().map(|node| sim::bytes_sent(node.machine)).sum::<u64>();
    let before = sent();
    sleep(30 * SECOND).await;
    (replicas, sent() - before)
}

#[test]
fn idle_traffic_does_not_grow_with_objects_or_ranges() {
    sim::run(1, async {
        let cluster = stocked(Protection::Auto, ["east", "north", "west"].map(NodeSpec::in_site)).await;
        let (few_replicas, few_bytes) = idle_cost(&cluster).await;
        cluster.node(0).run(async |core| put_tiny(&core, 100..500).await).await;
        let (many_replicas, many_bytes) = idle_cost(&cluster).await;
        println!("{few_replicas} replicas: {few_bytes} bytes; {many_replicas} replicas: {many_bytes} bytes");
        assert!(many_replicas >= 3 * few_replicas);
        assert!(many_bytes < few_bytes * 11 / 10);
    });
}
