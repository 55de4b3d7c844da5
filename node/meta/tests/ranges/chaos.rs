//! Clients on tiny ranges and logs, under every fault at once. One seed replays one run.

use crate::{
    cluster::{Cluster, SECOND, options},
    history::{History, Op},
    registers,
};
use ballast_io::{random_below, sim, sleep, spawn};
use ballast_meta::{HomeSpan, MemberState, MetaError, ReadLevel, RowSpan, WriteLevel};
use ballast_types::NodeId;
use std::{cell::Cell, rc::Rc, time::Duration};

const REGISTERS: u32 = 40;
const SEEDS: u64 = 12;
const CLIENTS: usize = 4;
const FAULTS: usize = 10;

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    LogIgnoresFlushes,
    StoreIgnoresFlushes,
}

fn pick<T: Copy>(choices: &[T]) -> Option<T> {
    choices.get(random_below(choices.len() as u64) as usize).copied()
}

async fn pause(longest: Duration) {
    sleep(Duration::from_micros(random_below(longest.as_micros() as u64))).await;
}

async fn operate(cluster: &Cluster, history: &History) {
    let Some(node) = pick(&cluster.running()) else { return };
    // A few registers take half of the requests, so that these overlap.
    let register = random_below(if random_below(2) == 0 { 3 } else { REGISTERS.into() }) as u32;
    let called = history.now();
    if random_below(2) == 0 {
        let get = async move |meta: &_| registers::get(meta, register, ReadLevel::Linearizable).await;
        if let Some(Ok(seen)) = cluster.try_on(node, get).await {
            history.record(register, called, Op::Get(seen));
        }
        return;
    }
    let level = [WriteLevel::All, WriteLevel::TwoSites].get(random_below(12) as usize).copied();
    let new = called as u64;
    let swap = async move |meta: &_| registers::swap(meta, register, new, level.unwrap_or(WriteLevel::Majority)).await;
    match cluster.try_on(node, swap).await {
        Some(Ok(old)) => history.record(register, called, Op::Swap { old: Some(old), new }),
        None | Some(Err(MetaError::OutcomeUnknown)) => history.record(register, called, Op::Swap { old: None, new }),
        // Nothing is recorded, so the check fails if this write is ever seen.
        Some(Err(_)) => {}
    }
}

async fn mend(cluster: &Cluster) -> Result<(), String> {
    sim::heal_all();
    for node in cluster.nodes().into_iter().filter(|node| !cluster.running().contains(node)).collect::<Vec<_>>() {
        cluster.start(node, 1 + random_below(3) as usize).await.map_err(|error| error.to_string())?;
    }
    Ok(())
}

async fn strike(cluster: &Cluster) -> Result<(), String> {
    let nodes = cluster.nodes();
    let (node, other) = (pick(&nodes).unwrap(), pick(&nodes).unwrap());
    match random_below(16) {
        0 => cluster.kill(node),
        1 | 2 => cluster.lose_power(node),
        3 => {
            nodes.iter().for_each(|node| cluster.lose_power(*node));
            mend(cluster).await?;
        }
        4 => cluster.isolate(&[node]),
        5 => cluster.isolate(&[node, other]),
        6 if node != other => sim::cut(cluster.machine(node), cluster.machine(other)),
        7 => {
            cluster.machine(node).set_clock_rate(pick(&[0.5, 0.9, 1.1, 2.0]).unwrap());
            cluster.machine(other).jump_wall_clock(random_below(7_200_000) as i64 - 3_600_000);
        }
        8 | 9 => cluster.set_state(node, pick(&[MemberState::Draining, MemberState::Gone, MemberState::Down]).unwrap()),
        10 => nodes.iter().for_each(|node| cluster.set_state(*node, MemberState::Active)),
        11 => cluster.change_topology(|topology| {
            let span = RowSpan { start: registers::row(2), end: Some(registers::row(20)) };
            let site = topology.members[node.0 as usize - 1].site.clone();
            topology.homes = if topology.homes.is_empty() { vec![HomeSpan { span, site }] } else { Vec::new() };
            topology.voters = pick(&[3, 5]).unwrap();
        }),
        12 => {
            cluster.try_on(node, async |meta| meta.hand_over().await).await;
            cluster.kill(node);
        }
        _ => mend(cluster).await?,
    }
    Ok(())
}

