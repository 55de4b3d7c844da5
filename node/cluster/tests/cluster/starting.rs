//! First starts that are cut short, and restarts with something lost.

use crate::stock::{SECOND, check_stock, node_ids, put, status, stocked, stocked_nodes};
use ballast_catalog::{Credentials, JoinPurpose, Protection, Settings};
use ballast_cluster::{
    Condition, Founding, Health, StartError,
    testing::{NodeSpec, SimNode},
};
use ballast_io::{now, random_below, sim, sleep, timeout};
use std::{rc::Rc, time::Duration};

fn with_disks(count: usize) -> NodeSpec {
    NodeSpec { disk_bytes: vec![4 << 20; count], cores: 2, ..NodeSpec::default() }
}

/// Cuts the power at random moments of a first start, each later than the last, until one start gets through.
async fn start_through_power_cuts(node: &Rc<SimNode>) {
    for attempt in 1.. {
        let start = async {
            node.start().await.unwrap();
            node.wait_ready().await;
        };
        if timeout(Duration::from_micros(random_below(2_000 * attempt * attempt)), start).await.is_ok() {
            return assert!(attempt > 1);
        }
        node.machine.lose_power();
    }
}

async fn healthy_status(node: &SimNode) -> ballast_cluster::Status {
    for _ in 0..300 {
        match status(node).await {
            status if status.health == Health::Ok => return status,
            _ => sleep(SECOND).await,
        }
    }
    panic!("not healthy: {:#?}", status(node).await);
}

#[test]
fn founding_survives_power_cuts() {
    for seed in sim::seeds(12) {
        sim::run(seed, async {
            let (node, root) = (SimNode::new(with_disks(2)), Credentials::random());
            node.founding.replace(Some(Founding { settings: Settings::default(), root: root.clone() }));
            start_through_power_cuts(&node).await;
            let status = healthy_status(&node).await;
            assert_eq!((status.nodes.len(), status.disks.len()), (1, 2));
            let snapshot = node.core().unwrap().catalog.last_known();
            assert_eq!(snapshot.tenants().count(), 1);
            let secret = snapshot.access_key(&root.access_key).unwrap().secret(snapshot.keyring().unwrap()).unwrap();
            assert_eq!(*secret, root.secret_key.as_bytes());
        });
    }
}

#[test]
fn joining_survives_power_cuts_and_makes_one_member() {
    for seed in sim::seeds(6) {
        sim::run(seed, async {
            let (cluster, node) = (stocked_nodes(1).await, SimNode::new(with_disks(2)));
            let first = cluster.node(0);
            let token = first.run(async |core| core.make_join_token(3600 * SECOND, JoinPurpose::OneNode).await);
            node.token.replace(Some(token.await.unwrap()));
            start_through_power_cuts(&node).await;
            assert_eq!(healthy_status(&node).await.disks.len(), 3);
            assert_eq!(node_ids(&node).await, [1, 2]);
            check_stock(&node).await;
        });
    }
}

#[test]
fn a_node_starts_with_one_disk_dead_and_one_overwritten_and_writes_to_neither() {
    sim::run(1, async {
        let node = stocked(Protection::Stripe { data: 4, parity: 2 }, [with_disks(6)]).await.node(0);
        node.machine.kill();
        let (dead, overwritten) = (node.disks.borrow()[1], node.disks.borrow()[4]);
        dead.set_faults(sim::DiskFaults::dead());
        overwritten.overwrite(0, &vec![0x5a; 4 << 20]);
        node.disks.borrow_mut().reverse();
        node.start().await.unwrap();
        check_stock(&node).await;
        let status = status(&node).await;
        let missing = status.disks.iter().filter(|disk| disk.state == Condition::Missing).count();
        let named = |disk: sim::Disk| status.warnings.iter().filter(|it| it.contains(&disk.to_string())).count();
        assert_eq!(
            (status.health, missing, named(dead), named(overwritten)),
            (Health::Degraded, 2, 1, 1),
            "{status:#?}"
        );
        assert!(overwritten.contents().iter().all(|byte| *byte == 0x5a));
    });
}

#[test]
fn a_copy_of_a_disk_or_lost_metadata_stops_the_start() {
    sim::run(1, async {
        let node = stocked_nodes(1).await.node(0);
        node.machine.kill();
        let original = node.disks.borrow()[0];
        let copy = node.machine.add_disk(original.size_bytes());
        copy.overwrite(0, &original.contents());
        node.disks.borrow_mut().push(copy);
        assert!(matches!(node.start().await, Err(StartError::TwinDisks { .. })));

        node.disks.borrow_mut().pop();
        let before = original.contents();
        node.lose_metadata();
        assert!(matches!(node.start().await, Err(StartError::MetadataLost(_))));
        node.lose_data_dir();
        assert!(matches!(node.start().await, Err(StartError::Disk(_))));
        assert!(original.contents() == before);
    });
}

#[test]
fn writes_resume_within_five_seconds_of_any_nodes_death() {
    for seed in sim::seeds(4) {
        sim::run(seed, async move {
            let cluster = stocked_nodes(3).await;
            for index in 0..3 {
                let (victim, survivor) = (cluster.node(index), cluster.node((index + 1) % 3));
                // Long enough for idle ranges to go quiet.
                sleep(20 * SECOND).await;
                // A machine that loses power closes no connection.
                if seed % 2 == 0 {
                    sim::partition(&[victim.machine], &[survivor.machine, cluster.node((index + 2) % 3).machine]);
                }
                victim.machine.lose_power();
                let write = async |core: Rc<ballast_cluster::Core>| {
                    let died = now();
                    while core.catalog.current().await.is_err() || put(&core, 8).await.is_err() {
                        assert!(died.elapsed() < 60 * SECOND);
                        sleep(SECOND / 10).await;
                    }
                    died.elapsed()
                };
                let outage = survivor.run(write).await;
                assert!(outage < 5 * SECOND, "writes resumed {outage:?} after node {index} died");
                sim::heal_all();
                victim.start().await.unwrap();
                cluster.wait_healthy().await;
            }
        });
    }
}
