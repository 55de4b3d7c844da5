//! Accepts connections, holds them to the limit, and drains them.

use crate::{Body, Config, Refusal, Request, Response, connection, host_of};
use ballast_io::{Event, Task, net::Listener, sleep, spawn, timeout};
use futures::{FutureExt, future::select};
use slab::Slab;
use std::{
    cell::{Cell, RefCell},
    io::ErrorKind,
    net::IpAddr,
    panic::AssertUnwindSafe,
    pin::pin,
    rc::Rc,
    time::Duration,
};

/// Keeps a core from spinning while the process is out of descriptors.
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(50);

pub trait Handler: 'static {
    /// A panic here is answered with 500 and ends only this connection.
    fn handle(&self, request: &Request, body: &mut Body) -> impl Future<Output = Response>;

    /// Words the answer to a request that the server itself turns away.
    fn refuse(&self, refusal: Refusal) -> Response {
        Response::new(refusal.status()).with_header("Content-Type", "text/plain").with_body(format!("{refusal}\n"))
    }
}

/// What the connections of one listener share.
pub(crate) struct Server<H> {
    pub handler: Rc<H>,
    pub config: Config,
    /// Set while draining, and while a new client waits for a place.
    pub is_shedding: Cell<bool>,
    /// Idle connections listen, so the one that has been idle longest hears first.
    pub shed: Event,
    /// Each with its host.
    connections: RefCell<Slab<(IpAddr, Task<()>)>>,
    connection_ended: Event,
}

/// Serves until `drain` completes. It then stops listening, lets requests in progress finish within the drain timeout,
/// and returns. Dropping the future ends every connection at once.
pub async fn serve<H: Handler>(listener: Listener, config: Config, handler: Rc<H>, drain: impl Future<Output = ()>) {
    let running = Running(Rc::new(Server {
        handler,
        config,
        is_shedding: Cell::new(false),
        shed: Event::new(),
        connections: RefCell::default(),
        connection_ended: Event::new(),
    }));
    let server = &running.0;
    select(pin!(drain), pin!(server.accept_from(&listener))).await;
    drop(listener);
    server.is_shedding.set(true);
    server.shed.notify(usize::MAX);
    if timeout(server.config.limits.drain_timeout, server.until_fewer_than(1)).await.is_err() {
        tracing::warn!(connections = server.connections.borrow().len(), "the drain timed out; closing connections");
    }
}

struct Running<H>(Rc<Server<H>>);

impl<H> Drop for Running<H> {
    fn drop(&mut self) {
        self.0.connections.take();
    }
}

impl<H: Handler> Server<H> {
    async fn accept_from(self: &Rc<Self>, listener: &Listener) {
        loop {
            let (stream, remote) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::NotConnected) => {
                    continue;
                }
                Err(error) => {
                    tracing::warn!(%error, "could not accept a connection");
                    self.shed.notify(1);
                    sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
                    continue;
                }
            };
            let remote = remote.ip().to_canonical();
            if !self.has_its_share(remote) {
                self.make_room().await;
                self.start(host_of(remote), connection::run(self.clone(), stream, remote));
            }
            ballast_io::yield_if_needed().await;
        }
    }

    fn has_its_share(&self, remote: IpAddr) -> bool {
        let is_counted = |_: &usize| !remote.is_loopback() && !self.config.proxies.trusts(remote);
        self.config.max_connections_of_host.filter(is_counted).is_some_and(|most| {
            self.connections.borrow().iter().filter(|(_, (host, _))| *host == host_of(remote)).count() >= most
        })
    }

    async fn make_room(&self) {
        let limit = self.config.limits.max_connections.max(1);
        if self.connections.borrow().len() >= limit {
            self.is_shedding.set(true);
            self.shed.notify(1);
            self.until_fewer_than(limit).await;
            self.is_shedding.set(false);
        }
    }

    fn start(self: &Rc<Self>, host: IpAddr, connection: impl Future<Output = ()> + 'static) {
        let (server, key) = (self.clone(), self.connections.borrow().vacant_key());
        let task = spawn(AssertUnwindSafe(connection).catch_unwind().map(move |_| {
            server.connections.borrow_mut().try_remove(key);
            server.connection_ended.notify(1);
        }));
        self.connections.borrow_mut().insert((host, task));
    }

    async fn until_fewer_than(&self, count: usize) {
        while self.connections.borrow().len() >= count {
            self.connection_ended.listen().await;
        }
    }
}
