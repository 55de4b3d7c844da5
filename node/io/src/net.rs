//! TCP, and TLS over it. Streams implement `futures::io::{AsyncRead, AsyncWrite}`.

use crate::{read_ahead::ReadAhead, sim};
use futures::{AsyncRead, AsyncWrite};
use rustls::{ClientConfig, CommonState, ServerConfig, pki_types::ServerName};
use socket2::{Domain, SockRef, Socket, Type};
use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

const BACKLOG: i32 = 4096;
/// How much a TLS connection seals for one write to its socket, and so the most that a slow reader leaves with it.
const TLS_WRITE_BYTES: usize = 256 << 10;
/// rustls copies each record to 5 bytes past an aligned address. From aligned memory, AMD's Zen 4 is very slow at that
/// copy if it is long enough for glibc to use `rep movsb`.
const TLS_COPY_BYTES: usize = 2 << 10;

/// The ciphers of every TLS connection, AES-128 first as the fastest. They include no post-quantum key exchange.
#[allow(deprecated, reason = "rustls marks ring for that lack; its other provider needs a large C library")]
pub fn tls_provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// A listening socket that no core has taken yet. Bind before the cores start, so that a busy port is found early.
pub struct BoundSocket(std::net::TcpListener);

impl BoundSocket {
    /// One `SO_REUSEPORT` socket for each of `count` cores. Port 0 picks a free port, the same for all.
    pub fn bind(address: SocketAddr, count: usize) -> io::Result<Vec<Self>> {
        let socket_at = |address: SocketAddr, shared: bool| {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.set_reuse_port(shared)?;
            socket.set_nonblocking(true)?;
            socket.bind(&address.into())?;
            io::Result::Ok(socket)
        };
        // Shared sockets would quietly join another process's, and take half of its clients. This one cannot.
        let address = std::net::TcpListener::from(socket_at(address, false)?).local_addr()?;
        let listener = |_| {
            let socket = socket_at(address, true)?;
            socket.listen(BACKLOG)?;
            Ok(Self(socket.into()))
        };
        (0..count).map(listener).collect()
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Hands the socket to the current core.
    #[allow(unsafe_code)]
    pub fn into_listener(self) -> Listener {
        // SAFETY: the descriptor is an open listening socket, and `into_raw_fd` gives up its only owner.
        Listener(Listening::Host(unsafe { glommio::net::TcpListener::from_raw_fd(self.0.into_raw_fd()) }))
    }
}

pub struct Listener(Listening);

enum Listening {
    Host(glommio::net::TcpListener),
    Simulated(sim::net::Listener),
}

impl Listener {
    /// A listener for the current core alone, on either back end.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        if sim::is_running() {
            return Ok(Self(Listening::Simulated(sim::net::Listener::bind(address)?)));
        }
        Ok(BoundSocket::bind(address, 1)?.swap_remove(0).into_listener())
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Listening::Host(listener) => Ok(listener.local_addr()?),
            Listening::Simulated(listener) => Ok(listener.address()),
        }
    }

    /// The next connection, and where it comes from.
    pub async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        match &self.0 {
            Listening::Host(listener) => {
                let stream = listener.accept().await?;
                let remote = stream.peer_addr()?;
                Ok((Stream::from_host(stream)?, remote))
            }
            Listening::Simulated(listener) => {
                let (stream, remote) = listener.accept().await?;
                Ok((Stream(Transport::Simulated(stream)), remote))
            }
        }
    }
}

/// A connection with Nagle's delay off. Over TLS, written bytes may wait for a `flush`.
pub struct Stream(Transport);

enum Transport {
    Host(Box<glommio::net::TcpStream>),
    Simulated(sim::net::Stream),
    Tls(Box<futures_rustls::TlsStream<ReadAhead<Stream>>>),
}

impl Stream {
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        if sim::is_running() {
            return Ok(Self(Transport::Simulated(sim::net::connect(address).await?)));
        }
        Self::from_host(glommio::net::TcpStream::connect(address).await?)
    }

    /// As [`connect`](Self::connect), but whatever has not arrived when it is dropped, or the process ends, never will.
    /// Otherwise the kernel goes on sending for minutes. The simulator delivers it all the same, as the harsher case.
    #[allow(unsafe_code)]
    pub async fn connect_abortive(address: SocketAddr) -> io::Result<Self> {
        let stream = Self::connect(address).await?;
        if let Transport::Host(socket) = &stream.0 {
            // SAFETY: `socket` keeps the descriptor open for longer than this borrow.
            let descriptor = unsafe { BorrowedFd::borrow_raw(socket.as_raw_fd()) };
            SockRef::from(&descriptor).set_linger(Some(Duration::ZERO))?;
        }
        Ok(stream)
    }

    /// Runs the server's side of a TLS handshake.
    pub async fn accept_tls(self, config: Arc<ServerConfig>) -> io::Result<Self> {
        let stream = futures_rustls::TlsAcceptor::from(config).accept(ReadAhead::new(self)).await?;
        Ok(Self::from_tls(stream.into()))
    }

    /// Runs the client's side of a TLS handshake.
    pub async fn connect_tls(self, config: Arc<ClientConfig>, name: ServerName<'static>) -> io::Result<Self> {
        let stream = futures_rustls::TlsConnector::from(config).connect(name, ReadAhead::new(self)).await?;
        Ok(Self::from_tls(stream.into()))
    }

    /// The TLS session, with the other side's certificates. `None` on plain TCP.
    pub fn tls(&self) -> Option<&CommonState> {
        match &self.0 {
            Transport::Tls(stream) => Some(stream.get_ref().1),
            Transport::Host(_) | Transport::Simulated(_) => None,
        }
    }

    fn from_tls(mut stream: futures_rustls::TlsStream<ReadAhead<Self>>) -> Self {
        match &mut stream {
            futures_rustls::TlsStream::Client(client) => client.get_mut().1.set_buffer_limit(Some(TLS_WRITE_BYTES)),
            futures_rustls::TlsStream::Server(server) => server.get_mut().1.set_buffer_limit(Some(TLS_WRITE_BYTES)),
        }
        Self(Transport::Tls(Box::new(stream)))
    }

    fn from_host(stream: glommio::net::TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self(Transport::Host(Box::new(stream))))
    }
}

macro_rules! on_transport {
    ($stream:ident.$method:ident($($argument:expr),*)) => {
        match &mut $stream.get_mut().0 {
            Transport::Host(inner) => Pin::new(inner).$method($($argument),*),
            Transport::Simulated(inner) => Pin::new(inner).$method($($argument),*),
            Transport::Tls(inner) => Pin::new(inner).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        on_transport!(self.poll_read(context, into))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        on_transport!(self.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.tls().is_none() {
            return on_transport!(self.poll_write_vectored(context, parts));
        }
        let pieces = parts.iter().flat_map(|part| part.chunks(TLS_COPY_BYTES)).map(IoSlice::new);
        let pieces: Vec<_> = pieces.take(TLS_WRITE_BYTES / TLS_COPY_BYTES).collect();
        on_transport!(self.poll_write_vectored(context, &pieces))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_transport!(self.poll_flush(context))
    }

    fn poll_close(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_transport!(self.poll_close(context))
    }
}
