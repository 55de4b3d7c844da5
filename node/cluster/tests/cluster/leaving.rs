//! Drains and removals, and what is refused.

use crate::stock::{SECOND, assert_refused, check_stock, node_ids, status, stocked, stocked_nodes};
use ballast_catalog::Protection;
use ballast_cluster::{DataLoss, StartError, testing::NodeSpec};
use ballast_io::{sim, sleep};
use ballast_types::{DiskId, NodeId};

#[test]
fn a_cluster_drains_to_one_node_that_was_not_its_founder() {
    for seed in sim::seeds(2) {
        sim::run(seed, async {
            let cluster = stocked_nodes(3).await;
            let last = cluster.node(2);
            for id in [1, 2] {
                last.run(async move |core| core.drain_node(NodeId(id)).await).await.unwrap();
                cluster.wait_healthy().await;
                sleep(2 * SECOND).await;
                assert!(matches!(cluster.node(id as usize - 1).start().await, Err(StartError::Removed(_))));
            }
            assert_eq!(node_ids(&last).await, [3]);
            assert_refused(last.run(async |core| core.drain_node(NodeId(3)).await).await, "add a node");
            check_stock(&last).await;
        });
    }
}

#[test]
fn a_drain_that_is_called_off_removes_nothing() {
    sim::run(1, async {
        let cluster = stocked_nodes(4).await;
        let change_of_mind = async |core: std::rc::Rc<ballast_cluster::Core>| {
            core.drain_node(NodeId(2)).await.unwrap();
            core.resume_node(NodeId(2)).await.unwrap();
        };
        cluster.node(0).run(change_of_mind).await;
        sleep(30 * SECOND).await;
        cluster.wait_healthy().await;
        let status = status(&cluster.node(0)).await;
        assert_eq!((status.nodes.len(), status.disks.len()), (4, 4));
    });
}

#[test]
fn a_drain_is_refused_if_it_would_leave_no_majority_or_too_few_disks() {
    sim::run(1, async {
        let cluster = stocked(Protection::Stripe { data: 2, parity: 1 }, vec![NodeSpec::default(); 3]).await;
        let first = cluster.node(0);
        assert_refused(first.run(async |core| core.drain_disk(DiskId(2)).await).await, "ec:2+1 needs 3");
        assert_refused(first.run(async |core| core.drain_node(NodeId(2)).await).await, "ec:2+1 needs 3");
        cluster.node(2).machine.kill();
        sleep(8 * SECOND).await;
        assert_refused(first.run(async |core| core.drain_node(NodeId(2)).await).await, "no majority");
    });
}

#[test]
fn removing_the_only_copy_is_refused_until_the_loss_is_accepted() {
    sim::run(1, async {
        let spec = NodeSpec { disk_bytes: vec![4 << 20; 2], ..NodeSpec::default() };
        let node = stocked(Protection::Copies(1), [spec]).await.node(0);
        let remove = async |loss| node.run(async move |core| core.remove_disk(DiskId(1), loss).await).await;
        assert_refused(remove(DataLoss::Accept).await, "in use");

        let disks = node.disks.take();
        let first = status(&node).await.disks[0].path.clone().unwrap();
        node.disks.replace(disks.iter().copied().filter(|disk| disk.to_string() != first).collect());
        node.start().await.unwrap();
        node.wait_ready().await;
        assert_refused(remove(DataLoss::Refuse).await, "stock/key-");
        // Nor does a drain give it up, however long the disk stays away.
        node.run(async |core| core.drain_disk(DiskId(1)).await).await.unwrap();
        sleep(120 * SECOND).await;
        assert_eq!(status(&node).await.disks.len(), 2);
        remove(DataLoss::Accept).await.unwrap();
        assert_eq!(status(&node).await.disks.len(), 1);
    });
}

#[test]
fn a_dead_node_is_removed_and_the_cluster_then_survives_another() {
    sim::run(1, async {
        let cluster = stocked_nodes(4).await;
        cluster.node(0).machine.lose_power();
        sleep(8 * SECOND).await;
        cluster.node(1).run(async |core| core.remove_node(NodeId(1), DataLoss::Refuse).await).await.unwrap();
        cluster.wait_healthy().await;

        cluster.node(0).start().await.unwrap();
        cluster.node(0).run(async |core| core.node.removed().await).await;
        cluster.node(2).machine.lose_power();
        check_stock(&cluster.node(3)).await;
    });
}
