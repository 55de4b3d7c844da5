//! One core's way to other nodes, and its handlers for their calls.

use crate::{
    CallError, Members, Mesh, Message, Service, View, heartbeat, inbound, link::Link, message::Lane, published::Cached,
};
use ballast_io::{net::Listener, sleep, spawn, timeout};
use ballast_types::NodeId;
use bytes::Bytes;
use futures::future::LocalBoxFuture;
use std::{cell::RefCell, collections::BTreeMap, rc::Rc, sync::Arc, time::Duration};

/// For this long after a failed connect, calls fail at once with its cause.
const PAUSE_BEFORE_RECONNECT: Duration = Duration::from_millis(50);

type Handler = Rc<dyn Fn(NodeId, Message) -> LocalBoxFuture<'static, Message>>;
type GuestHandler = Rc<dyn Fn(Bytes) -> LocalBoxFuture<'static, Bytes>>;

pub struct Peers {
    mesh: Arc<Mesh>,
    members: Cached<Members>,
    view: Cached<View>,
    links: RefCell<BTreeMap<(NodeId, Lane), Rc<Link>>>,
    handlers: RefCell<BTreeMap<u8, Handler>>,
    guest_handler: RefCell<Option<GuestHandler>>,
}

impl Peers {
    /// Serves `listener` on the current core, for as long as the core runs.
    pub fn start(mesh: Arc<Mesh>, listener: Listener) -> Rc<Self> {
        let peers = Rc::new(Self {
            mesh: mesh.clone(),
            members: Cached::default(),
            view: Cached::default(),
            links: RefCell::default(),
            handlers: RefCell::default(),
            guest_handler: RefCell::default(),
        });
        peers.serve(Service::Heartbeat, move |_, ping| Box::pin(std::future::ready(heartbeat::answer(&mesh, &ping))));
        let owner = HandlerOwner(peers.clone());
        spawn(async move { inbound::accept(owner.peers(), listener).await }).detach();
        peers
    }

    /// Keeps the whole node's [`View`] fresh from this core. Call it on one core of each node.
    pub fn start_heartbeats(self: &Rc<Self>) {
        spawn(heartbeat::watch_members(self.clone())).detach();
    }

    pub fn local(&self) -> NodeId {
        self.mesh.node
    }

    pub fn mesh(&self) -> &Arc<Mesh> {
        &self.mesh
    }

    pub fn view(&self) -> Arc<View> {
        self.view.get(&self.mesh.view)
    }

    /// Resolves when, after this call, a node goes up or down, restarts, joins or leaves.
    pub fn liveness_changed(&self) -> impl Future<Output = ()> + use<> {
        self.mesh.liveness_changed.listen()
    }

    /// Sets what this node's heartbeats carry.
    pub fn publish_report(&self, report: Bytes) {
        self.mesh.publish_report(report);
    }

    /// Sets this core's handler. A call may land on any core, so each registers its own.
    pub fn serve(
        &self,
        service: Service,
        handler: impl Fn(NodeId, Message) -> LocalBoxFuture<'static, Message> + 'static,
    ) {
        self.handlers.borrow_mut().insert(service as u8, Rc::new(handler));
    }

    /// Sets this core's handler for callers who have proven nothing.
    pub fn serve_guests(&self, handler: impl Fn(Bytes) -> LocalBoxFuture<'static, Bytes> + 'static) {
        self.guest_handler.replace(Some(Rc::new(handler)));
    }

    /// Runs the service's handler on `node`, at most once. On another node the handler runs to its end whatever
    /// becomes of the caller; on this one it runs in the caller's task.
    pub async fn call(
        self: &Rc<Self>,
        node: NodeId,
        service: Service,
        message: Message,
        limit: Duration,
    ) -> Result<Message, CallError> {
        if !message.fits_a_frame() {
            return Err(CallError::not_sent(node, "the message is too large"));
        }
        if node != self.local() {
            return self.link(node, service).call(service, message, limit).await;
        }
        let Some(work) = self.handle(service as u8, node, message) else {
            return Err(CallError::not_sent(node, format!("it does not serve {service:?} yet")));
        };
        timeout(limit, work).await.map_err(|timed_out| CallError::unanswered(node, timed_out))
    }

    /// Sends one way, and drops the message if the connection is down or backed up. Handlers on another node start
    /// in the order of sending.
    pub fn notify(self: &Rc<Self>, node: NodeId, service: Service, message: Message) {
        if node == self.local() {
            let this = self.clone();
            let deliver = async move {
                if let Some(work) = this.handle(service as u8, node, message) {
                    work.await;
                }
            };
            spawn(deliver).detach();
        } else if message.fits_a_frame() {
            self.link(node, service).notify(service, message);
        }
    }

    pub(crate) fn is_member(&self, node: NodeId) -> bool {
        self.members.get(&self.mesh.members).nodes.contains_key(&node)
    }

    pub(crate) fn handle(
        &self,
        service: u8,
        from: NodeId,
        message: Message,
    ) -> Option<LocalBoxFuture<'static, Message>> {
        let handler = self.handlers.borrow().get(&service)?.clone();
        Some(handler(from, message))
    }

    pub(crate) fn handle_guest(&self, request: Bytes) -> Option<LocalBoxFuture<'static, Bytes>> {
        let handler = self.guest_handler.borrow().clone()?;
        Some(handler(request))
    }

    fn link(self: &Rc<Self>, node: NodeId, service: Service) -> Rc<Link> {
        let key = (node, service.lane());
        let open = || {
            let link = Rc::new(Link::new(node));
            let (this, running) = (self.clone(), link.clone());
            let run = async move {
                if !running.run(&this.mesh).await {
                    sleep(PAUSE_BEFORE_RECONNECT).await;
                }
                this.links.borrow_mut().remove(&key);
            };
            spawn(run).detach();
            link
        };
        self.links.borrow_mut().entry(key).or_insert_with(open).clone()
    }
}

/// Handlers hold services that hold the `Peers`. This breaks the cycle when the core ends.
struct HandlerOwner(Rc<Peers>);

impl HandlerOwner {
    fn peers(&self) -> Rc<Peers> {
        self.0.clone()
    }
}

impl Drop for HandlerOwner {
    fn drop(&mut self) {
        drop((self.0.handlers.take(), self.0.guest_handler.take()));
    }
}
