//! Where one request ends and the next begins.

use crate::bed::{Bed, SECOND, get, put, run};
use ballast_http::Config;
use ballast_io::{fill_random, random_below, sim, sleep};
use futures::AsyncWriteExt;

fn below(limit: usize) -> usize {
    random_below(limit as u64) as usize
}

/// A request to `/echo` in either framing, and its body.
fn random_request() -> (Vec<u8>, Vec<u8>) {
    let mut body = vec![0; below(1 << below(16))];
    fill_random(&mut body);
    let padding = format!("X: {}\r\n", "x".repeat(below(1 << below(15))));
    if below(2) == 0 {
        let head = put("/echo", &format!("{padding}content-LENGTH: {}", body.len()), "");
        return ([head.as_bytes(), &body].concat(), body);
    }
    let mut request = put("/echo", &format!("{padding}Transfer-Encoding: Chunked"), "").into_bytes();
    for chunk in body.chunks(body.len() / 20 + 1 + below(body.len())) {
        request.extend(format!("{:03X}{}\r\n", chunk.len(), ["", ";a=b"][below(2)]).bytes());
        request.extend([chunk, b"\r\n"].concat());
    }
    request.extend([&b"0\r\n\r\n"[..], b"0\r\nSum: 1\r\n\r\n"][below(2)]);
    (request, body)
}

#[test]
fn pipelined_requests_are_read_alike_however_they_are_cut() {
    for seed in sim::seeds(60) {
        sim::run(seed, async {
            let bed = Bed::start(Config::default());
            let (requests, bodies): (Vec<_>, Vec<_>) = (0..5).map(|_| random_request()).unzip();
            let (mut client, bytes) = (bed.connect().await, requests.concat());
            let mut unsent = &bytes[..];
            while let Some(piece) =
                unsent.split_off(..unsent.len().min(1 + below(1 << below(16)))).filter(|piece| !piece.is_empty())
            {
                client.send(piece).await;
            }
            for body in bodies {
                let reply = client.reply().await;
                assert!(reply.status == 200 && reply.body == body);
            }
        });
    }
}

#[test]
fn a_damaged_request_never_panics_the_server_or_holds_the_connection() {
    let request = put("/echo", "Transfer-Encoding: chunked", "3;a\r\nabc\r\n0\r\nSum: 1\r\n\r\n") + &get("http://h/?q");
    sim::run(2, async move {
        let bed = Bed::start(Config::default());
        for _ in 0..1500 {
            let mut damaged = request.clone().into_bytes();
            for _ in 0..=below(3) {
                let at = below(damaged.len());
                damaged[at] = b"\r\n\0 :;/0f\xc3\xff"[below(11)];
            }
            let mut client = bed.send(&damaged).await;
            client.stream.close().await.unwrap();
            let replies = client.rest().await;
            // A panic outside the handler would close the connection with no reply at all.
            assert!(replies.starts_with("HTTP/1.1 ") && !replies.contains("HTTP/1.1 500"), "{damaged:?}: {replies}");
        }
    });
}

#[test]
fn ambiguous_or_invalid_heads_are_refused_and_nothing_after_them_is_read() {
    let cases = [
        (put("/", "Content-Length: 1\r\nContent-Length: 2", ""), 400),
        (put("/", "Content-Length: 1\r\nContent-Length: 1", ""), 400),
        (put("/", "Content-Length: 1, 1", ""), 400),
        (put("/", "Content-Length: +1", ""), 400),
        (put("/", "Content-Length: -1", ""), 400),
        (put("/", "Content-Length:", ""), 400),
        (put("/", "Content-Length: 18446744073709551616", ""), 400),
        (put("/", "Content-Length : 1", ""), 400),
        (put("/", "Content-Length: 1\r\nTransfer-Encoding: chunked", ""), 400),
        (put("/", "Transfer-Encoding: chunked, identity", ""), 400),
        (put("/", "Transfer-Encoding:", ""), 400),
        (put("/", "Transfer-Encoding: gzip, chunked", ""), 501),
        (put("/", "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", ""), 501),
        (put("/", "A: folded\r\n onto this line", ""), 400),
        (put("/", "A: 1\nContent-Length: 1", ""), 400),
        (put("/", "A: 1\rContent-Length: 1", ""), 400),
        (put("/", "Host: second", ""), 400),
        (put("/", &format!("A: {}", "a".repeat(64 << 10)), ""), 431),
        (put("/", &["A: 1"; 1024].join("\r\n"), ""), 431),
        (get("no-slash"), 400),
        ("PUT / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n".into(), 400),
        ("GET / HTTP/1.1\r\n\r\n".into(), 400),
        ("GET / HTTP/1.1\r\nHost: a/b\r\n\r\n".into(), 400),
        ("BREW / HTTP/1.1\r\nHost: h\r\n\r\n".into(), 501),
        ("\x16\x03\x01".into(), 400),
    ];
    run(|bed| async move {
        for (request, status) in cases {
            let mut client = bed.send(request.clone() + &get("/smuggled")).await;
            let reply = client.reply().await;
            assert_eq!((reply.status, reply.closes(), &*client.rest().await), (status, true, ""), "{request:.200}");
        }
    });
}

