//! The lock clock and the age clock against true time, which the test's own machine keeps.

use crate::world::{TestNode, World, secs};
use ballast_catalog::{Change, IlmChange};
use ballast_io::{sim, sleep, wall_clock};
use std::ops::RangeInclusive;

const YEAR_MILLIS: i64 = 365 * 86_400_000;
const ON_TIME: RangeInclusive<i64> = -100..=100;

async fn with_locked_bucket(nodes: u32) -> World {
    let world = World::new(nodes).await;
    world.make_bucket("locked", true).await;
    sleep(secs(45)).await;
    world
}

async fn assert_ahead_by(node: &TestNode, millis: RangeInclusive<i64>) {
    node.wait_for_lease().await;
    let trusted = node.run(async |catalog| catalog.trusted_time()).await;
    let ahead = trusted.as_millis() as i64 - wall_clock().as_millis() as i64;
    assert!(millis.contains(&ahead), "node {} is {ahead} ms ahead, not {millis:?}", node.id);
}

#[test]
fn a_jump_while_running_or_between_processes_moves_nothing() {
    sim::run(0, async {
        let world = with_locked_bucket(1).await;
        let node = &world.nodes[0];
        assert_ahead_by(node, ON_TIME).await;
        node.machine.jump_wall_clock(YEAR_MILLIS);
        sleep(secs(100)).await;
        assert_ahead_by(node, ON_TIME).await;
        node.machine.kill();
        sleep(secs(86_400)).await;
        node.start().await;
        assert_ahead_by(node, -100..=200).await;
    });
}

#[test]
fn a_jump_back_delays_retentions_only_while_it_lasts() {
    sim::run(0, async {
        let world = with_locked_bucket(1).await;
        let node = &world.nodes[0];
        node.machine.jump_wall_clock(-YEAR_MILLIS);
        sleep(secs(100)).await;
        assert_ahead_by(node, i64::MIN..=-YEAR_MILLIS).await;
        node.machine.jump_wall_clock(YEAR_MILLIS);
        assert_ahead_by(node, ON_TIME).await;
    });
}

#[test]
fn rebooting_again_and_again_with_a_wrong_clock_gains_nothing() {
    sim::run(0, async {
        let world = with_locked_bucket(1).await;
        let node = &world.nodes[0];
        for _ in 0..10 {
            node.machine.lose_power();
            node.machine.jump_wall_clock(YEAR_MILLIS);
            sleep(secs(1)).await;
            node.start().await;
            sleep(secs(40)).await;
            assert_ahead_by(node, i64::MIN..=0).await;
        }
    });
}

#[test]
fn time_lost_to_a_power_cut_is_made_up_at_one_percent() {
    sim::run(0, async {
        let world = World::new(1).await;
        world.make_bucket("locked", true).await;
        let node = &world.nodes[0];
        node.machine.lose_power();
        sleep(secs(10)).await;
        node.start().await;
        assert_ahead_by(node, -12_000..=-10_000).await;
        sleep(secs(500)).await;
        assert_ahead_by(node, -7000..=-5000).await;
        sleep(secs(700)).await;
        assert_ahead_by(node, ON_TIME).await;
    });
}

#[test]
fn a_node_that_boots_with_a_wrong_clock_takes_the_time_from_its_cluster() {
    sim::run(0, async {
        let world = with_locked_bucket(3).await;
        let wrong = &world.nodes[1];
        wrong.machine.lose_power();
        wrong.machine.jump_wall_clock(YEAR_MILLIS);
        sleep(secs(60)).await;
        wrong.start().await;
        assert_ahead_by(wrong, -31_000..=100).await;
        sleep(secs(200)).await;
        assert_ahead_by(wrong, -1100..=100).await;
        for node in [&world.nodes[0], &world.nodes[2]] {
            assert_ahead_by(node, ON_TIME).await;
        }
    });
}

#[test]
fn a_jump_of_every_clock_at_once_moves_nothing() {
    sim::run(0, async {
        let world = with_locked_bucket(3).await;
        world.nodes.iter().for_each(|node| node.machine.jump_wall_clock(YEAR_MILLIS));
        sleep(secs(100)).await;
        for node in &world.nodes {
            assert_ahead_by(node, ON_TIME).await;
        }
    });
}

#[test]
fn a_clock_that_was_wrong_before_the_first_locked_bucket_is_forgotten() {
    sim::run(0, async {
        let world = World::new(1).await;
        let node = &world.nodes[0];
        node.machine.kill();
        node.machine.jump_wall_clock(YEAR_MILLIS);
        node.start().await;
        node.wait_for_lease().await;
        node.machine.jump_wall_clock(-YEAR_MILLIS);
        world.make_bucket("locked", true).await;
        node.machine.jump_wall_clock(YEAR_MILLIS);
        assert_ahead_by(node, ON_TIME).await;
    });
}

/// How many seconds the age clock is ahead.
async fn age_lead(node: &TestNode) -> i64 {
    node.wait_for_lease().await;
    node.run(async |catalog| catalog.age_time()).await.as_secs() as i64 - wall_clock().as_secs() as i64
}

#[test]
fn objects_do_not_age_by_a_clock_that_boots_a_year_ahead_and_stays_there() {
    sim::run(0, async {
        let world = World::new(1).await;
        world.make_bucket("plain", false).await;
        let node = &world.nodes[0];
        node.machine.lose_power();
        node.machine.jump_wall_clock(YEAR_MILLIS);
        node.start().await;
        assert!(age_lead(node).await <= 0);
        sleep(secs(1000)).await;
        assert!(age_lead(node).await <= 10, "it makes up a hundredth at most");
        assert!(node.run(async |catalog| catalog.age_clock_gap()).await > secs(364 * 86_400));
    });
}

#[test]
fn the_operator_brings_the_age_clock_up_after_an_outage_and_not_the_lock_clock() {
    sim::run(0, async {
        let world = with_locked_bucket(3).await;
        world.nodes.iter().for_each(|node| node.machine.lose_power());
        sleep(secs(30 * 86_400)).await;
        for node in &world.nodes {
            node.start().await;
        }
        assert!(age_lead(&world.nodes[1]).await <= -30 * 86_400);
        world.nodes[1].change(Change::Ilm(IlmChange::ConfirmClock)).await.unwrap();
        for node in &world.nodes {
            assert!((-2..=0).contains(&age_lead(node).await));
            assert_ahead_by(node, i64::MIN..=-29 * 86_400_000).await;
        }
    });
}

#[test]
fn the_operator_sets_back_an_age_clock_that_started_wrong() {
    sim::run(0, async {
        let world = World::new(3).await;
        world.nodes.iter().for_each(|node| node.machine.jump_wall_clock(YEAR_MILLIS));
        sleep(secs(5)).await;
        world.make_bucket("plain", false).await;
        world.nodes.iter().for_each(|node| node.machine.jump_wall_clock(-YEAR_MILLIS));
        sleep(secs(5)).await;
        let gap = async |node: &TestNode| node.run(async |catalog| catalog.age_clock_gap()).await;
        assert!(gap(&world.nodes[2]).await > secs(364 * 86_400));
        world.nodes[0].change(Change::Ilm(IlmChange::ConfirmClock)).await.unwrap();
        world.nodes[2].machine.lose_power();
        world.nodes[2].start().await;
        for node in &world.nodes {
            node.wait_for_lease().await;
            assert!(gap(node).await < secs(60));
        }
    });
}
