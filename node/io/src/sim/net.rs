//! Simulated TCP. Bytes keep their order, and are delayed; a cut link holds them until it heals, and a reset drops them.

use super::{
    Machine,
    executor::{World, if_world_exists, sleep, with_world},
};
use crate::channel;
use bytes::{Buf, Bytes};
use futures::{AsyncRead, AsyncWrite};
use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    io::{self, ErrorKind, IoSlice},
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll, Waker},
    time::Duration,
};

const WINDOW_BYTES: usize = 256 << 10;
const CONNECT_ATTEMPTS: u32 = 30;

pub(super) struct Network {
    listeners: BTreeMap<SocketAddr, channel::Sender<(Stream, SocketAddr)>>,
    pipes: BTreeMap<u64, Pipe>,
    /// Pairs of sender and receiver.
    cuts: BTreeSet<(Machine, Machine)>,
    max_latency: Duration,
    bytes_sent: BTreeMap<Machine, u64>,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            listeners: BTreeMap::new(),
            pipes: BTreeMap::new(),
            cuts: BTreeSet::new(),
            max_latency: Duration::from_millis(1),
            bytes_sent: BTreeMap::new(),
        }
    }
}

/// One direction of a connection. It is removed when its reader goes, or at a reset.
struct Pipe {
    link: (Machine, Machine),
    /// Each packet with its time of arrival. An empty one ends the stream.
    packets: VecDeque<(Duration, Bytes)>,
    queued_bytes: usize,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl Pipe {
    fn wake_both(&mut self) {
        self.reader.take().into_iter().chain(self.writer.take()).for_each(Waker::wake);
    }
}

impl World {
    fn open_pipe(&mut self, link: (Machine, Machine)) -> u64 {
        let id = self.next_id();
        let pipe = Pipe { link, packets: VecDeque::new(), queued_bytes: 0, reader: None, writer: None };
        self.network.pipes.insert(id, pipe);
        id
    }

