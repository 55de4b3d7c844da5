//! Incoming connections: accepting them, running handlers, and sending the replies.

use crate::{
    MAX_MESSAGE_BYTES, Message, Peers,
    frame::{self, Frame, Kind},
    handshake::{self, Arrival},
    link::{IDLE_TICKS, READ_BUFFER_BYTES, TICK},
    outbox::Outbox,
};
use ballast_io::{
    Task,
    net::{Listener, Stream},
    sleep, spawn, timeout,
};
use ballast_types::NodeId;
use futures::{AsyncRead, AsyncReadExt, FutureExt, future::select, io::BufReader};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    net::SocketAddr,
    pin::pin,
    rc::Rc,
    time::Duration,
};

const MAX_STRANGERS: usize = 512;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const GUEST_TIMEOUT: Duration = Duration::from_secs(60);
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(50);
/// A connection is not read while its handlers are this many, or hold this much.
const MAX_RUNNING: usize = 1024;
const MAX_RUNNING_BYTES: usize = 32 << 20;

pub async fn accept(peers: Rc<Peers>, listener: Listener) {
    // Connections that have not shown a member's certificate yet, oldest first.
    let strangers = Rc::new(RefCell::new(BTreeMap::<u64, Task<()>>::new()));
    for serial in 0.. {
        let (stream, remote) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "could not accept a connection from a node");
                sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
                continue;
            }
        };
        let (peers, own_entry) = (peers.clone(), Rc::downgrade(&strangers));
        let greeting = spawn(async move {
            greet(peers, stream, remote).await;
            own_entry.upgrade().and_then(|strangers| strangers.borrow_mut().remove(&serial));
        });
        let mut strangers = strangers.borrow_mut();
        strangers.insert(serial, greeting);
        // The oldest makes way, so that idle connections cannot keep members out.
        if strangers.len() > MAX_STRANGERS {
            strangers.pop_first();
        }
    }
}

async fn greet(peers: Rc<Peers>, stream: Stream, remote: SocketAddr) {
    match timeout(HANDSHAKE_TIMEOUT, handshake::admit(peers.mesh(), stream)).await {
        Ok(Ok((stream, Arrival::Member(from)))) => {
            if !peers.view().is_up(from) {
                peers.mesh().node_returned.notify(usize::MAX);
            }
            spawn(Rc::new(Connection::new(peers, from)).run(stream)).detach();
        }
        Ok(Ok((stream, Arrival::Guest { request }))) => {
            let Some(reply) = peers.handle_guest(request) else { return };
            // A guest that hears nothing asks again.
            _ = timeout(GUEST_TIMEOUT, async { handshake::answer_guest(stream, reply.await).await }).await;
        }
        Ok(Err(error)) => tracing::debug!(%remote, %error, "refused a connection"),
        Err(_) => tracing::debug!(%remote, "a connection did not finish its handshake"),
    }
}

struct Connection {
    peers: Rc<Peers>,
    from: NodeId,
    outbox: Outbox,
    running: Cell<usize>,
    running_bytes: Cell<usize>,
    heard: Cell<bool>,
}

impl Connection {
    fn new(peers: Rc<Peers>, from: NodeId) -> Self {
        let (running, running_bytes, heard) = Default::default();
        Self { peers, from, outbox: Outbox::default(), running, running_bytes, heard }
    }

    async fn run(self: Rc<Self>, stream: Stream) {
        let (reader, mut writer) = stream.split();
        select(select(pin!(self.receive(reader)), pin!(self.outbox.pump(&mut writer))), pin!(self.watch())).await;
    }

    async fn receive(self: &Rc<Self>, reader: impl AsyncRead + Unpin) {
        let mut reader = BufReader::with_capacity(READ_BUFFER_BYTES, reader);
        while let Ok(frame) = frame::read(&mut reader, MAX_MESSAGE_BYTES, &self.heard).await {
            if !matches!(frame.kind, Kind::Call | Kind::Notice) || !self.peers.is_member(self.from) {
                return;
            }
            self.dispatch(frame);
            while self.is_saturated() {
                self.outbox.drained.listen().await;
            }
            ballast_io::yield_if_needed().await;
        }
    }

    fn is_saturated(&self) -> bool {
        self.running.get() >= MAX_RUNNING || self.running_bytes.get() >= MAX_RUNNING_BYTES || self.outbox.is_full()
    }

    /// A handler starts here, in the order of arrival. It runs to its end even if the connection closes.
    fn dispatch(self: &Rc<Self>, frame: Frame) {
        let size_bytes = frame.size_bytes();
        let call = (frame.kind == Kind::Call).then_some(frame.call);
        let Some(mut work) = self.peers.handle(frame.service, self.from, frame.message) else {
            return self.answer(call, Kind::Unserved, Message::default());
        };
        if let Some(reply) = (&mut work).now_or_never() {
            return self.answer(call, Kind::Reply, reply);
        }
        self.running.update(|count| count + 1);
        self.running_bytes.update(|bytes| bytes + size_bytes);
        let this = self.clone();
        let finish = async move {
            this.answer(call, Kind::Reply, work.await);
            this.running.update(|count| count - 1);
            this.running_bytes.update(|bytes| bytes - size_bytes);
            this.outbox.drained.notify(usize::MAX);
        };
        spawn(finish).detach();
    }

    fn answer(&self, call: Option<u64>, kind: Kind, reply: Message) {
        match call {
            Some(call) if reply.fits_a_frame() => self.outbox.push(Frame::new(kind, call, reply)),
            Some(call) => self.outbox.push(Frame::new(Kind::Oversized, call, Message::default())),
            None => {}
        }
    }

    /// Shows signs of life while the caller has reason to look for them. Returns once the caller is gone.
    async fn watch(&self) {
        let mut idle_ticks = 0;
        while idle_ticks < 2 * IDLE_TICKS && self.peers.is_member(self.from) {
            sleep(TICK).await;
            let busy = self.heard.take() || self.running.get() > 0;
            idle_ticks = if busy { 0 } else { idle_ticks + 1 };
            if busy && self.outbox.is_empty() {
                self.outbox.push(Frame::new(Kind::Alive, 0, Message::default()));
            }
        }
    }
}
