//! What each ingest behaviour does with all nodes up, and with one down.

use crate::rig::{Rig, SECOND, put, random_body, rule, within};
use ballast_catalog::{IlmRule, Ingest};
use ballast_grid::{Attributes, GridError};
use ballast_io::{sim, sleep};

/// The shards of a 2+1 object on each of three nodes, most first, once its PUT has returned. `None` if that failed.
async fn shards_at_ingest(ingest: Ingest, reduced_redundancy: bool, is_one_down: bool) -> Option<Vec<u64>> {
    let (rig, body) = (Rig::start(3).await, random_body(10_000));
    rig.activate([IlmRule { ingest, ..rule(Some("ec:2+1"), None) }]).await;
    if is_one_down {
        rig.cluster.node(2).machine.lose_power();
        sleep(10 * SECOND).await;
    }
    let (sent, attributes) = (body.clone(), Attributes { reduced_redundancy, ..Attributes::default() });
    let outcome = rig.run(async |core| put(&core, sent, attributes).await).await;
    let at_ingest = shards_by_node(&rig);
    assert!(matches!(outcome, Ok(()) | Err(GridError::TooFewDisks { .. })), "{outcome:?}");
    let stored = outcome.is_ok().then_some(body);
    assert!(rig.get().await.unwrap() == stored);

    rig.restart().await;
    let wanted = [u64::from(stored.is_some()); 3];
    assert!(within(120 * SECOND, async || shards_by_node(&rig) == wanted).await, "{:?}", shards_by_node(&rig));
    assert!(rig.get().await.unwrap() == stored);
    stored.map(|_| at_ingest)
}

fn shards_by_node(rig: &Rig) -> Vec<u64> {
    let cores = rig.cluster.nodes().into_iter().filter_map(|node| node.core());
    let mut shards: Vec<_> = cores.map(|core| core.grid.local_disks()[0].1.usage().shards).collect();
    shards.sort_by(|one, other| other.cmp(one));
    shards
}

fn check(ingest: Ingest, reduced_redundancy: bool, all_up: [u64; 3], one_down: Option<[u64; 2]>) {
    assert_eq!(sim::run(0, shards_at_ingest(ingest, reduced_redundancy, false)), Some(all_up.into()));
    assert_eq!(sim::run(0, shards_at_ingest(ingest, reduced_redundancy, true)), one_down.map(Vec::from));
}

#[test]
fn strict_makes_every_placement_or_fails() {
    check(Ingest::Strict, false, [1, 1, 1], None);
}

#[test]
fn balanced_falls_back_to_copies_on_two_nodes() {
    check(Ingest::Balanced, false, [1, 1, 1], Some([1, 1]));
}

#[test]
fn dual_commit_always_starts_with_copies_on_two_nodes() {
    check(Ingest::DualCommit, false, [1, 1, 0], Some([1, 1]));
}

#[test]
fn reduced_redundancy_makes_one_interim_copy_and_the_same_final_placement() {
    check(Ingest::Balanced, true, [1, 1, 1], Some([1, 0]));
    check(Ingest::DualCommit, true, [1, 0, 0], Some([1, 0]));
}
