//! The client's side of one HTTP/1.1 connection. Bodies pass through one buffer, and are never gathered.

use crate::content::Piece;
use anyhow::{Context, Result, bail, ensure};
use ballast_io::net::{Stream, tls_provider};
use futures::{AsyncReadExt, AsyncWriteExt};
use httparse::Status;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};
use std::{
    io::IoSlice,
    net::{SocketAddr, ToSocketAddrs},
    ops::Range,
    path::Path,
    str::FromStr,
    sync::Arc,
};

const BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Debug)]
pub struct Endpoint {
    pub url: String,
    /// The value of the Host header.
    pub authority: String,
    address: SocketAddr,
    tls_name: Option<ServerName<'static>>,
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let (secure, authority) = match url.trim_end_matches('/').split_once("://") {
            Some((scheme @ ("http" | "https"), authority)) if !authority.contains('/') => {
                (scheme == "https", authority)
            }
            _ => return Err("write it as http://HOST[:PORT] or https://HOST[:PORT]".into()),
        };
        let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
            Some((host, port)) => (host, port.parse().map_err(|_| format!("'{port}' is not a port"))?),
            None => (authority, if secure { 443 } else { 80 }),
        };
        let host = host.trim_matches(['[', ']']);
        let addresses = (host, port).to_socket_addrs().map_err(|error| format!("cannot resolve {host}: {error}"))?;
        let address = addresses.min_by_key(SocketAddr::is_ipv6).ok_or(format!("{host} has no address"))?;
        let tls_name = secure.then(|| ServerName::try_from(host.to_owned()).map_err(|error| error.to_string()));
        Ok(Self { url: url.into(), authority: authority.into(), address, tls_name: tls_name.transpose()? })
    }
}

pub fn tls_config(ca_cert: Option<&Path>) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = ca_cert {
        let action = || format!("cannot read certificates from {}", path.display());
        let certificates = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        ensure!(roots.add_parsable_certificates(certificates.with_context(action)?).0 > 0, action());
    } else {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    let builder = ClientConfig::builder_with_provider(tls_provider()).with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

#[derive(Default)]
pub struct Head {
    pub status: u16,
    pub content_length: Option<u64>,
    pub etag: String,
    pub closes: bool,
    chunked: bool,
}

pub struct Connection {
    stream: Stream,
    buffer: Box<[u8]>,
    unread: Range<usize>,
}

impl Connection {
    pub async fn open(endpoint: &Endpoint, tls: &Arc<ClientConfig>) -> Result<Self> {
        let action = || format!("cannot connect to {}", endpoint.url);
        let mut stream = Stream::connect(endpoint.address).await.with_context(action)?;
        if let Some(name) = &endpoint.tls_name {
            stream = stream.connect_tls(tls.clone(), name.clone()).await.with_context(action)?;
        }
        Ok(Self { stream, buffer: vec![0; BUFFER_BYTES].into(), unread: 0..0 })
    }

    pub async fn send(&mut self, pieces: &[Piece]) -> Result<()> {
        let mut slices: Vec<_> =
            pieces.iter().filter(|piece| !piece.is_empty()).map(|piece| IoSlice::new(piece)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = self.stream.write_vectored(rest).await.context("cannot send")?;
            ensure!(written > 0, "the server stopped reading");
            IoSlice::advance_slices(&mut rest, written);
        }
        self.stream.flush().await.context("cannot send")
    }

    pub async fn read_head(&mut self) -> Result<Head> {
        self.read_parsed(parse_head).await
    }

    pub async fn read_body(&mut self, head: &Head, sink: &mut impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        if !head.chunked {
            let len = head.content_length.or((head.status == 204).then_some(0));
            return self.read_exactly(len.context("the reply has no length")?, sink).await;
        }
        let parse_size = |bytes: &[u8]| httparse::parse_chunk_size(bytes).ok().context("a chunk has no size");
        while let len @ 1.. = self.read_parsed(parse_size).await? {
            self.read_exactly(len, sink).await?;
            self.read_exactly(2, &mut |_| Ok(())).await?;
        }
        self.read_parsed(parse_trailers).await
    }

    async fn read_exactly(&mut self, mut len: u64, sink: &mut impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        while len > 0 {
            if self.unread.is_empty() {
                self.fill().await?;
            }
            let count = len.min(self.unread.len() as u64) as usize;
            sink(&self.buffer[self.unread.start..][..count])?;
            self.unread.start += count;
            len -= count as u64;
        }
        Ok(())
    }

    async fn read_parsed<T>(&mut self, parse: impl Fn(&[u8]) -> Result<Status<(usize, T)>>) -> Result<T> {
        loop {
            if !self.unread.is_empty()
                && let Status::Complete((len, parsed)) = parse(&self.buffer[self.unread.clone()])?
            {
                self.unread.start += len;
                return Ok(parsed);
            }
            self.fill().await?;
        }
    }

    async fn fill(&mut self) -> Result<()> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        ensure!(self.unread.end < self.buffer.len(), "the reply's head is too long");
        match self.stream.read(&mut self.buffer[self.unread.end..]).await.context("cannot receive")? {
            0 => bail!("the server closed the connection"),
            count => self.unread.end += count,
        }
        Ok(())
    }
}

fn parse_head(bytes: &[u8]) -> Result<Status<(usize, Head)>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut response = httparse::Response::new(&mut headers);
    let Status::Complete(len) = response.parse(bytes).context("the reply is not HTTP")? else {
        return Ok(Status::Partial);
    };
    let mut head = Head { status: response.code.unwrap_or_default(), ..Head::default() };
    for header in response.headers {
        let is = |name| header.name.eq_ignore_ascii_case(name);
        if is("content-length") {
            head.content_length = Some(str::from_utf8(header.value)?.parse().context("a length is not a number")?);
        } else if is("etag") {
            head.etag = String::from_utf8_lossy(header.value).into();
        }
        head.chunked |= is("transfer-encoding") && header.value.eq_ignore_ascii_case(b"chunked");
        head.closes |= is("connection") && header.value.eq_ignore_ascii_case(b"close");
    }
    Ok(Status::Complete((len, head)))
}

fn parse_trailers(bytes: &[u8]) -> Result<Status<(usize, ())>> {
    Ok(match httparse::parse_headers(bytes, &mut [httparse::EMPTY_HEADER; 16]).context("a trailer is malformed")? {
        Status::Complete((len, _)) => Status::Complete((len, ())),
        Status::Partial => Status::Partial,
    })
}
