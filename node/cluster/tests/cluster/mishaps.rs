//! One thing goes wrong in the middle of something ordinary, and must not cost any protection.

use crate::stock::{SECOND, check_stock, put, status, stocked, stocked_nodes, target};
use ballast_catalog::{
    Change, IlmChange, IlmFilter, IlmPolicy, IlmRule, Ingest, LocalPlacement, Period, Protection, ReferenceTime,
    StoragePool,
};
use ballast_cluster::{Health, testing::NodeSpec};
use ballast_io::{sim, sleep, wall_clock};
use ballast_types::DiskId;
use std::sync::Arc;

#[test]
fn a_rule_with_two_placements_gives_up_no_copy_while_one_cannot_be_made() {
    sim::run(0, async {
        let cluster = stocked(Protection::Copies(2), ["a", "b", "c", "d"].map(NodeSpec::in_site)).await;
        let first = cluster.node(0);
        cluster.node(3).machine.kill();
        sleep(8 * SECOND).await;
        let copy_in = |site: &str| LocalPlacement {
            protection: Protection::Copies(1),
            pool: StoragePool { sites: vec![site.into()], grades: Vec::new() },
        };
        let periods = vec![Period { from_day: 0, layout: vec![copy_in("a"), copy_in("d")], cloud_pool: None }];
        let (filter, reference, ingest) = (IlmFilter::default(), ReferenceTime::Ingest, Ingest::Balanced);
        let rules = vec![IlmRule { name: "two sites".into(), filter, reference, ingest, periods, delete_on_day: None }];
        let activate = Change::Ilm(IlmChange::Activate(Some(Arc::new(IlmPolicy { source: String::new(), rules }))));
        let write_under_it = async |core: std::rc::Rc<ballast_cluster::Core>| {
            core.catalog.change(activate).await.unwrap();
            put(&core, 1).await.unwrap();
        };
        first.run(write_under_it).await;
        sleep(30 * SECOND).await;
        cluster.node(3).start().await.unwrap();
        first.disks.borrow()[0].set_faults(sim::DiskFaults::dead());
        check_stock(&cluster.node(1)).await;
    });
}

#[test]
fn a_leader_whose_clock_is_behind_does_not_age_a_new_object() {
    sim::run(0, async {
        let cluster = stocked_nodes(3).await;
        for healthy in cluster.nodes() {
            let others = || cluster.nodes().into_iter().filter(|other| other.machine != healthy.machine);
            others().for_each(|other| other.machine.jump_wall_clock(-100 * 86_400_000));
            let write_and_ask_its_age = async |core: std::rc::Rc<ballast_cluster::Core>| {
                put(&core, 1).await.unwrap();
                wall_clock().since(core.grid.object(&target(&core, 1), None).await.unwrap().version.summary.modified)
            };
            assert!(healthy.run(write_and_ask_its_age).await < SECOND);
            others().for_each(|other| other.machine.jump_wall_clock(100 * 86_400_000));
        }
    });
}

#[test]
fn a_replacement_that_cannot_be_formatted_leaves_the_old_disk_in_service() {
    sim::run(0, async {
        let spec = NodeSpec { disk_bytes: vec![4 << 20; 2], ..NodeSpec::default() };
        let node = stocked(Protection::Auto, [spec]).await.node(0);
        let dud = node.machine.add_disk(4 << 20);
        dud.set_faults(sim::DiskFaults { write_error_rate: 1.0, ..sim::DiskFaults::default() });
        assert!(node.run(async move |core| core.add_disk(dud.into(), Some(DiskId(1))).await).await.is_err());
        sleep(30 * SECOND).await;
        let status = status(&node).await;
        assert_eq!((status.health, status.disks.len()), (Health::Ok, 2));
    });
}
