//! Timeouts, the connection limit and the drain.

use crate::bed::{Bed, SECOND, get, put, run};
use ballast_http::{Config, Limits};
use ballast_io::{net::Stream, now, sim, sleep};
use futures::AsyncWriteExt;

#[test]
fn an_idle_connection_is_closed_in_silence() {
    run(|bed| async move {
        let (client, began) = (bed.connect().await, now());
        assert_eq!((&*client.rest().await, began.elapsed().as_secs()), ("", 120));
    });
}

#[test]
fn a_head_that_trickles_in_times_out() {
    run(|bed| async move {
        let mut client = bed.connect().await;
        for byte in get("/").bytes() {
            _ = client.stream.write_all(&[byte]).await;
            sleep(2 * SECOND).await;
        }
        assert_eq!(client.reply().await.status, 408);
    });
}

#[test]
fn a_body_may_be_slow_but_may_not_trickle() {
    run(|bed| async move {
        for (piece_bytes, status) in [(16 << 10, 200), (1, 400)] {
            let mut client = bed.send(put("/echo", &format!("Content-Length: {}", 4 * piece_bytes), "")).await;
            for _ in 0..4 {
                sleep(50 * SECOND).await;
                _ = client.stream.write_all(&vec![b'a'; piece_bytes]).await;
            }
            let reply = client.reply().await;
            assert_eq!((reply.status, reply.body == b"TimedOut"), (status, status == 400));
        }
    });
}

fn limited_to(max_connections: usize) -> Bed {
    Bed::start(Config { limits: Limits { max_connections, ..Limits::default() }, ..Config::default() })
}

#[test]
fn at_the_limit_the_longest_idle_connection_makes_way() {
    sim::run(1, async {
        let bed = limited_to(2);
        let (mut older, mut newer) = (bed.connect().await, bed.connect().await);
        newer.ask(get("/")).await;
        older.ask(get("/")).await;
        let began = now();
        assert_eq!(bed.connect().await.ask(get("/third")).await.status, 200);
        assert_eq!(newer.rest().await, "");
        assert!(began.elapsed() < SECOND);
        assert_eq!(older.ask(get("/")).await.status, 200);
    });
}

#[test]
fn at_the_limit_a_new_client_waits_for_a_busy_connection_to_finish() {
    sim::run(1, async {
        let (bed, began) = (limited_to(1), now());
        let mut busy = bed.send(get("/slow")).await;
        sleep(SECOND).await;
        assert_eq!(bed.connect().await.ask(get("/")).await.status, 200);
        assert!((10..15).contains(&began.elapsed().as_secs()));
        let reply = busy.reply().await;
        assert!(reply.text() == (200, "late") && reply.closes());
    });
}

#[test]
fn a_drain_finishes_requests_closes_idle_connections_and_takes_no_new_ones() {
    run(|bed| async move {
        let (idle, mut busy, address) = (bed.connect().await, bed.send(get("/slow")).await, bed.address());
        sleep(SECOND).await;
        let began = now();
        bed.drain.send(()).unwrap();
        assert_eq!((&*idle.rest().await, began.elapsed().as_secs()), ("", 0));
        assert!(Stream::connect(address).await.is_err());
        let reply = busy.reply().await;
        assert!(reply.text() == (200, "late") && reply.closes());
        drop(busy);
        bed.server.await;
        assert!(began.elapsed() < 10 * SECOND);
    });
}

#[test]
fn a_request_that_crosses_the_start_of_a_drain_is_served() {
    run(|bed| async move {
        let mut client = bed.connect().await;
        client.ask(get("/")).await;
        bed.drain.send(()).unwrap();
        sleep(SECOND / 10).await;
        let reply = client.ask(get("/last")).await;
        assert!(reply.text() == (200, "/last") && reply.closes());
    });
}

#[test]
fn a_drain_ends_at_its_timeout() {
    run(|bed| async move {
        let stuck = bed.send(put("/echo", "Content-Length: 1", "")).await;
        sleep(SECOND).await;
        let began = now();
        bed.drain.send(()).unwrap();
        bed.server.await;
        assert_eq!((&*stuck.rest().await, began.elapsed().as_secs()), ("", 30));
    });
}