async fn run(flaw: Flaw) -> Result<Rc<History>, String> {
    let sites = pick(&["a", "aa", "aaa", "aaaa", "aaaaa", "aabb", "abcab"]).unwrap();
    sim::set_max_latency(Duration::from_millis(pick(&[1, 5, 40]).unwrap()));
    let cluster = Rc::new(Cluster::growing(sites, options()).await);
    for storage in cluster.nodes().into_iter().map(|node| cluster.storage(node)) {
        match flaw {
            Flaw::None => {}
            Flaw::LogIgnoresFlushes => {
                storage.logs()[0].set_faults(sim::DiskFaults { ignores_flushes: true, ..Default::default() })
            }
            Flaw::StoreIgnoresFlushes => storage.ignore_store_flushes(),
        }
    }
    let (history, is_over) = (Rc::new(History::default()), Rc::new(Cell::new(false)));
    let client = |_| {
        let (cluster, history, is_over) = (cluster.clone(), history.clone(), is_over.clone());
        spawn(async move {
            while !is_over.get() {
                operate(&cluster, &history).await;
                pause(SECOND / 10).await;
            }
        })
    };
    let clients: Vec<_> = (0..CLIENTS).map(client).collect();
    for _ in 0..FAULTS {
        pause(3 * SECOND).await;
        strike(&cluster).await?;
    }
    mend(&cluster).await?;
    is_over.set(true);
    futures::future::join_all(clients).await;
    history.check()?;
    cluster.change_topology(|topology| {
        topology.members.iter_mut().for_each(|member| member.state = MemberState::Active);
        topology.homes.clear();
    });
    check_end_state(&cluster, &history).await?;
    Ok(history)
}

/// Every range is whole, its replicas are equal, and no node keeps a row that it should not.
async fn check_end_state(cluster: &Cluster, history: &History) -> Result<(), String> {
    let mut ranges = cluster.settle().await;
    if cluster.nodes().len() >= 3 {
        let node = pick(&cluster.nodes()).unwrap();
        cluster.kill(node);
        cluster.storage(node).erase();
        mend(cluster).await?;
        sleep(3 * SECOND).await;
        ranges = cluster.settle().await;
    }
    let mut keys = std::collections::BTreeMap::<NodeId, usize>::new();
    for register in 0..REGISTERS {
        let called = history.now();
        let seen = cluster.get(1, register, ReadLevel::Linearizable).await.map_err(|error| error.to_string())?;
        history.record(register, called, Op::Get(seen));
        let range = ranges.iter().find(|range| range.span.contains(&registers::row(register))).unwrap();
        assert!(range.replicas.len() >= cluster.nodes().len().min(3), "{range:?}");
        for (node, _) in &range.replicas {
            assert_eq!(cluster.get(node.0, register, ReadLevel::Nearest).await, Ok(seen));
            *keys.entry(*node).or_default() += if seen == 0 { 0 } else { 2 };
        }
    }
    ranges[0].replicas.iter().for_each(|(node, _)| *keys.entry(*node).or_default() += ranges.len());
    sleep(6 * SECOND).await;
    for node in cluster.nodes() {
        assert_eq!(cluster.storage(node).stored_keys(), keys.get(&node).copied().unwrap_or(0), "on node {node}");
    }
    history.check()
}

#[test]
fn histories_are_linearizable_and_ranges_end_whole() {
    let mut operations = 0;
    for seed in sim::seeds(SEEDS) {
        operations +=
            sim::run(seed, async { run(Flaw::None).await.unwrap().all().values().map(Vec::len).sum::<usize>() });
    }
    assert!(operations as u64 > sim::seeds(SEEDS).count() as u64 * u64::from(REGISTERS));
}

#[test]
fn a_seed_replays_its_run() {
    let history = || sim::run(3, async { run(Flaw::None).await.unwrap().all() });
    assert_eq!(history(), history());
}

#[test]
fn ignoring_flushes_turns_the_check_red() {
    for flaw in [Flaw::LogIgnoresFlushes, Flaw::StoreIgnoresFlushes] {
        let fails = |seed| std::panic::catch_unwind(|| sim::run(seed, async move { run(flaw).await.is_err() }));
        assert!((0..20).any(|seed| fails(seed).unwrap_or(false)));
    }
}
