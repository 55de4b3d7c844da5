use crate::{SECOND, serve_echo};
use ballast_io::{now, random_below, sim, sleep};
use ballast_peer::{CallError, Liveness, MAX_MESSAGE_BYTES, Message, Peers, Service, testing::SimulatedNetwork};
use ballast_types::NodeId;
use bytes::Bytes;
use futures::future::join_all;
use std::{cell::RefCell, rc::Rc, time::Duration};

const ONE: NodeId = NodeId(1);
const TWO: NodeId = NodeId(2);

/// Runs `test` on the machine of node 1.
fn with_two_nodes(seed: u64, test: impl AsyncFnOnce(SimulatedNetwork, Rc<Peers>, Rc<Peers>) + 'static) {
    sim::run(seed, async move {
        let network = SimulatedNetwork::new(2);
        let (two, one) = (network.start(TWO).await, network.start(ONE).await);
        sleep(SECOND).await;
        network.machine(ONE).spawn(async move { test(network, one, two).await }).await;
    });
}

fn numbered(number: u32, padding_bytes: usize) -> Message {
    Message { head: number.to_le_bytes().to_vec().into(), body: vec![vec![number as u8; padding_bytes].into()] }
}

/// Serves an echo that takes up to `delay`, and lists the numbers that it is called with.
fn serve_and_record(peers: &Peers, service: Service, delay: Duration) -> Rc<RefCell<Vec<u32>>> {
    let seen = Rc::new(RefCell::new(Vec::new()));
    let record = seen.clone();
    peers.serve(service, move |_, request| {
        let record = record.clone();
        Box::pin(async move {
            record.borrow_mut().push(u32::from_le_bytes(request.head[..].try_into().unwrap()));
            sleep(Duration::from_micros(random_below(delay.as_micros() as u64))).await;
            request
        })
    });
    seen
}

#[test]
fn under_faults_each_call_gets_its_own_reply_and_one_not_sent_never_runs() {
    let mut kinds = [0; 3];
    for seed in sim::seeds(8) {
        let outcomes = Rc::new(RefCell::new([0; 3]));
        let counts = outcomes.clone();
        with_two_nodes(seed, async move |network, one, two| {
            let seen = serve_and_record(&two, Service::Shards, SECOND / 10);
            let _faults = ballast_io::spawn(async move {
                loop {
                    sleep(Duration::from_millis(random_below(1500))).await;
                    match random_below(3) {
                        0 => sim::reset_connections(network.machine(TWO)),
                        1 => sim::partition(&[network.machine(ONE)], &[network.machine(TWO)]),
                        _ => sim::heal_all(),
                    }
                }
            });
            let call = async |number| {
                sleep(Duration::from_millis(random_below(10_000))).await;
                let request = numbered(number, random_below(100_000) as usize);
                (request.clone(), one.call(TWO, Service::Shards, request, SECOND).await)
            };
            let results = join_all((0..200).map(call)).await;
            sleep(20 * SECOND).await;
            for (number, (request, result)) in (0..).zip(results) {
                let runs = seen.borrow().iter().filter(|seen| **seen == number).count();
                let (kind, holds) = match result {
                    Ok(reply) => (0, reply == request && runs == 1),
                    Err(CallError::NotSent { .. }) => (1, runs == 0),
                    Err(CallError::Unanswered { .. }) => (2, runs <= 1),
                };
                assert!(holds, "call {number} of kind {kind} ran {runs} times");
                counts.borrow_mut()[kind] += 1;
            }
        });
        kinds.iter_mut().zip(outcomes.take()).for_each(|(total, count)| *total += count);
    }
    assert!(kinds.iter().all(|count| *count > 0), "an outcome never came up: {kinds:?}");
}

#[test]
fn bulk_data_does_not_delay_raft() {
    with_two_nodes(1, async |_, one, two| {
        sim::set_max_latency(Duration::from_millis(20));
        serve_echo(&two, Service::Raft);
        two.serve(Service::Shards, |_, _| Box::pin(async { Message::default() }));
        let (started, shard) = (now(), numbered(0, 4 << 20));
        let bulk = join_all((0..16).map(|_| one.call(TWO, Service::Shards, shard.clone(), 60 * SECOND)));
        let vote = async {
            sleep(SECOND / 5).await;
            one.call(TWO, Service::Raft, Message::new("vote"), SECOND / 20).await
        };
        let (bulk, vote) = futures::future::join(bulk, vote).await;
        assert!(vote.is_ok() && bulk.iter().all(Result::is_ok));
        assert!(started.elapsed() > SECOND, "the bulk lane was not backed up");
    });
}

