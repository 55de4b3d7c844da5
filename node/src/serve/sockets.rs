//! Binding every listener before any core starts, so that a busy port stops the node before it has done anything.

use crate::{config::Config, data_dir::Addresses};
use anyhow::{Context, Result, anyhow, bail};
use ballast_cluster::once_released;
use ballast_io::net::BoundSocket;
use std::{
    io::ErrorKind,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
};

/// One core's listeners. Only the first core has the admin API's.
pub struct CoreSockets {
    pub s3: BoundSocket,
    pub s3_tls: Option<BoundSocket>,
    pub peer: BoundSocket,
    pub admin: Option<BoundSocket>,
    pub admin_tls: Option<BoundSocket>,
}

pub fn bind(config: &Config, cores: usize) -> Result<(Vec<CoreSockets>, Addresses)> {
    let (s3, s3_address) = bind_one("--listen", config.listen(), cores)?;
    let tls = config.tls_listen().map(|address| bind_one("--tls-listen", address, cores)).transpose()?;
    let (mut s3_tls, s3_tls_address) = tls.map_or((Vec::new(), None), |(sockets, address)| (sockets, Some(address)));
    let (peer, peer_address) = bind_one("--peer-listen", config.peer_listen(), cores)?;

    let (mut admin, mut local_admin) = bind_one("--admin-listen", config.admin_listen(), 1)?;
    let (mut admin_tls, mut admin_url) = (Vec::new(), url("http", local_admin));
    if !local_admin.ip().is_loopback() {
        (admin_tls, admin_url) = (admin, url("https", local_admin));
        (admin, local_admin) = bind_one("the loopback interface", (Ipv4Addr::LOCALHOST, 0).into(), 1)?;
    }

    let addresses = Addresses {
        s3: url("http", s3_address),
        s3_tls: s3_tls_address.map(|address| url("https", address)),
        admin: admin_url,
        local_admin: url("http", local_admin),
        peer: advertised(config, peer_address)?,
        pid: std::process::id(),
    };
    let for_core =
        |(s3, peer)| CoreSockets { s3, peer, s3_tls: s3_tls.pop(), admin: admin.pop(), admin_tls: admin_tls.pop() };
    Ok((s3.into_iter().zip(peer).map(for_core).collect(), addresses))
}

fn bind_one(flag: &str, address: SocketAddr, count: usize) -> Result<(Vec<BoundSocket>, SocketAddr)> {
    let sockets = once_released(|| BoundSocket::bind(address, count), |error| error.kind() == ErrorKind::AddrInUse)
        .map_err(|error| {
            let problem = match error.kind() {
                ErrorKind::AddrInUse => {
                    "the address is already in use; stop what uses it, or choose another port".into()
                }
                ErrorKind::AddrNotAvailable => {
                    "this machine has no such address; choose one of its own, or 0.0.0.0".into()
                }
                ErrorKind::PermissionDenied => "ports below 1024 need CAP_NET_BIND_SERVICE; choose a higher one".into(),
                _ => error.to_string(),
            };
            anyhow!("cannot listen on {address} ({flag}): {problem}")
        })?;
    let bound = sockets.first().context("a node needs at least one core")?.local_addr()?;
    Ok((sockets, bound))
}

/// A URL that works from this machine.
fn url(scheme: &str, mut address: SocketAddr) -> String {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    format!("{scheme}://{address}")
}

fn advertised(config: &Config, bound: SocketAddr) -> Result<SocketAddr> {
    if let Some(chosen) = config.peer_advertise.map(|address| address.0.0) {
        if chosen.ip().is_unspecified() || chosen.port() == 0 {
            bail!("other nodes cannot reach --peer-advertise {chosen}: give a real address and port");
        }
        return Ok(chosen);
    }
    if !bound.ip().is_unspecified() {
        return Ok(bound);
    }
    let mut candidates = own_addresses();
    candidates.retain(|ip| ip.is_ipv4() || bound.is_ipv6());
    let ip = candidates.first().copied().unwrap_or(Ipv4Addr::LOCALHOST.into());
    if candidates.len() > 1 {
        tracing::warn!("other nodes will look for this one at {ip}; choose among {candidates:?} with --peer-advertise");
    }
    Ok((ip, bound.port()).into())
}

/// The addresses of this machine's interfaces that reach beyond it, IPv4 first.
pub fn own_addresses() -> Vec<IpAddr> {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let outward = interfaces.iter().filter(|interface| !interface.is_loopback() && !interface.is_link_local());
    let mut addresses: Vec<_> = outward.map(if_addrs::Interface::ip).collect();
    addresses.sort_by_key(IpAddr::is_ipv6);
    addresses
}