    fn send(&mut self, pipe: u64, packet: Bytes) {
        let arrival = self.time + self.random_span(self.network.max_latency);
        let Some(pipe) = self.network.pipes.get_mut(&pipe) else { return };
        *self.network.bytes_sent.entry(pipe.link.0).or_default() += packet.len() as u64;
        pipe.queued_bytes += packet.len();
        pipe.packets.push_back((arrival, packet));
        if let Some(reader) = pipe.reader.take() {
            self.wake_at(arrival, reader);
        }
    }
}

/// Stops traffic from one machine to another, in that direction only.
pub fn cut(from: Machine, to: Machine) {
    with_world(|world| world.network.cuts.insert((from, to)));
}

/// Stops all traffic between two groups of machines.
pub fn partition(one_side: &[Machine], other_side: &[Machine]) {
    for (&one, &other) in one_side.iter().flat_map(|one| other_side.iter().map(move |other| (one, other))) {
        cut(one, other);
        cut(other, one);
    }
}

/// Mends both directions between two machines.
pub fn heal(one: Machine, other: Machine) {
    mend(|link| link == (one, other) || link == (other, one));
}

pub fn heal_all() {
    mend(|_| true);
}

fn mend(chosen: impl Fn((Machine, Machine)) -> bool) {
    with_world(|world| {
        world.network.cuts.retain(|link| !chosen(*link));
        world.network.pipes.values_mut().filter(|pipe| chosen(pipe.link)).for_each(Pipe::wake_both);
    });
}

/// Breaks every connection of a machine, and loses what was on its way.
pub fn reset_connections(machine: Machine) {
    with_world(|world| {
        let broken = world.network.pipes.extract_if(.., |_, pipe| pipe.link.0 == machine || pipe.link.1 == machine);
        broken.for_each(|(_, mut pipe)| pipe.wake_both());
    });
}

/// Each packet takes a random time up to this. It starts at a millisecond.
pub fn set_max_latency(latency: Duration) {
    with_world(|world| world.network.max_latency = latency);
}

pub fn bytes_sent(machine: Machine) -> u64 {
    with_world(|world| world.network.bytes_sent.get(&machine).copied().unwrap_or(0))
}

pub(crate) struct Listener {
    address: SocketAddr,
    incoming: channel::Receiver<(Stream, SocketAddr)>,
}

impl Listener {
    /// Whatever the address given, it listens on the current machine's.
    pub fn bind(mut address: SocketAddr) -> io::Result<Self> {
        let (sender, incoming) = channel::unbounded();
        with_world(|world| {
            address.set_ip(world.current.ip());
            if address.port() == 0 {
                address.set_port(ephemeral_port(world));
            }
            if world.network.listeners.contains_key(&address) {
                return Err(ErrorKind::AddrInUse.into());
            }
            world.network.listeners.insert(address, sender);
            Ok(Self { address, incoming })
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        self.incoming.recv().await.map_err(io::Error::other)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if_world_exists(|world| _ = world.network.listeners.remove(&self.address));
    }
}

fn ephemeral_port(world: &mut World) -> u16 {
    32_768 + (world.next_id() % 28_000) as u16
}

pub(crate) async fn connect(address: SocketAddr) -> io::Result<Stream> {
    let to = Machine::at(address.ip()).ok_or(ErrorKind::HostUnreachable)?;
    let from = with_world(|world| world.current);
    for _ in 0..CONNECT_ATTEMPTS {
        sleep(with_world(|world| world.random_span(world.network.max_latency))).await;
        if with_world(|world| [(from, to), (to, from)].iter().any(|link| world.network.cuts.contains(link))) {
            sleep(Duration::from_secs(1)).await;
            continue;
        }
        let listener = with_world(|world| world.network.listeners.get(&address).cloned());
        let listener = listener.ok_or(ErrorKind::ConnectionRefused)?;
        let (there, back, port) =
            with_world(|world| (world.open_pipe((from, to)), world.open_pipe((to, from)), ephemeral_port(world)));
        let ours = Stream { incoming: back, outgoing: there };
        let theirs = Stream { incoming: there, outgoing: back };
        listener.try_send((theirs, SocketAddr::new(from.ip(), port))).map_err(|_| ErrorKind::ConnectionRefused)?;
        return Ok(ours);
    }
    Err(ErrorKind::TimedOut.into())
}

pub(crate) struct Stream {
    incoming: u64,
    outgoing: u64,
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        with_world(|world| {
            let pipe = world.network.pipes.get_mut(&self.incoming).ok_or(ErrorKind::ConnectionReset)?;
            let is_cut = world.network.cuts.contains(&pipe.link);
            match pipe.packets.front_mut().filter(|_| !is_cut) {
                Some((arrival, packet)) if *arrival <= world.time => {
                    let count = packet.len().min(into.len());
                    packet.copy_to_slice(&mut into[..count]);
                    pipe.packets.pop_front_if(|(_, packet)| count > 0 && packet.is_empty());
                    pipe.queued_bytes -= count;
                    pipe.writer.take().into_iter().for_each(Waker::wake);
                    return Poll::Ready(Ok(count));
                }
                Some(&mut (arrival, _)) => _ = world.wake_at(arrival, context.waker().clone()),
                None => pipe.reader = Some(context.waker().clone()),
            }
            Poll::Pending
        })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        with_world(|world| {
            let pipe = world.network.pipes.get_mut(&self.outgoing).ok_or(ErrorKind::BrokenPipe)?;
            let room = WINDOW_BYTES - pipe.queued_bytes;
            if room == 0 {
                pipe.writer = Some(context.waker().clone());
                return Poll::Pending;
            }
            let mut packet = Vec::new();
            for part in parts {
                packet.extend_from_slice(&part[..part.len().min(room - packet.len())]);
            }
            let count = packet.len();
            if count > 0 {
                world.send(self.outgoing, packet.into());
            }
            Poll::Ready(Ok(count))
        })
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        with_world(|world| world.send(self.outgoing, Bytes::new()));
        Poll::Ready(Ok(()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if_world_exists(|world| {
            world.send(self.outgoing, Bytes::new());
            world.network.pipes.remove(&self.incoming).iter_mut().for_each(Pipe::wake_both);
        });
    }
}
