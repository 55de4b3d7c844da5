//! What goes out, and what happens when it cannot.

use crate::bed::{SECOND, get, run};
use ballast_io::sleep;

#[test]
fn streams_are_framed_by_length_or_by_chunks() {
    run(|bed| async move {
        let mut client = bed.connect().await;
        assert_eq!(client.ask(get("/sized")).await.text(), (200, "abc"));
        assert_eq!(client.ask(get("/chunked")).await.header("Transfer-Encoding"), Some("chunked"));
        assert_eq!(client.rest().await, "2\r\nab\r\n1\r\nc\r\n0\r\n\r\n");
    });
}

#[test]
fn a_stream_that_fails_or_has_the_wrong_length_never_looks_complete() {
    let cases =
        [("/sized-short", "ab"), ("/sized-long", "ab"), ("/sized-fails-last", "ab"), ("/chunked-fails", "2\r\nab\r\n")];
    run(move |bed| async move {
        for (path, most_sent) in cases {
            let mut client = bed.send(get(path) + &get("/next")).await;
            assert_eq!(client.head().await.status, 200);
            let sent = client.rest().await;
            assert!(most_sent.starts_with(&sent), "{path}: {sent:?}");
        }
    });
}

#[test]
fn head_and_204_have_no_body() {
    run(|bed| async move {
        let mut client = bed.send(get("/sized").replace("GET", "HEAD") + &get("/nothing") + &get("/next")).await;
        assert_eq!(client.head().await.header("Content-Length"), Some("3"));
        let nothing = client.head().await;
        assert!(
            nothing.status == 204 && nothing.header("Content-Length").is_none() && nothing.header("Date").is_some()
        );
        assert_eq!(client.reply().await.text(), (200, "/next"));
    });
}

#[test]
fn a_value_cannot_start_a_header_of_its_own() {
    run(|bed| async move {
        assert_eq!(bed.connect().await.ask(get("/header")).await.header("Echo"), Some("a  Forged: 1"));
    });
}

#[test]
fn a_panic_costs_only_its_own_connection() {
    run(|bed| async move {
        let mut bystander = bed.send(get("/slow")).await;
        let reply = bed.connect().await.ask(get("/panic")).await;
        assert!(reply.status == 500 && reply.closes());
        assert_eq!(bystander.reply().await.text(), (200, "late"));
    });
}

#[test]
fn a_client_that_does_not_read_holds_back_the_stream_and_is_then_dropped() {
    run(|bed| async move {
        let client = bed.send(get("/endless")).await;
        sleep(61 * SECOND).await;
        assert!((1..2 << 20).contains(&bed.paths.produced.get()));
        assert!(client.rest().await.len() < 2 << 20);
    });
}

#[test]
fn http_1_0_closes_unless_asked_and_gets_no_body_of_unknown_length() {
    run(|bed| async move {
        let mut client = bed.connect().await;
        let kept = client.ask("GET /a HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n").await;
        assert_eq!(kept.header("Connection"), Some("keep-alive"));
        assert!(client.ask("GET /b HTTP/1.0\r\n\r\n").await.closes());
        assert_eq!(bed.connect().await.ask("GET /chunked HTTP/1.0\r\n\r\n").await.status, 505);
    });
}