#[test]
fn notices_keep_their_order_and_a_backlog_is_dropped() {
    with_two_nodes(1, async |_, one, two| {
        let seen = serve_and_record(&two, Service::Raft, SECOND / 100);
        (0..10_000).for_each(|number| one.notify(TWO, Service::Raft, numbered(number, 10)));
        sleep(SECOND).await;
        let seen = seen.take();
        assert!((1000..10_000).contains(&seen.len()), "{} arrived", seen.len());
        assert!(seen.iter().copied().eq(0..seen.len() as u32));
    });
}

#[test]
fn a_slow_handler_keeps_its_connection_and_a_stuck_one_holds_back_its_caller() {
    with_two_nodes(1, async |_, one, two| {
        let seen = serve_and_record(&two, Service::Cluster, 200 * SECOND);
        let calls =
            join_all((0..1500).map(|number| one.call(TWO, Service::Cluster, numbered(number, 0), 500 * SECOND)));
        let admitted = async {
            sleep(SECOND / 10).await;
            seen.borrow().len()
        };
        let (results, admitted) = futures::future::join(calls, admitted).await;
        assert!(admitted < 1100, "{admitted} handlers ran at once");
        assert!(results.iter().all(Result::is_ok));
    });
}

#[test]
fn what_cannot_be_carried_or_served_gets_an_error_and_spares_the_connection() {
    with_two_nodes(1, async |_, one, two| {
        let call = async |service, message| one.call(TWO, service, message, SECOND).await;
        let too_large = || Message::new(vec![0; MAX_MESSAGE_BYTES + 1]);
        two.serve(Service::Catalog, move |_, _| Box::pin(async move { too_large() }));
        serve_echo(&two, Service::Ranges);
        assert!(call(Service::Ranges, too_large()).await.unwrap_err().is_not_sent());
        assert!(call(Service::Cluster, Message::default()).await.unwrap_err().is_not_sent());
        assert!(!call(Service::Catalog, Message::default()).await.unwrap_err().is_not_sent());
        assert_eq!(call(Service::Ranges, Message::new("fine")).await, Ok(Message::new("fine")));
    });
}

#[test]
fn heartbeats_find_a_death_a_partition_a_return_and_a_wrong_clock() {
    with_two_nodes(1, async |network, one, two| {
        let health = || one.view().node(TWO).unwrap().clone();
        two.publish_report(Bytes::from("report"));
        network.machine(TWO).jump_wall_clock(60_000);
        sleep(SECOND).await;
        let before = health();
        assert_eq!((before.liveness, &before.report[..]), (Liveness::Up, &b"report"[..]));
        assert!(before.clock_offset_millis.abs_diff(60_000) < 5);

        network.machine(TWO).kill();
        sleep(SECOND * 3 / 4).await;
        assert_eq!(health().liveness, Liveness::Down);
        network.start(TWO).await;
        sleep(SECOND / 4).await;
        assert!(health().liveness == Liveness::Up && health().incarnation != before.incarnation);

        sim::cut(network.machine(TWO), network.machine(ONE));
        sleep(3 * SECOND).await;
        assert_eq!(health().liveness, Liveness::Down);
        sleep(60 * SECOND).await;
        sim::heal_all();
        sleep(2 * SECOND).await;
        assert_eq!(health().liveness, Liveness::Up);
    });
}

#[test]
fn a_removal_spreads_by_heartbeat_and_shuts_the_node_out() {
    sim::run(1, async {
        let network = SimulatedNetwork::new(3);
        let nodes = join_all(network.nodes().map(|node| network.start(node))).await;
        serve_echo(&nodes[1], Service::Ranges);
        let call = async || nodes[2].call(TWO, Service::Ranges, Message::default(), SECOND).await;
        assert!(call().await.is_ok());

        let mut members = ballast_peer::Members::clone(&nodes[0].mesh().members());
        members.nodes.remove(&NodeId(3));
        members.revision += 1;
        nodes[0].mesh().set_members(members.clone());
        sleep(3 * SECOND).await;
        assert_eq!(*nodes[1].mesh().members(), members);
        assert!(call().await.is_err());
        assert_eq!(nodes.iter().map(|peers| peers.mesh().was_removed()).collect::<Vec<_>>(), [false, false, true]);
    });
}
