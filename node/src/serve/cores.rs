//! What each core does from its start to its end. The first also assembles the node, and serves the admin API.

use super::{HostDisks, METADATA, News, Plan, gate::Gate, greeting::greeting, sockets::CoreSockets};
use crate::{
    admin::{AdminApi, Host, output, relay},
    config::span_or,
    console::Console,
    metrics::{Machine, Metrics},
    upgrade::Upgrades,
};
use anyhow::{Result, anyhow};
use ballast_cluster::{Core, Metadata, Node, NodeConfig, Seat};
use ballast_http::{Handler, serve};
use ballast_io::{CoreHandle, Task, channel, net::BoundSocket, sleep, spawn};
use ballast_observe::audit::AuditLog;
use ballast_s3::S3;
use futures::future::{Either, join_all, select};
use std::{
    pin::pin,
    rc::Rc,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

/// Long enough for a load balancer that checks every second to see two failures.
const DRAIN_NOTICE_IN_A_CLUSTER: Duration = Duration::from_secs(3);

type Channel<T> = (channel::Sender<T>, channel::Receiver<T>);

/// Happens once, and any thread may wait for it.
#[derive(Clone)]
pub struct Latch(channel::Sender<()>, channel::Receiver<()>);

impl Latch {
    fn new() -> Self {
        let (sender, receiver) = channel::bounded(1);
        Self(sender, receiver)
    }

    /// False if it was set already.
    pub fn set(&self) -> bool {
        self.0.close()
    }

    async fn wait(&self) {
        _ = self.1.recv().await;
    }
}

/// The stages of a node's life, which the first core leads the others through.
struct Stages {
    plan: Plan,
    cores: usize,
    seats: Channel<(usize, CoreHandle<Seat>)>,
    ready: Latch,
    signalled: Latch,
    failing_health: Latch,
    closing: Latch,
    closed: Channel<()>,
    ended: Latch,
}

/// Starts a pinned thread for each core. Setting the latch drains the node.
pub fn start(
    plan: Plan,
    node: NodeConfig,
    cores: impl ExactSizeIterator<Item = (usize, CoreSockets)>,
    tell: &mpsc::Sender<News>,
) -> Result<Latch> {
    let stages = Arc::new(Stages {
        plan,
        cores: cores.len(),
        seats: channel::bounded(cores.len()),
        ready: Latch::new(),
        signalled: Latch::new(),
        failing_health: Latch::new(),
        closing: Latch::new(),
        closed: channel::bounded(cores.len()),
        ended: Latch::new(),
    });
    let mut node = Some(node);
    for (index, (cpu, sockets)) in cores.enumerate() {
        let (stages, node, tell) = (stages.clone(), node.take(), tell.clone());
        let core = ballast_io::start_core(cpu, move || run(stages, index, sockets, node))?;
        thread::Builder::new().name(format!("watch-{cpu}")).spawn(move || {
            let outcome = core.join().map_err(|_| anyhow!("the core on CPU {cpu} panicked"));
            _ = tell.send(News::CoreEnded(outcome.and_then(|outcome| outcome?)));
        })?;
    }
    Ok(stages.signalled.clone())
}

async fn run(stages: Arc<Stages>, index: usize, sockets: CoreSockets, node: Option<NodeConfig>) -> Result<()> {
    let _audit = stages.plan.audit.as_ref().map(AuditLog::attach);
    let seat = Rc::new(Seat::new(sockets.peer.into_listener()));
    stages
        .seats
        .0
        .send((index, CoreHandle::new(seat.clone())))
        .await
        .map_err(|_| anyhow!("the first core has gone"))?;
    let _s3 = spawn(serve_s3(stages.clone(), seat.clone(), sockets.s3, sockets.s3_tls));
    let Some(node) = node else {
        stages.ended.wait().await;
        return Ok(());
    };
    let plan = &stages.plan;
    let machine = Machine::new(plan.data_dir.path(), stages.cores, plan.certificate.clone(), plan.audit.clone())?;
    let api = Rc::new(AdminApi::new(&plan.admin_token, Metrics::new(machine)));
    let _admin = listen(plan, (sockets.admin, sockets.admin_tls), plan.config.admin_listener(), &api, &stages.ended);
    lead(&stages, node, &seat, &api).await?;
    stages.ended.set();
    Ok(())
}

/// Serves `handler` on a plain socket and a TLS one, each if there is one.
fn listen<H: Handler>(
    plan: &Plan,
    (plain, secure): (Option<BoundSocket>, Option<BoundSocket>),
    config: ballast_http::Config,
    handler: &Rc<H>,
    until: &Latch,
) -> Vec<Task<()>> {
    let start = |(socket, tls): (Option<BoundSocket>, _)| {
        let (config, until) = (ballast_http::Config { tls, ..config.clone() }, until.clone());
        Some(spawn(serve(socket?.into_listener(), config, handler.clone(), async move { until.wait().await })))
    };
    [(plain, None), (secure, plan.tls.clone())].into_iter().filter_map(start).collect()
}

async fn serve_s3(stages: Arc<Stages>, seat: Rc<Seat>, plain: BoundSocket, secure: Option<BoundSocket>) {
    let (plan, gate) = (&stages.plan, Rc::new(Gate::default()));
    let servers = listen(plan, (Some(plain), secure), plan.config.s3_listener(), &gate, &stages.closing);
    let open_then_drain = async {
        stages.ready.wait().await;
        let core = seat.core().await;
        gate.open(core.clone(), S3::new(core.grid.clone(), plan.config.s3_service())).await;
        stages.failing_health.wait().await;
        gate.begin_drain();
        std::future::pending::<()>().await;
    };
    select(pin!(open_then_drain), join_all(servers)).await;
    _ = stages.closed.0.try_send(());
}

async fn lead(stages: &Stages, config: NodeConfig, seat: &Seat, api: &Rc<AdminApi>) -> Result<()> {
    let mut seats = Vec::new();
    while seats.len() < stages.cores {
        seats.push(stages.seats.1.recv().await?);
    }
    seats.sort_by_key(|(index, _)| *index);
    let metadata = Metadata::Directory(stages.plan.data_dir.path().join(METADATA));
    let starting = Node::start(config, metadata, seats.into_iter().map(|(_, seat)| seat).collect());
    // Stopping part of the way through a start is as safe as a crash there.
    let Some(node) = stages.unless_signalled(starting).await.transpose()? else { return Ok(()) };
    let (core, disks) = (seat.core().await, HostDisks::new(stages.plan.data_dir.clone())?);
    disks.remember_given(&stages.plan.config).await?;
    let console = Console::new(core.grid.clone(), &stages.plan.addresses);
    let upgrades = match stages.plan.config.appliance_socket.clone() {
        Some(socket) => Some(Upgrades::start(core.clone(), socket, stages.plan.data_dir.clone()).await?),
        None => None,
    };
    api.open(Host { core: core.clone(), disks, console, upgrades });
    relay::serve(&core, api.clone()).await;

    let life = async {
        node.ready().await;
        stages.ready.set();
        _ = output::print(&greeting(&stages.plan, &core));
        node.removed().await;
        stages.closing.set();
        std::future::pending().await
    };
    let failure = async { select(pin!(node.failed()), pin!(life)).await.factor_first().0 };
    if let Some(failure) = stages.unless_signalled(failure).await {
        return Err(failure.into());
    }
    drain(stages, &core).await;
    Ok(())
}

/// Warns the load balancers, finishes the requests in progress, and only then stops what they and other nodes use.
async fn drain(stages: &Stages, core: &Core) {
    stages.failing_health.set();
    let is_balanced = core.peers.mesh().members().nodes.len() > 1 && !core.is_leaving() && core.catalog.has_lease();
    let usual_notice = if is_balanced { DRAIN_NOTICE_IN_A_CLUSTER } else { Duration::ZERO };
    sleep(span_or(stages.plan.config.http.drain_notice, usual_notice)).await;
    stages.closing.set();
    for _ in 0..stages.cores {
        _ = stages.closed.1.recv().await;
    }
    core.stop().await;
}

impl Stages {
    async fn unless_signalled<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        match select(pin!(self.signalled.wait()), pin!(work)).await {
            Either::Left(_) => None,
            Either::Right((output, _)) => Some(output),
        }
    }
}
