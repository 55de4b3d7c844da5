//! Storage that is torn, rotten, blank or failing.

use crate::{
    cluster::{Cluster, SECOND, options},
    registers,
};
use ballast_io::{BLOCK_BYTES, sim, sleep};
use ballast_meta::{MetaError, OpenError, Options, ReadLevel, WriteLevel};
use ballast_types::NodeId;
use bytes::Bytes;

const ONE: NodeId = NodeId(1);

/// Few enough writes that the log has not wrapped, and ranges that do not split.
async fn lightly_used(sites: &str) -> Cluster {
    let cluster = Cluster::growing(sites, Options { log_bytes: 2 << 20, ..Options::default() }).await;
    cluster.settle().await;
    cluster.fill(1, 20, 1).await;
    sleep(SECOND).await;
    cluster
}

fn written_blocks(log: sim::Disk) -> u64 {
    log.contents().chunks(BLOCK_BYTES).take_while(|block| block[..8] != [0; 8]).count() as u64
}

#[test]
fn rot_in_any_frame_that_holds_a_write_is_refused_and_never_read_as_a_torn_tail() {
    sim::run(1, async {
        let cluster = lightly_used("a").await;
        cluster.lose_power(ONE);
        let log = cluster.storage(ONE).logs()[0];
        let (sound, blocks) = (log.contents(), written_blocks(log));
        assert!(blocks > 20);
        for block in 0..blocks - 1 {
            let offset = block as usize * BLOCK_BYTES + ballast_io::random_below(BLOCK_BYTES as u64) as usize;
            log.flip_bit(offset as u64);
            assert!(matches!(cluster.start(ONE, 1).await, Err(OpenError::LostState(_))), "block {block}");
            log.overwrite(offset as u64, &sound[offset..=offset]);
        }
        // The last frame only seals the others.
        log.flip_bit((blocks - 1) * BLOCK_BYTES as u64);
        cluster.start(ONE, 1).await.unwrap();
        cluster.assert_filled(1, 20, 1).await;
    });
}

#[test]
fn a_salvaged_lone_node_keeps_the_writes_before_the_damage() {
    sim::run(1, async {
        let cluster = lightly_used("a").await;
        let log = cluster.storage(ONE).logs()[0];
        let first_later_block = written_blocks(log);
        cluster.fill(1, 20, 100).await;
        cluster.lose_power(ONE);
        log.flip_bit(first_later_block * BLOCK_BYTES as u64);
        cluster.start_with(ONE, 1, false, Options { salvage: true, ..cluster.options.clone() }).await.unwrap();
        cluster.lose_power(ONE);
        cluster.start(ONE, 1).await.unwrap();
        cluster.assert_filled(1, 20, 1).await;
    });
}

#[test]
fn a_log_that_is_older_than_the_store_is_refused() {
    sim::run(1, async {
        let cluster = lightly_used("a").await;
        let log = cluster.storage(ONE).logs()[0];
        let old = log.contents();
        cluster.fill(1, 5, 100).await;
        cluster.on(1, async |meta| meta.hand_over().await).await;
        cluster.lose_power(ONE);
        log.overwrite(0, &old);
        assert!(matches!(cluster.start(ONE, 1).await, Err(OpenError::LostState(_))));
    });
}

#[test]
fn a_salvaged_node_is_rebuilt_from_its_peers() {
    for loses_store in [false, true] {
        sim::run(2, async move {
            let cluster = lightly_used("aaa").await;
            cluster.lose_power(ONE);
            if loses_store {
                cluster.storage(ONE).erase_store()
            } else {
                cluster.storage(ONE).logs()[0].flip_bit(5000)
            }
            assert!(matches!(cluster.start(ONE, 1).await, Err(OpenError::LostState(_))));
            cluster.start_with(ONE, 1, false, Options { salvage: true, ..cluster.options.clone() }).await.unwrap();
            sleep(3 * SECOND).await;
            cluster.settle().await;
            cluster.lose_power(NodeId(2));
            cluster.assert_filled(1, 20, 1).await;
            assert_eq!(cluster.get(1, 7, ReadLevel::Nearest).await, Ok(8));
        });
    }
}

