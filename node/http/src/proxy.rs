//! What trusted proxies say about the client: HAProxy's PROXY protocol, and `X-Forwarded-*`.

use crate::{Client, Proxies, Request};
use futures::{AsyncRead, AsyncReadExt};
use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

const V1_MAX_BYTES: usize = 107;
const V2_SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";
const V2_LOCAL: u8 = 0x20;
const V2_PROXY: u8 = 0x21;
const V2_TCP4: u8 = 0x11;
const V2_TCP6: u8 = 0x21;
const V2_TLV_SSL: u8 = 0x20;
const V2_CLIENT_USED_SSL: u8 = 0x01;

/// Stands for a client that the proxy could not name. The proxy's own address would lend it the proxy's rights.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// Reads a PROXY header and not one byte more, since a TLS handshake may follow.
pub(crate) async fn read_proxy_header(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Client> {
    let mut header = vec![0; V2_SIGNATURE.len()];
    stream.read_exact(&mut header).await?;
    let client = if header == V2_SIGNATURE {
        let mut fixed = [0; 4];
        stream.read_exact(&mut fixed).await?;
        let mut rest = vec![0; u16::from_be_bytes([fixed[2], fixed[3]]).into()];
        stream.read_exact(&mut rest).await?;
        parse_v2(fixed[0], fixed[1], &rest)
    } else {
        while header.starts_with(b"PROXY ") && !header.ends_with(b"\n") && header.len() < V1_MAX_BYTES {
            let mut byte = [0];
            stream.read_exact(&mut byte).await?;
            header.extend(byte);
        }
        parse_v1(&header)
    };
    let invalid = || io::Error::new(io::ErrorKind::InvalidData, "the proxy sent no valid PROXY header");
    client.map(|client| Client { address: client.address.to_canonical(), ..client }).ok_or_else(invalid)
}

fn parse_v1(line: &[u8]) -> Option<Client> {
    let line = str::from_utf8(line).ok()?.strip_prefix("PROXY ")?.strip_suffix("\r\n")?;
    let address = match line.split(' ').collect::<Vec<_>>()[..] {
        ["UNKNOWN", ..] => UNKNOWN,
        ["TCP4", source, _, _, _] => IpAddr::V4(source.parse().ok()?),
        ["TCP6", source, _, _, _] => IpAddr::V6(source.parse().ok()?),
        _ => return None,
    };
    Some(Client { address, is_secure: false })
}

fn parse_v2(command: u8, family: u8, rest: &[u8]) -> Option<Client> {
    let (address, mut fields) = match (command, family) {
        (V2_PROXY, V2_TCP4) => (IpAddr::from(*rest.first_chunk::<4>()?), rest.get(12..)?),
        (V2_PROXY, V2_TCP6) => (IpAddr::from(*rest.first_chunk::<16>()?), rest.get(36..)?),
        (V2_PROXY | V2_LOCAL, _) => (UNKNOWN, &[][..]),
        _ => return None,
    };
    let mut is_secure = false;
    while !fields.is_empty() {
        let (&[kind, high, low], tail) = fields.split_first_chunk()?;
        let (value, tail) = tail.split_at_checked(u16::from_be_bytes([high, low]).into())?;
        is_secure |= kind == V2_TLV_SSL && value.first()? & V2_CLIENT_USED_SSL != 0;
        fields = tail;
    }
    Some(Client { address, is_secure })
}

/// Follows `X-Forwarded-For` from the right for as long as each hop is trusted. The rest is the client's own claim.
pub(crate) fn forwarded_client(request: &Request, proxies: &Proxies) -> Client {
    let mut client = request.client();
    if !proxies.trusts(client.address) {
        return client;
    }
    if let Some(scheme) = request.header_list("x-forwarded-proto").next_back() {
        client.is_secure = scheme.eq_ignore_ascii_case("https");
    }
    for hop in request.header_list("x-forwarded-for").rev() {
        let address = hop.parse().or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip()));
        client.address = address.map_or(UNKNOWN, |address: IpAddr| address.to_canonical());
        if client.address == UNKNOWN || !proxies.trusts(client.address) {
            break;
        }
    }
    client
}
