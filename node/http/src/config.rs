//! The settings of one listener.

use ipnet::IpNet;
use std::{net::IpAddr, sync::Arc, time::Duration};

#[derive(Clone, Default)]
pub struct Config {
    /// `None` serves plain HTTP.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub limits: Limits,
    pub proxies: Proxies,
    /// A host that has this many connections open gets no more. Loopback and trusted proxies are not counted.
    pub max_connections_of_host: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// For one core. At the limit a new client waits, and the connection that has been idle longest makes way.
    pub max_connections: usize,
    /// For the PROXY header and the TLS handshake together, and for a request's head from its first byte.
    pub head_timeout: Duration,
    /// Between requests.
    pub idle_timeout: Duration,
    /// The longest that the server waits on a client for each 16 KiB of a body, in either direction.
    pub stall_timeout: Duration,
    /// How long requests in progress have to finish once a drain begins.
    pub drain_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 16_384,
            head_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(120),
            stall_timeout: Duration::from_secs(60),
            drain_timeout: Duration::from_secs(30),
        }
    }
}

/// Who may speak for a client.
#[derive(Clone, Debug, Default)]
pub struct Proxies {
    /// `X-Forwarded-For` and `X-Forwarded-Proto` count only from these addresses.
    pub trusted: Vec<IpNet>,
    /// Whether their connections open with a PROXY header, version 1 or 2. Nobody else's may.
    pub proxy_protocol: bool,
}

impl Proxies {
    pub(crate) fn trusts(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(&address))
    }
}