#[test]
fn a_head_of_exactly_the_limit_is_served() {
    run(|bed| async move {
        let padding = "a".repeat((64 << 10) - put("/", "A: ", "").len());
        assert_eq!(bed.connect().await.ask(put("/", &format!("A: {padding}"), "")).await.status, 200);
        assert_eq!(bed.connect().await.ask(put("/", &format!("A: {padding}a"), "")).await.status, 431);
    });
}

#[test]
fn broken_chunks_fail_the_body_and_close_the_connection() {
    let long_line = format!("1;{}\r\na\r\n0\r\n\r\n", "a".repeat(5000));
    let many_trailers = format!("0\r\n{}\r\n", "A: 1\r\n".repeat(17));
    run(|bed| async move {
        for body in
            ["1\r\nab\r\n0\r\n\r\n", "1\na\r\n0\r\n\r\n", "z\r\n", "0\r\nno colon\r\n\r\n", &long_line, &many_trailers]
        {
            let mut client = bed.send(put("/echo", "Transfer-Encoding: chunked", body) + &get("/smuggled")).await;
            let reply = client.reply().await;
            assert!(reply.text().1.starts_with("Malformed") && reply.closes(), "{body:.40}: {reply:?}");
            assert_eq!(client.rest().await, "");
        }
    });
}

#[test]
fn a_body_that_is_cut_short_is_an_error_at_every_cut() {
    run(|bed| async move {
        for (framing, body) in
            [("Content-Length: 3", "abc"), ("Transfer-Encoding: chunked", "3\r\nabc\r\n0\r\nA: 1\r\n\r\n")]
        {
            for cut in 0..body.len() {
                let mut client = bed.send(put("/echo", framing, &body[..cut])).await;
                client.stream.close().await.unwrap();
                assert_eq!(client.reply().await.text(), (400, "Incomplete"));
            }
        }
    });
}

#[test]
fn trailers_reach_the_handler() {
    run(|bed| async move {
        let reply = bed.connect().await.ask(put("/echo", "Transfer-Encoding: chunked", "0\r\nX-Sum: 1\r\n\r\n")).await;
        assert_eq!(reply.header("Trailers"), Some(r#"[("x-sum", "1")]"#));
    });
}

#[test]
fn continue_is_sent_when_the_body_is_wanted() {
    run(|bed| async move {
        let mut client = bed.send(put("/echo", "Expect: 100-Continue\r\nContent-Length: 2", "")).await;
        assert_eq!(client.head().await.status, 100);
        assert_eq!(client.ask("hi").await.text(), (200, "hi"));
        assert_eq!(client.ask(get("/next")).await.text(), (200, "/next"));
    });
}

#[test]
fn a_refusal_in_place_of_continue_closes_so_that_no_request_is_taken_for_the_body() {
    run(|bed| async move {
        let mut client = bed.send(put("/refuse", "Expect: 100-continue\r\nContent-Length: 20", "")).await;
        let reply = client.reply().await;
        assert!(reply.status == 403 && reply.closes());
        client.send(get("/next")).await;
        assert_eq!(client.rest().await, "");
    });
}

#[test]
fn a_small_unread_body_is_skipped_and_never_taken_for_a_request() {
    run(|bed| async move {
        let body = get("/smuggled");
        let mut client = bed.send(put("/refuse", &format!("Content-Length: {}", body.len()), "")).await;
        assert!(!client.reply().await.closes());
        sleep(SECOND).await;
        assert_eq!(client.ask(body + &get("/next")).await.text(), (200, "/next"));
    });
}

#[test]
fn a_client_that_reads_only_after_sending_a_large_body_still_gets_the_refusal() {
    run(|bed| async move {
        let reply = bed.connect().await.ask(put("/refuse", "Content-Length: 4000000", &"a".repeat(4_000_000))).await;
        assert!(reply.text() == (403, "no") && reply.closes());
    });
}

#[test]
fn a_url_as_the_target_overrides_the_host_and_a_blank_line_before_it_is_skipped() {
    run(|bed| async move {
        let reply = bed.connect().await.ask(format!("\r\n{}", get("HTTP://other:81/target?a=%2f?"))).await;
        assert_eq!(reply.text(), (200, "other:81 a=%2f?"));
    });
}

#[test]
fn a_header_that_is_not_utf_8_is_read_as_latin_1() {
    run(|bed| async move {
        let mut client = bed.connect().await;
        assert_eq!(client.ask(b"GET /header HTTP/1.1\r\nHost: h\r\nX: \xe9\r\n\r\n").await.header("Echo"), Some("é"));
        assert_eq!(client.ask(put("/header", "X: é", "")).await.header("Echo"), Some("é"));
    });
}
