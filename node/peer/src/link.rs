//! One outgoing connection, and the calls that wait on it.

use crate::{
    CallError, MAX_MESSAGE_BYTES, Mesh, Message, Service,
    frame::{self, Frame, Kind},
    handshake,
    outbox::Outbox,
};
use ballast_io::{oneshot, sleep, timeout};
use ballast_types::NodeId;
use futures::{AsyncRead, AsyncReadExt, future::select, io::BufReader};
use std::{
    cell::{Cell, OnceCell, RefCell},
    collections::BTreeMap,
    io,
    pin::pin,
    time::Duration,
};

/// How often each end of a connection checks on it. Ticks are counted, not timed, so that a pause of this node is
/// not taken for the other's silence.
pub const TICK: Duration = Duration::from_secs(1);
pub const IDLE_TICKS: u32 = 60;
pub const READ_BUFFER_BYTES: usize = 16 << 10;
const SILENT_TICKS: u32 = 5;
/// A call with this limit or more outlasts a connection that has gone silent, so it cannot arrive after it has failed.
pub const LONGEST_SILENCE: Duration = TICK.saturating_mul(SILENT_TICKS + 2);
const SILENT_TICKS_OF_A_DOWN_NODE: u32 = 2;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const TIMED_OUT: &str = "the call timed out";

pub struct Link {
    node: NodeId,
    outbox: Outbox,
    waiting: RefCell<BTreeMap<u64, oneshot::Sender<Frame>>>,
    last_call: Cell<u64>,
    heard: Cell<bool>,
    /// Why it closed.
    closed: OnceCell<String>,
}

impl Link {
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            outbox: Outbox::default(),
            waiting: RefCell::default(),
            last_call: Cell::new(0),
            heard: Cell::new(false),
            closed: OnceCell::new(),
        }
    }

    pub async fn call(&self, service: Service, message: Message, limit: Duration) -> Result<Message, CallError> {
        let call = self.last_call.get() + 1;
        self.last_call.set(call);
        let mut pending = Pending { link: self, call, queued: false };
        let exchange = async {
            while self.outbox.is_full() && self.closed.get().is_none() {
                self.outbox.drained.listen().await;
            }
            if self.closed.get().is_some() {
                return None;
            }
            let (answer, answered) = oneshot::channel();
            self.waiting.borrow_mut().insert(call, answer);
            self.outbox.push(Frame { kind: Kind::Call, service: service as u8, call, message });
            pending.queued = true;
            answered.await.ok()
        };
        let Ok(Some(answer)) = timeout(limit, exchange).await else {
            let cause = self.closed.get().map_or(TIMED_OUT, String::as_str);
            let unsent = !pending.queued || self.outbox.withdraw(call);
            return Err(if unsent {
                CallError::not_sent(self.node, cause)
            } else {
                CallError::unanswered(self.node, cause)
            });
        };
        match answer.kind {
            Kind::Reply => Ok(answer.message),
            Kind::Unserved => Err(CallError::not_sent(self.node, format!("it does not serve {service:?} yet"))),
            _ => Err(CallError::unanswered(self.node, "its reply was too large to send")),
        }
    }

    pub fn notify(&self, service: Service, message: Message) {
        if self.closed.get().is_none() && !self.outbox.is_full() {
            self.outbox.push(Frame { kind: Kind::Notice, service: service as u8, call: 0, message });
        }
    }

    /// Connects and carries frames until the link closes. Returns whether it ever connected.
    pub async fn run(&self, mesh: &Mesh) -> bool {
        let Some(address) = mesh.address_of(self.node) else {
            self.close("it is not a member".into());
            return false;
        };
        let stream = match timeout(CONNECT_TIMEOUT, handshake::dial(mesh, self.node, address)).await {
            Ok(connected) => connected.map_err(|error| error.to_string()),
            Err(timed_out) => Err(timed_out.to_string()),
        };
        let Ok(stream) = stream.map_err(|cause| self.close(format!("connecting to {address}: {cause}"))) else {
            return false;
        };
        let (reader, mut writer) = stream.split();
        let (receiving, sending) = (pin!(self.receive(reader)), pin!(self.outbox.pump(&mut writer)));
        let traffic = pin!(async { select(receiving, sending).await.factor_first().0.to_string() });
        let watching = pin!(self.watch(|| mesh.address_of(self.node) == Some(address), mesh));
        self.close(select(traffic, watching).await.factor_first().0);
        true
    }

    async fn receive(&self, reader: impl AsyncRead + Unpin) -> io::Error {
        let mut reader = BufReader::with_capacity(READ_BUFFER_BYTES, reader);
        loop {
            let frame = match frame::read(&mut reader, MAX_MESSAGE_BYTES, &self.heard).await {
                Ok(frame) => frame,
                Err(error) => return error,
            };
            match frame.kind {
                Kind::Alive => {}
                Kind::Reply | Kind::Unserved | Kind::Oversized => {
                    if let Some(caller) = self.waiting.borrow_mut().remove(&frame.call) {
                        _ = caller.send(frame);
                    }
                }
                kind => return frame::malformed(format!("a called node sent a {kind:?} frame")),
            }
            ballast_io::yield_if_needed().await;
        }
    }

    /// Returns a reason to close. TCP alone takes minutes to give up on a dead path, and as long to notice its return.
    async fn watch(&self, is_current: impl Fn() -> bool, mesh: &Mesh) -> String {
        let (mut silent_ticks, mut idle_ticks) = (0, 0);
        loop {
            sleep(TICK).await;
            let busy = self.outbox.spoke.take() || !self.outbox.is_empty() || !self.waiting.borrow().is_empty();
            idle_ticks = if busy { 0 } else { idle_ticks + 1 };
            silent_ticks = if !self.heard.take() && (busy || silent_ticks > 0) { silent_ticks + 1 } else { 0 };
            if silent_ticks >= SILENT_TICKS
                || silent_ticks >= SILENT_TICKS_OF_A_DOWN_NODE && !mesh.view.get().is_up(self.node)
            {
                return "the connection fell silent".into();
            }
            if idle_ticks >= IDLE_TICKS {
                return "the connection was idle".into();
            }
            if !is_current() {
                return "it has moved or left".into();
            }
        }
    }

    /// The queue stays, so that each caller can tell whether its call had left.
    fn close(&self, cause: String) {
        tracing::debug!(node = %self.node, cause, "closed a connection");
        _ = self.closed.set(cause);
        self.waiting.take();
        self.outbox.drained.notify(usize::MAX);
    }
}

/// Forgets a call whose caller has gone.
struct Pending<'a> {
    link: &'a Link,
    call: u64,
    queued: bool,
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        if self.link.waiting.borrow_mut().remove(&self.call).is_some() {
            self.link.outbox.withdraw(self.call);
        }
    }
}
