//! Once a change has returned, no node acts on the old value.

use crate::world::{TestNode, World, secs};
use ballast_catalog::{CUT_OFF_SERVICE, Catalog, Change, LEASE, NewBucket, Snapshot};
use ballast_io::{now, random_below, sim, sleep, spawn};
use std::{cell::Cell, rc::Rc, time::Duration};

/// The buckets' names serve as a counter, which a change that lands late cannot turn back.
fn count_to(world: &World, count: u64) -> Change {
    Change::CreateBucket(NewBucket::private(count.to_string(), world.tenant))
}

fn count_in(snapshot: &Snapshot) -> u64 {
    snapshot.buckets().map(|bucket| bucket.name.parse().unwrap()).max().unwrap_or(0)
}

async fn pause(most_millis: u64) {
    sleep(Duration::from_millis(random_below(most_millis))).await;
}

fn any(world: &World) -> &TestNode {
    &world.nodes[random_below(world.nodes.len() as u64) as usize]
}

async fn disturb(world: Rc<World>) {
    loop {
        let (node, other) = (any(&world), any(&world));
        // Within the fifth by which a lease allows two clocks to differ.
        node.machine.set_clock_rate(0.92 + random_below(17) as f64 / 100.0);
        match random_below(4) {
            0 => sim::partition(&[node.machine], &world.machines_but(node)),
            1 if node.id != other.id => sim::cut(node.machine, other.machine),
            2 => node.machine.jump_wall_clock(random_below(7_200_000) as i64 - 3_600_000),
            _ => sim::reset_connections(node.machine),
        }
        pause(12_000).await;
        sim::heal_all();
        pause(4000).await;
    }
}

#[test]
fn no_leased_copy_misses_a_change_that_has_returned() {
    let (changes, checks) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    for seed in sim::seeds(8) {
        let (changes, checks) = (changes.clone(), checks.clone());
        sim::run(seed, async move {
            let world = Rc::new(World::new(if seed % 2 == 0 { 3 } else { 4 }).await);
            let returned = Rc::new(Cell::new(0));
            for node in world.nodes.clone() {
                let (returned, checks) = (returned.clone(), checks.clone());
                let watch = async move |catalog: Rc<Catalog>| {
                    loop {
                        let floor = returned.get();
                        if let Ok(snapshot) = catalog.current().await {
                            assert!(count_in(&snapshot) >= floor, "a node acted on {}", count_in(&snapshot));
                            checks.set(checks.get() + 1);
                        }
                        pause(100).await;
                    }
                };
                spawn(async move { node.run(watch).await }).detach();
            }
            let _disturbing = spawn(disturb(world.clone()));
            let (began, mut count) = (now(), 0);
            while began.elapsed() < secs(90) {
                count += 1;
                if any(&world).change(count_to(&world, count)).await.is_ok() {
                    returned.set(count);
                    changes.set(changes.get() + 1);
                }
                pause(1500).await;
            }
        });
    }
    assert!(changes.get() > 20 && checks.get() > 1000, "{} changes, {} checks", changes.get(), checks.get());
}

#[test]
fn only_the_first_changes_wait_for_a_dead_node_and_it_catches_up_before_it_serves() {
    sim::run(1, async {
        let world = World::new(3).await;
        let time_change = async |count| {
            let began = now();
            world.nodes[0].change(count_to(&world, count)).await.unwrap();
            began.elapsed()
        };
        assert!(time_change(1).await < secs(1));
        world.nodes[2].machine.kill();
        sleep(secs(10)).await;
        assert!(time_change(2).await > LEASE);
        sleep(secs(3)).await;
        assert!(time_change(3).await < secs(1));

        world.nodes[2].start().await;
        world.nodes[2].wait_for_lease().await;
        time_change(4).await;
        assert_eq!(world.nodes[2].run(async |catalog| count_in(&catalog.last_known())).await, 4);
    });
}

#[test]
fn a_node_that_is_cut_off_serves_its_last_copy_for_a_bounded_time() {
    sim::run(2, async {
        let world = World::new(3).await;
        let lone = &world.nodes[2];
        let serving =
            || lone.run(async |catalog| catalog.serving().await.map(|it| (it.leased, count_in(&it.snapshot))));
        sim::partition(&[lone.machine], &world.machines_but(lone));
        let cut = now();
        sleep(secs(10)).await;
        world.nodes[0].change(count_to(&world, 1)).await.unwrap();
        assert!(lone.run(async |catalog| catalog.current().await).await.is_err());

        sleep(CUT_OFF_SERVICE - cut.elapsed() - secs(3)).await;
        assert_eq!(serving().await, Ok((false, 0)));
        sleep(secs(3)).await;
        assert!(serving().await.is_err());
        sim::heal_all();
        lone.wait_for_lease().await;
        assert_eq!(serving().await, Ok((true, 1)));
    });
}
