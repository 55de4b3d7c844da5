//! Going on after the loss of a majority.

use crate::stock::{SECOND, assert_refused, check_stock, node_ids, put, status, stocked, stocked_nodes};
use ballast_catalog::{JoinPurpose, Protection};
use ballast_cluster::{Core, DataLoss, Health, testing::NodeSpec};
use ballast_io::{sim, sleep};
use ballast_types::{DiskId, NodeId};
use std::rc::Rc;

#[test]
fn two_sites_go_on_without_the_one_that_voted_and_it_stays_out() {
    for seed in sim::seeds(2) {
        sim::run(seed, async {
            let cluster = stocked(Protection::Auto, ["north", "south", "north", "south"].map(NodeSpec::in_site)).await;
            let south = cluster.node(1);
            let plan = async || south.run(async |core| core.plan_recovery(&[], &["north".into()]).await).await;
            assert_refused(plan().await, "is up");
            [0, 2].into_iter().for_each(|index| cluster.node(index).machine.lose_power());
            sleep(20 * SECOND).await;
            assert_eq!(status(&south).await.health, Health::Unavailable);

            let plan = plan().await.unwrap();
            assert_eq!(plan.lost_nodes, [NodeId(1), NodeId(3)]);
            assert!(plan.lost_keys.is_empty() && plan.ranges.iter().any(|range| range.may_lose_writes), "{plan:#?}");
            assert_eq!(status(&south).await.health, Health::Unavailable, "a plan changes nothing");
            south.run(async move |core| core.recover(&plan.lost_nodes).await).await.unwrap();
            check_stock(&south).await;
            south.run(async |core| put(&core, 9).await).await.unwrap();

            // They have their old majority, and must not keep it.
            for index in [0, 2] {
                cluster.node(index).start().await.unwrap();
            }
            for index in [0, 2] {
                cluster.node(index).run(async |core| core.node.removed().await).await;
            }
            cluster.wait_healthy().await;
            assert_eq!(node_ids(&south).await, [2, 4]);
            check_stock(&cluster.node(3)).await;
        });
    }
}

#[test]
fn one_survivor_of_three_gets_its_stripes_back_with_a_lost_nodes_disks() {
    sim::run(1, async {
        let cluster = stocked_nodes(3).await;
        let (survivor, returning) = (cluster.node(2), cluster.node(1));
        cluster.node(0).machine.lose_power();
        returning.lose_data_dir();
        // Nor does it help that the survivor itself has restarted since.
        survivor.start().await.unwrap();
        sleep(20 * SECOND).await;
        survivor.run(async |core| core.recover(&[NodeId(1), NodeId(2)]).await).await.unwrap();
        sleep(60 * SECOND).await;
        assert_eq!(status(&survivor).await.disks.len(), 3, "disks that hold the only shards are waited for");
        assert_refused(survivor.run(async |core| core.resume_node(NodeId(2)).await).await, "node rebuild 2");

        let token = async |core: Rc<Core>| core.make_join_token(60 * SECOND, JoinPurpose::Rebuild(NodeId(2))).await;
        returning.token.replace(Some(survivor.run(token).await.unwrap()));
        returning.start().await.unwrap();
        survivor.run(async |core| core.resume_disk(DiskId(2)).await).await.unwrap();
        cluster.wait_healthy().await;
        assert_eq!(node_ids(&survivor).await, [3, 4]);
        check_stock(&returning).await;
    });
}

#[test]
fn the_voting_site_needs_no_recovery_to_restart_a_node_and_remove_the_other_site() {
    sim::run(1, async {
        let cluster = stocked(Protection::Auto, ["north", "south", "north"].map(NodeSpec::in_site)).await;
        cluster.node(1).machine.lose_power();
        sleep(8 * SECOND).await;
        let (north, restarted) = (cluster.node(0), cluster.node(2));
        restarted.port.set(7000);
        restarted.start().await.unwrap();
        restarted.wait_ready().await;
        north.run(async |core| core.remove_node(NodeId(2), DataLoss::Refuse).await).await.unwrap();
        cluster.wait_healthy().await;
        check_stock(&restarted).await;
    });
}
