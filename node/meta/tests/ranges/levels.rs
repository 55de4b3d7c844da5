//! What each level of reading and writing promises, and how long a lost leader stops a range.

use crate::{
    cluster::{Cluster, SECOND},
    registers,
};
use ballast_io::{now, sim, sleep};
use ballast_meta::{
    HomeSpan, MemberState, MetaError,
    ReadLevel::{Linearizable, Nearest},
    Role, RowSpan,
    WriteLevel::{All, Majority, TwoSites},
};
use ballast_types::NodeId;

#[test]
fn a_write_at_all_is_on_every_replica_and_fails_with_one_down() {
    sim::run(1, async {
        let cluster = Cluster::settled("aaa").await;
        for number in 1..30 {
            cluster.swap(1, 5, number, All).await.unwrap();
            assert_eq!(cluster.get(1 + number as u32 % 3, 5, Nearest).await, Ok(number));
        }
        cluster.isolate(&[NodeId(3)]);
        assert!(cluster.swap(1, 6, 1, All).await.is_err());
        sleep(5 * SECOND).await;
        assert_eq!(cluster.swap(1, 5, 50, All).await, Err(MetaError::Unavailable));
        assert_eq!(cluster.swap(1, 5, 60, Majority).await, Ok(29));
    });
}

#[test]
fn without_a_majority_only_the_nearest_replica_answers() {
    sim::run(2, async {
        let cluster = Cluster::settled("aaa").await;
        cluster.swap(1, 5, 1, All).await.unwrap();
        let leader = cluster.leader_of(5).await;
        cluster.isolate(&[leader]);
        let other = leader.0 % 3 + 1;
        assert_eq!(cluster.get(other, 5, Linearizable).await, Ok(1));
        assert_eq!(cluster.swap(other, 5, 2, Majority).await, Ok(1));
        assert_eq!(cluster.get(leader.0, 5, Linearizable).await, Err(MetaError::Unavailable));
        assert_eq!(cluster.swap(leader.0, 5, 3, Majority).await, Err(MetaError::Unavailable));
        assert_eq!(cluster.get(leader.0, 5, Nearest).await, Ok(1));
        cluster.lose_power(leader);
        cluster.start(leader, 1).await.unwrap();
        assert_eq!(cluster.get(leader.0, 5, Nearest).await, Ok(1));
    });
}

#[test]
fn of_two_sites_one_has_every_majority_and_two_sites_needs_the_other() {
    sim::run(3, async {
        let cluster = Cluster::settled("aabb").await;
        cluster.fill(3, 40, 1).await;
        cluster.settle().await;
        cluster.kill(NodeId(3));
        sleep(3 * SECOND).await;
        for register in 0..40 {
            cluster.swap(1, register, 1, TwoSites).await.unwrap();
        }
        cluster.isolate(&[NodeId(3), NodeId(4)]);
        assert!(cluster.swap(1, 5, 1, TwoSites).await.is_err());
        sleep(5 * SECOND).await;
        assert_eq!(cluster.swap(1, 6, 2, TwoSites).await, Err(MetaError::Unavailable));
        cluster.fill(2, 40, 7).await;
        // Only the operator's removal of a site weakens the promise, however long it has been away.
        for (state, outcome) in [(MemberState::Dead, Err(MetaError::Unavailable)), (MemberState::Gone, Ok(13))] {
            (3..=4).for_each(|node| cluster.set_state(NodeId(node), state));
            sleep(5 * SECOND).await;
            assert_eq!(cluster.swap(1, 6, 2, TwoSites).await, outcome);
        }
    });
}

#[test]
fn three_sites_write_to_two_with_any_one_lost() {
    sim::run(4, async {
        let cluster = Cluster::settled("abcabc").await;
        cluster.fill(1, 40, 1).await;
        cluster.settle().await;
        for lost in 1..=3 {
            cluster.isolate(&[NodeId(lost), NodeId(lost + 3)]);
            sleep(5 * SECOND).await;
            for register in 0..40 {
                cluster.swap(lost % 3 + 1, register, 1, TwoSites).await.unwrap();
            }
            sim::heal_all();
            cluster.settle().await;
        }
    });
}

#[test]
fn rows_with_a_home_vote_there_and_carry_on_when_it_is_cut_off() {
    sim::run(5, async {
        let cluster = Cluster::settled("abccc").await;
        let span = RowSpan { start: registers::row(10), end: Some(registers::row(12)) };
        cluster.change_topology(|topology| topology.homes.push(HomeSpan { span: span.clone(), site: "c".into() }));
        let mut homed = cluster.settle().await.into_iter().find(|range| range.span == span).unwrap().replicas;
        homed.sort_by_key(|(node, _)| *node);
        let roles: Vec<_> = homed.into_iter().map(|(_, role)| role).collect();
        assert_eq!(roles, [Role::Follower, Role::Follower, Role::Voter, Role::Voter, Role::Voter]);
        cluster.swap(1, 11, 1, All).await.unwrap();
        cluster.isolate(&[NodeId(1), NodeId(2)]);
        sleep(5 * SECOND).await;
        assert_eq!(cluster.swap(3, 11, 2, Majority).await, Ok(1));
        assert_eq!(cluster.swap(3, 12, 2, Majority).await, Err(MetaError::Unavailable));
        assert_eq!(cluster.get(1, 11, Nearest).await, Ok(1));
        assert_eq!(cluster.get(1, 11, Linearizable).await, Err(MetaError::Unavailable));
    });
}

#[test]
fn writes_resume_within_five_seconds_of_a_quiet_or_busy_leaders_death() {
    for seed in sim::seeds(12) {
        sim::run(seed, async move {
            let cluster = Cluster::settled("aaaa").await;
            if seed % 2 == 0 {
                cluster.fill(1, 6, 1).await;
            }
            let leader = cluster.leader_of(5).await;
            // A machine that is cut off closes no connection.
            if seed % 4 < 2 {
                cluster.isolate(&[leader])
            } else {
                cluster.kill(leader)
            }
            let (began, cluster) = (now(), &cluster);
            // Two clients a second, as one whose request went to the dead leader learns nothing until it times out.
            let client = |delay| async move {
                sleep(SECOND / 2 * delay).await;
                cluster.swap(leader.0 % 4 + 1, 5, 1, Majority).await.map(|_| began.elapsed())
            };
            let first = futures::future::join_all((0..8).map(client)).await.into_iter().flatten().min();
            assert!(first.is_some_and(|first| first < 4 * SECOND), "{first:?}");
        });
    }
}

#[test]
fn a_rolling_restart_with_hand_overs_fails_no_write_and_stalls_none() {
    sim::run(6, async {
        let cluster = Cluster::settled("aaab").await;
        cluster.fill(4, 40, 1).await;
        cluster.settle().await;
        let restarts = async {
            for node in (1..=3).map(NodeId) {
                cluster.on(node.0, async |meta| meta.hand_over().await).await;
                assert!(cluster.status(node).await.replicas.iter().all(|replica| replica.leader != Some(node)));
                sleep(SECOND / 10).await;
                cluster.kill(node);
                cluster.start(node, 1).await.unwrap();
                sleep(6 * SECOND).await;
            }
        };
        let writes = async {
            for register in (0..40).cycle() {
                let began = now();
                cluster.swap(4, register, 1, TwoSites).await.unwrap();
                assert!(began.elapsed() < SECOND * 4 / 5);
                sleep(SECOND / 50).await;
            }
        };
        futures::future::select(Box::pin(restarts), Box::pin(writes)).await;
    });
}
