//! Calls and failure detection in the simulator, and mutual TLS over loopback.

mod calls;
mod tls;

use ballast_peer::{Peers, Service};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

fn serve_echo(peers: &Peers, service: Service) {
    peers.serve(service, |_, request| Box::pin(async move { request }));
}
