//! Replicas following the topology, splits, quiet, and recovery.

use crate::{
    cluster::{Cluster, SECOND, options},
    registers,
};
use ballast_io::{now, random_below, sim, sleep};
use ballast_meta::{MemberState, MetaError, Options, RangeInfo, ReadLevel, RecoveryError, Role, WriteLevel};
use ballast_types::NodeId;

fn voters(range: &RangeInfo) -> Vec<u32> {
    assert!(range.replicas.iter().all(|(_, role)| *role == Role::Voter), "{range:?}");
    let mut nodes: Vec<_> = range.replicas.iter().map(|(node, _)| node.0).collect();
    nodes.sort();
    nodes
}

#[test]
fn ranges_spread_over_six_nodes_and_drain_back_to_three() {
    sim::run(1, async {
        let cluster = Cluster::settled("aaaaaa").await;
        cluster.fill(6, 200, 1).await;
        let ranges = cluster.settle().await;
        assert!(ranges.len() > 12 && ranges.iter().all(|range| voters(range).len() == 3), "{ranges:?}");
        let mut leaders = 0;
        for node in cluster.nodes() {
            let replicas = cluster.status(node).await.replicas;
            assert!((ranges.len() / 6..=ranges.len() * 5 / 6).contains(&replicas.len()));
            leaders += usize::from(replicas.iter().any(|replica| replica.leader == Some(node)));
        }
        assert!(leaders >= 5);
        cluster.change_topology(|topology| topology.voters = 5);
        assert!(cluster.settle().await.iter().all(|range| voters(range).len() == 5));
        (1..=3).for_each(|node| cluster.set_state(NodeId(node), MemberState::Draining));
        assert!(cluster.settle().await.iter().all(|range| voters(range) == [4, 5, 6]));
        for node in (1..=3).map(NodeId) {
            assert_eq!(cluster.storage(node).stored_keys(), 0);
            cluster.kill(node);
        }
        cluster.assert_filled(4, 200, 1).await;
    });
}

#[test]
fn a_down_node_keeps_its_replicas_and_a_gone_one_drops_them_if_it_returns() {
    sim::run(2, async {
        let cluster = Cluster::settled("aaaa").await;
        cluster.fill(1, 40, 1).await;
        let before = cluster.settle().await;
        cluster.kill(NodeId(2));
        cluster.set_state(NodeId(2), MemberState::Down);
        sleep(3 * SECOND).await;
        assert_eq!(cluster.settle().await, before);
        let shared = before.iter().filter(|range| voters(range).contains(&2) && voters(range).contains(&3)).count();
        assert!(shared > 0);
        assert_eq!(cluster.on(1, async |meta| meta.removal_check(NodeId(3)).await).await.unwrap().len(), shared);
        assert_eq!(cluster.on(1, async |meta| meta.removal_check(NodeId(2)).await).await, Ok(Vec::new()));
        cluster.set_state(NodeId(2), MemberState::Gone);
        assert!(cluster.settle().await.iter().all(|range| voters(range) == [1, 3, 4]));
        cluster.start(NodeId(2), 1).await.unwrap();
        cluster.settle().await;
        assert_eq!(cluster.storage(NodeId(2)).stored_keys(), 0);
    });
}

#[test]
fn idle_traffic_does_not_grow_with_the_number_of_ranges() {
    sim::run(3, async {
        let cluster = Cluster::settled("aaa").await;
        let idle_bytes = async || {
            let sent = || cluster.nodes().into_iter().map(|node| sim::bytes_sent(cluster.machine(node))).sum::<u64>();
            let before = sent();
            sleep(10 * SECOND).await;
            sent() - before
        };
        let with_two = idle_bytes().await;
        cluster.fill(1, 150, 1).await;
        assert!(cluster.settle().await.len() > 10);
        assert!(idle_bytes().await <= with_two * 11 / 10);
    });
}