#[test]
fn a_blank_node_does_not_vote_in_place_of_the_replica_that_it_lost() {
    sim::run(3, async {
        let cluster = lightly_used("aaa").await;
        cluster.kill(NodeId(3));
        cluster.get(1, 5, ReadLevel::Linearizable).await.unwrap();
        cluster.swap(1, 5, 99, WriteLevel::Majority).await.unwrap();
        // Only node 2 now has that write. Nodes 1 and 3 together must not serve without it.
        cluster.kill(NodeId(2));
        cluster.kill(ONE);
        cluster.storage(ONE).erase();
        cluster.start(ONE, 1).await.unwrap();
        cluster.start(NodeId(3), 1).await.unwrap();
        sleep(10 * SECOND).await;
        assert_eq!(cluster.get(3, 5, ReadLevel::Linearizable).await, Err(MetaError::Unavailable));
        cluster.start(NodeId(2), 1).await.unwrap();
        sleep(3 * SECOND).await;
        cluster.settle().await;
        assert_eq!(cluster.get(1, 5, ReadLevel::Nearest).await, Ok(99));
    });
}

#[test]
fn a_failed_log_write_stops_the_node_and_its_peers_carry_on() {
    sim::run(4, async {
        let cluster = lightly_used("aaa").await;
        let leader = cluster.leader_of(5).await;
        cluster.storage(leader).logs()[0].set_faults(sim::DiskFaults::dead());
        assert_eq!(cluster.swap(leader.0, 5, 6, WriteLevel::Majority).await, Err(MetaError::OutcomeUnknown));
        assert!(cluster.on(leader.0, async |meta| meta.failed().await).await.contains("cannot write the metadata log"));
        cluster.assert_filled(leader.0, 20, 1).await;
        cluster.fill(leader.0, 20, 50).await;
    });
}

#[test]
fn a_command_that_panics_stops_only_its_range_and_a_bad_query_stops_nothing() {
    sim::run(5, async {
        let cluster = lightly_used("a").await;
        let query =
            cluster.on(1, async |meta| meta.read(&registers::row(5), "bad".into(), ReadLevel::Linearizable).await);
        assert!(matches!(query.await, Err(MetaError::Query(_))));
        assert_eq!(cluster.get(1, 5, ReadLevel::Linearizable).await, Ok(6));
        let poison = cluster
            .on(1, async |meta| meta.write(&registers::row(5), registers::POISON.into(), WriteLevel::Majority).await);
        assert_eq!(poison.await, Err(MetaError::OutcomeUnknown));
        assert_eq!(cluster.get(1, 5, ReadLevel::Linearizable).await, Err(MetaError::Unavailable));
        assert_eq!(cluster.swap(1, 0, 2, WriteLevel::Majority).await, Ok(1));
        assert_eq!(cluster.status(ONE).await.replicas.iter().filter(|replica| replica.failure.is_some()).count(), 1);
    });
}

#[test]
fn a_flood_of_large_commands_waits_for_the_log_and_larger_ones_are_refused() {
    sim::run(6, async {
        let cluster = Cluster::growing("aaa", Options { split_bytes: u64::MAX, ..options() }).await;
        cluster.settle().await;
        let write = |register, bytes| {
            cluster.on(1, async move |meta| {
                meta.write(&registers::row(register), Bytes::from(vec![1; bytes]), WriteLevel::Majority).await
            })
        };
        let largest = cluster.options.log_bytes as usize / 16;
        assert_eq!(write(1, largest + 1).await, Err(MetaError::TooLarge));
        let outcomes = futures::future::join_all((0..40).map(|register| write(register, largest))).await;
        assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
        cluster.nodes().into_iter().for_each(|node| cluster.lose_power(node));
        for node in cluster.nodes() {
            cluster.start(node, 2).await.unwrap();
        }
        for register in 0..40 {
            assert_eq!(write(register, 1).await.map(|old| old.len()), Ok(largest));
        }
    });
}
