//! `ballast serve`: prepares what a node needs from the host, starts its cores, and waits for a signal.

mod certificate_files;
mod cores;
mod disks;
mod gate;
pub mod greeting;
mod log;
pub mod secrets;
mod sockets;
mod spares;
mod tls;

pub use disks::{HostDisks, remember_disks, remembered_paths};
pub use spares::Spare;
pub use tls::ServedCertificate;

use crate::{
    config::Config,
    data_dir::{Addresses, DataDir, Readers},
};
use anyhow::{Context, Result, bail};
use ballast_catalog::{Credentials, KeyFile};
use ballast_cluster::{Founding, NodeConfig, RecordStore, Token};
use ballast_observe::audit::AuditLog;
use ballast_types::ClusterId;
use greeting::RootKeys;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
};
use std::{
    fs, io,
    path::Path,
    sync::{Arc, mpsc},
    thread,
};

const IDENTITY: &str = "identity";
pub const METADATA: &str = "meta";

/// What every core may read.
pub struct Plan {
    config: Config,
    data_dir: Arc<DataDir>,
    addresses: Addresses,
    tls: Option<Arc<rustls::ServerConfig>>,
    certificate: Option<ServedCertificate>,
    admin_token: String,
    audit: Option<AuditLog>,
    root_keys: RootKeys,
    has_root_keys_file: bool,
}

/// What the main thread waits for.
enum News {
    Signal,
    CoreEnded(Result<()>),
}

pub fn run(config: Config) -> Result<()> {
    if config.check {
        config.join.as_deref().map(str::parse::<Token>).transpose().context("--join")?;
        return config.first_settings().check().context("[new_cluster]");
    }
    // First, so that a signal during a long start still ends in a clean exit.
    let signals = Signals::new([SIGTERM, SIGINT]).context("cannot listen for signals")?;
    log::start(&config.log);
    let cpus = check_machine(&config)?;
    let (sockets, addresses) = sockets::bind(&config, cpus.len())?;
    let data_dir = Arc::new(DataDir::lock(config.data_dir())?);
    let needs_tls = addresses.s3_tls.is_some() || addresses.admin != addresses.local_admin;
    let (tls, certificate) = needs_tls.then(|| tls::server_config(&config, &data_dir)).transpose()?.unzip();
    let admin_token = secrets::admin_token(&data_dir)?;
    let (node, root_keys) = node_config(&config, &data_dir, &addresses)?;
    let has_root_keys_file = data_dir.path().join(secrets::ROOT_KEYS).exists();
    let audit = open_audit_log(&config, &data_dir)?;
    data_dir.publish_addresses(&addresses)?;

    let plan = Plan {
        config,
        data_dir: data_dir.clone(),
        addresses,
        tls,
        certificate,
        admin_token,
        audit: audit.clone(),
        root_keys,
        has_root_keys_file,
    };
    let (tell, news) = mpsc::channel();
    let stop = cores::start(plan, node, cpus.iter().copied().zip(sockets), &tell)?;
    forward_signals(signals, tell)?;
    let outcome = wait(&news, cpus.len(), stop);
    audit.iter().for_each(AuditLog::close);
    data_dir.withdraw_addresses();
    outcome
}

fn open_audit_log(config: &Config, data_dir: &DataDir) -> Result<Option<AuditLog>> {
    let Some(options) = config.audit.options(data_dir.path()) else { return Ok(None) };
    let cure = format!("cannot keep the audit log in {}; audit.directory moves it", options.directory.display());
    AuditLog::open(options).map(Some).context(cure)
}

/// Returns the CPUs to run on.
fn check_machine(config: &Config) -> Result<Vec<usize>> {
    #[cfg(target_arch = "x86_64")]
    if !is_x86_feature_detected!("avx2") {
        bail!("this CPU has no AVX2, which erasure coding needs: use a newer one, or have the hypervisor pass it on");
    }
    let cpus = config.cpus();
    take_cpus(&cpus)?;
    ballast_io::check_runtime(cpus.len())?;
    Ok(cpus)
}

pub fn take_cpus(cpus: &[usize]) -> Result<()> {
    // The runtime reads the CPUs' layout there, and panics without it.
    if !Path::new("/sys/devices/system/cpu/online").exists() {
        bail!("cores cannot be pinned without /sys: mount sysfs there");
    }
    ballast_io::confine_to_cpus(cpus).context("--cores")
}

fn node_config(config: &Config, data_dir: &Arc<DataDir>, addresses: &Addresses) -> Result<(NodeConfig, RootKeys)> {
    let record = Arc::new(IdentityFile(data_dir.clone()));
    let is_settled = ballast_cluster::is_established(&*record)?;
    let join = config.join.as_deref().filter(|_| !is_settled).map(str::parse::<Token>).transpose().context("--join")?;
    let (founding, root_keys) = match is_settled || join.is_some() {
        true => (None, RootKeys::Earlier),
        false => founding(config, data_dir).map(|(founding, keys)| (Some(founding), keys))?,
    };
    let node = NodeConfig {
        address: addresses.peer,
        site: config.site.clone().map(|site| site.0).unwrap_or_default(),
        founding,
        join,
        tls: true,
        record,
        cluster_keys: Arc::new(KeyFile::new(data_dir.path())),
        disks: disks::offers(config, data_dir)?,
        address_hints: config.peer_addresses.iter().map(|(node, address)| (node.0, address.0.0)).collect(),
        tuning: config.tuning(),
    };
    Ok((node, root_keys))
}

fn founding(config: &Config, data_dir: &DataDir) -> Result<(Founding, RootKeys)> {
    let settings = config.first_settings();
    settings.check().context("[new_cluster]")?;
    let (root, shown) = match secrets::root_keys_from_environment()? {
        Some(root) => (root.clone(), RootKeys::FromEnvironment { access_key: root.access_key }),
        None => {
            let Credentials { access_key, secret_key } = secrets::stored_root_keys(data_dir)?;
            let shown = RootKeys::New { access_key: access_key.clone(), secret_key: secret_key.to_string() };
            (Credentials { access_key, secret_key }, shown)
        }
    };
    root.check().context(secrets::ACCESS_KEY_VARIABLE)?;
    Ok((Founding { settings, root }, shown))
}

fn forward_signals(mut signals: Signals, tell: mpsc::Sender<News>) -> Result<()> {
    let forward = move || signals.forever().for_each(|_| _ = tell.send(News::Signal));
    thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(())
}

/// The first signal begins a drain, and a second ends it. A core that fails takes the node with it.
fn wait(news: &mpsc::Receiver<News>, mut running: usize, stop: cores::Latch) -> Result<()> {
    while running > 0 {
        match news.recv()? {
            News::Signal if stop.set() => tracing::info!("draining; a second signal stops the node at once"),
            News::Signal => break,
            News::CoreEnded(outcome) => running -= outcome.map(|()| 1)?,
        }
    }
    Ok(())
}

/// The cluster that the node of this data directory belongs to. It takes no lock, so that node may be running.
pub fn cluster_in(data_dir: &Path) -> Result<Option<ClusterId>> {
    let path = data_dir.join(IDENTITY);
    match fs::read(&path) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
        read => Ok(ballast_cluster::cluster_of(&read.with_context(|| format!("cannot read {}", path.display()))?)?),
    }
}

pub struct IdentityFile(pub Arc<DataDir>);

impl RecordStore for IdentityFile {
    fn load(&self) -> io::Result<Option<Vec<u8>>> {
        self.0.read(IDENTITY)
    }

    fn save(&self, bytes: &[u8]) -> io::Result<()> {
        self.0.write(IDENTITY, bytes, Readers::Owner)
    }
}