#[test]
fn a_busy_range_splits_between_cores_unless_its_keys_come_in_order() {
    for (is_in_order, expected_cores) in [(false, 2), (true, 1)] {
        sim::run(4, async move {
            let cluster =
                Cluster::growing("a", Options { split_requests_per_second: 20, split_bytes: u64::MAX, ..options() })
                    .await;
            cluster.kill(NodeId(1));
            cluster.start(NodeId(1), 3).await.unwrap();
            let began = now();
            for count in (1..).take_while(|_| began.elapsed() < 5 * SECOND) {
                let register = if is_in_order { count } else { 1 + random_below(1000) as u32 };
                cluster.get(1, register, ReadLevel::Linearizable).await.unwrap();
                sleep(SECOND / 100).await;
            }
            let replicas = cluster.status(NodeId(1)).await.replicas;
            let cores: std::collections::BTreeSet<_> = replicas[1..].iter().map(|replica| replica.core).collect();
            assert_eq!((replicas.len() - 1, cores.len()), (expected_cores, expected_cores));
        });
    }
}

#[test]
fn recovery_from_the_second_site_keeps_each_write_that_two_sites_held() {
    for seed in sim::seeds(4) {
        sim::run(seed, async {
            let cluster = Cluster::settled("aabb").await;
            for register in 0..60 {
                cluster.swap(1, register, u64::from(register) + 1, WriteLevel::TwoSites).await.unwrap();
            }
            let recover = || cluster.on(3, async |meta| meta.recover(&[NodeId(1), NodeId(2)]).await);
            assert!(matches!(recover().await, Err(RecoveryError::StillUp(NodeId(1)))));
            (1..=2).for_each(|node| cluster.lose_power(NodeId(node)));
            sleep(4 * SECOND).await;
            let partial = cluster.on(3, async |meta| meta.recover(&[NodeId(1)]).await).await;
            assert!(matches!(partial, Err(RecoveryError::Silent { node: NodeId(2), .. })));
            let plan = cluster.on(4, async |meta| meta.plan_recovery(&[NodeId(1), NodeId(2)]).await).await.unwrap();
            assert!(plan.ranges.len() > 2 && plan.ranges.iter().all(|range| range.may_lose_writes));
            assert_eq!(cluster.get(3, 5, ReadLevel::Linearizable).await, Err(MetaError::Unavailable));

            assert_eq!(recover().await.unwrap().lost_rows, []);
            (1..=2).for_each(|node| cluster.set_state(NodeId(node), MemberState::Gone));
            assert!(cluster.settle().await.iter().all(|range| voters(range) == [3, 4]));
            cluster.assert_filled(4, 60, 1).await;
            assert!(recover().await.unwrap().ranges.is_empty());
        });
    }
}

#[test]
fn recovery_says_when_nothing_can_have_been_lost_and_which_rows_have_no_replica() {
    sim::run(5, async {
        let cluster = Cluster::settled("aa").await;
        cluster.fill(1, 5, 1).await;
        cluster.lose_power(NodeId(1));
        sleep(3 * SECOND).await;
        let done = cluster.on(2, async |meta| meta.recover(&[NodeId(1)]).await).await.unwrap();
        assert_eq!(done.ranges.iter().map(|range| range.may_lose_writes).collect::<Vec<_>>(), [false, false]);
        cluster.assert_filled(2, 5, 1).await;

        let cluster = Cluster::settled("aaaa").await;
        let ranges = cluster.settle().await;
        let lost: Vec<_> = voters(&ranges[1]).into_iter().map(NodeId).collect();
        lost.iter().for_each(|node| cluster.kill(*node));
        sleep(3 * SECOND).await;
        let plan = cluster.on(cluster.running()[0].0, async move |meta| meta.plan_recovery(&lost).await).await.unwrap();
        assert!(plan.lost_rows.iter().any(|rows| rows.contains(&registers::row(1))));
    });
}
