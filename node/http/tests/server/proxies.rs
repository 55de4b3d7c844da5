//! Who is believed about a client.

use crate::bed::{Bed, get, put};
use ballast_http::{Config, Proxies};
use ballast_io::sim;

const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

/// The test's own machine is trusted, or else only a network that it is not in.
fn start(trust_us: bool, proxy_protocol: bool) -> Bed {
    let ours = Bed::start(Config::default()).address().ip();
    let trusted = ["192.0.2.0/24".parse().unwrap()].into_iter().chain(trust_us.then(|| ours.into())).collect();
    Bed::start(Config { proxies: Proxies { trusted, proxy_protocol }, ..Config::default() })
}

async fn client_seen(bed: &Bed, opening: &[u8], headers: &str) -> String {
    let reply = bed.send(opening).await.ask(put("/client", headers, "")).await;
    reply.text().1.into()
}

#[test]
fn forwarded_headers_count_only_from_trusted_hops() {
    sim::run(1, async {
        let (trusting, wary) = (start(true, false), start(false, false));
        let cases = [
            ("X-Forwarded-For: 198.51.100.7\r\nX-Forwarded-Proto: https", "198.51.100.7 true"),
            ("X-Forwarded-For: 1.1.1.1, 198.51.100.7, 192.0.2.9", "198.51.100.7 false"),
            ("X-Forwarded-For: 1.1.1.1\r\nX-Forwarded-For: [2001:db8::1]:5", "2001:db8::1 false"),
            ("X-Forwarded-For: 1.1.1.1, unknown\r\nX-Forwarded-Proto: https, http", "0.0.0.0 false"),
        ];
        for (headers, seen) in cases {
            assert_eq!(client_seen(&trusting, b"", headers).await, seen);
            assert_eq!(client_seen(&wary, b"", headers).await, format!("{} false", wary.address().ip()));
        }
    });
}

#[test]
fn a_proxy_header_names_the_client_whose_own_claims_are_not_believed() {
    let tcp4 = [198, 51, 100, 7, 10, 0, 0, 1, 0, 5, 0, 80];
    let cases = [
        (b"PROXY TCP4 198.51.100.7 10.0.0.1 5 80\r\n".to_vec(), "198.51.100.7 false"),
        (b"PROXY TCP6 2001:db8::1 ::1 5 80\r\n".to_vec(), "2001:db8::1 false"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "0.0.0.0 false"),
        ([V2, &[0x20, 0, 0, 0]].concat(), "0.0.0.0 false"),
        ([V2, &[0x21, 0x11, 0, 12], &tcp4].concat(), "198.51.100.7 false"),
        ([V2, &[0x21, 0x11, 0, 24], &tcp4, &[4, 0, 1, 1], &[0x20, 0, 5, 1, 0, 0, 0, 0]].concat(), "198.51.100.7 true"),
        ([V2, &[0x21, 0x21, 0, 36], &[0; 15], &[9], &[0; 20]].concat(), "::9 false"),
    ];
    sim::run(1, async {
        let bed = start(true, true);
        for (opening, seen) in cases {
            assert_eq!(client_seen(&bed, &opening, "X-Forwarded-For: 1.1.1.1\r\nX-Forwarded-Proto: https").await, seen);
        }
    });
}

#[test]
fn a_proxy_must_send_a_valid_header_and_nobody_else_may() {
    sim::run(1, async {
        let trusting = start(true, true);
        let openings = [
            Vec::new(),
            b"PROXY TCP4 ::1 10.0.0.1 5 80\r\n".to_vec(),
            [b"PROXY UNKNOWN ", &[b'a'; 100][..], b"\r\n"].concat(),
            [V2, &[0x21, 0x11, 0, 2, 1, 1]].concat(),
            [V2, &[0x31, 0x11, 0, 0]].concat(),
        ];
        for opening in openings {
            assert_eq!(trusting.send([&opening, get("/").as_bytes()].concat()).await.rest().await, "");
        }
        let wary = start(false, true);
        assert_eq!(wary.send("PROXY TCP4 198.51.100.7 10.0.0.1 5 80\r\n").await.ask(get("/")).await.status, 400);
        assert_eq!(wary.connect().await.ask(get("/")).await.status, 200);
    });
}
