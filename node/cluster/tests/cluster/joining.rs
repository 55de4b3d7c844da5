//! Tokens, addresses, and coming back under a new identity.

use crate::stock::{SECOND, assert_refused, check_stock, node_ids, put, status, stocked_nodes};
use ballast_catalog::JoinPurpose;
use ballast_cluster::{
    Health, StartError, Token,
    testing::{NodeSpec, SimNode},
};
use ballast_io::{now, sim, sleep};
use ballast_types::NodeId;

async fn token(member: &SimNode, purpose: JoinPurpose) -> Token {
    member.run(async move |core| core.make_join_token(60 * SECOND, purpose).await).await.unwrap()
}

async fn join_with(token: &Token) -> Result<(), StartError> {
    let node = SimNode::new(NodeSpec::default());
    node.token.replace(Some(token.clone()));
    node.start().await
}

#[test]
fn a_token_admits_nodes_until_it_expires() {
    sim::run(1, async {
        let first = stocked_nodes(1).await.node(0);
        let token = token(&first, JoinPurpose::AnyNodes).await;
        let (one, other) = futures::future::join(join_with(&token), join_with(&token)).await;
        assert!(one.is_ok() && other.is_ok());
        sleep(61 * SECOND).await;
        assert!(matches!(join_with(&token).await, Err(StartError::JoinRefused(_))));
        assert_eq!(node_ids(&first).await, [1, 2, 3]);
    });
}

#[test]
fn of_nodes_that_race_for_a_single_use_token_one_gets_in() {
    sim::run(1, async {
        let first = stocked_nodes(1).await.node(0);
        let token = token(&first, JoinPurpose::OneNode).await;
        let outcomes = futures::future::join_all((0..4).map(|_| join_with(&token))).await;
        assert_eq!(outcomes.iter().flatten().count(), 1);
        assert_eq!(node_ids(&first).await, [1, 2]);
    });
}

#[test]
fn joining_a_healthy_cluster_waits_for_no_lease() {
    sim::run(1, async {
        let (cluster, began) = (stocked_nodes(2).await, now());
        cluster.add_node(NodeSpec::default()).await;
        assert!(began.elapsed() < 3 * SECOND, "{:?}", began.elapsed());
    });
}

#[test]
fn health_is_not_ok_until_every_range_has_the_newcomer() {
    for seed in sim::seeds(8) {
        sim::run(seed, async move {
            let cluster = stocked_nodes(2).await;
            // The join ends at another moment of the ranges' tick for each seed.
            sleep(SECOND / 80 * (seed % 8) as u32).await;
            let first = cluster.node(0);
            let watch = async {
                loop {
                    let status = status(&first).await;
                    if status.nodes.len() == 3 && status.health == Health::Ok {
                        return first.run(async |core| core.meta.ranges().await).await.unwrap();
                    }
                    sleep(SECOND / 200).await;
                }
            };
            // With no disk, it has nothing to format that would hide the moment.
            let newcomer = NodeSpec { disk_bytes: Vec::new(), ..NodeSpec::default() };
            let (ranges, _) = futures::future::join(watch, cluster.add_node(newcomer)).await;
            assert!(ranges.iter().all(|range| range.replicas.len() == 3), "{ranges:?}");
        });
    }
}

#[test]
fn no_write_fails_while_a_second_node_brings_its_disk() {
    sim::run(1, async {
        let cluster = stocked_nodes(1).await;
        let write = async |core: std::rc::Rc<ballast_cluster::Core>| {
            for _ in 0..60 {
                put(&core, 1).await.unwrap();
                sleep(SECOND / 20).await;
            }
        };
        futures::future::join(cluster.node(0).run(write), cluster.add_node(NodeSpec::default())).await;
    });
}

#[test]
fn a_token_outlives_the_node_that_made_it() {
    sim::run(1, async {
        let cluster = stocked_nodes(3).await;
        let token = token(&cluster.node(0), JoinPurpose::OneNode).await;
        cluster.node(0).machine.kill();
        join_with(&token).await.unwrap();
        assert_eq!(node_ids(&cluster.node(1)).await, [1, 2, 3, 4]);
    });
}

#[test]
fn all_nodes_but_one_move_while_the_cluster_is_stopped() {
    sim::run(1, async {
        let cluster = stocked_nodes(3).await;
        cluster.nodes().iter().for_each(|node| node.machine.kill());
        for (node, port) in cluster.nodes().iter().zip([7001, 7002, 9002]) {
            node.port.set(port);
            node.start().await.unwrap();
        }
        cluster.wait_healthy().await;
        let ports: Vec<_> = status(&cluster.node(2)).await.nodes.iter().map(|node| node.address.port()).collect();
        assert_eq!(ports, [7001, 7002, 9002]);
    });
}

#[test]
fn a_node_that_was_away_learns_of_members_that_joined_meanwhile() {
    sim::run(1, async {
        let cluster = stocked_nodes(3).await;
        cluster.node(0).machine.kill();
        sleep(8 * SECOND).await;
        for _ in 0..2 {
            cluster.add_node(NodeSpec::default()).await;
        }
        sleep(90 * SECOND).await;
        cluster.node(0).start().await.unwrap();
        cluster.wait_healthy().await;
        check_stock(&cluster.node(0)).await;
    });
}

#[test]
fn a_node_is_rebuilt_on_its_old_disks_only_while_it_is_down() {
    for seed in sim::seeds(2) {
        sim::run(seed, async {
            let (cluster, purpose) = (stocked_nodes(3).await, JoinPurpose::Rebuild(NodeId(1)));
            let (lost, other) = (cluster.node(0), cluster.node(1));
            assert_refused(other.run(async move |core| core.make_join_token(SECOND, purpose).await).await, "is up");
            lost.lose_data_dir();
            sleep(8 * SECOND).await;
            lost.token.replace(Some(token(&other, JoinPurpose::AnyNodes).await));
            assert!(matches!(lost.start().await, Err(StartError::JoinRefused(_))));
            lost.token.replace(Some(token(&other, purpose).await));
            lost.start().await.unwrap();
            cluster.wait_healthy().await;
            assert_eq!(node_ids(&other).await, [2, 3, 4]);
            cluster.node(2).machine.kill();
            check_stock(&lost).await;
        });
    }
}
