//! The settings of `ballast serve`. One struct is both the flags and the file; a flag wins.
//!
//! A field marked `#[arg(skip)]` is only in the file. docs/configuration.md lists every setting.

mod audit;
pub mod file;
mod values;

pub use values::{Address, CpuList, DiskPath, MIN_DISK_BYTES, Network, Size, Span, Text};

use anyhow::{Result, bail};
use ballast_catalog::{Consistency, Ingest, Protection, SiteName};
use ballast_cluster::Tuning;
use ballast_types::NodeId;
use serde::{Deserialize, de::IgnoredAny};
use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    num::NonZeroUsize,
    path::{Path, PathBuf},
    time::Duration,
};

pub const DEFAULT_DATA_DIR: &str = "ballast-data";
const MAX_ADMIN_CONNECTIONS: usize = 256;
const MAX_ADMIN_CONNECTIONS_OF_HOST: usize = 32;

#[derive(Clone, Default, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Metadata, keys and the default disk file [default: ./ballast-data]
    #[arg(long, value_name = "DIR")]
    #[serde(alias = "data-dir")]
    data_dir: Option<PathBuf>,

    /// A block device, or a file made at SIZE (512MiB, 8GiB) if missing. Repeatable
    /// [default: one file in the data directory, sized to suit the free space]
    #[arg(long = "disk", value_name = "PATH[:SIZE]")]
    #[serde(alias = "disk")]
    pub disks: Vec<Text<DiskPath>>,

    /// A device to use only if it is one of this node's disks already. Repeatable
    #[arg(long = "find-disk", value_name = "PATH")]
    #[serde(skip)]
    pub find_disks: Vec<PathBuf>,

    /// Where an appliance's upgrade service listens. The appliance sets it
    #[arg(long, value_name = "PATH", hide = true)]
    #[serde(skip)]
    pub appliance_socket: Option<PathBuf>,

    /// S3 over HTTP [default: 127.0.0.1:9000]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Text<Address>>,

    /// S3 over HTTPS; self-signed unless --tls-cert and --tls-key are given [default: off]
    #[arg(long, value_name = "ADDR")]
    #[serde(alias = "tls-listen")]
    tls_listen: Option<Text<Address>>,

    /// The certificate chain for HTTPS, in PEM
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "tls-cert")]
    pub tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "tls-key")]
    pub tls_key: Option<PathBuf>,

    /// The admin API; HTTPS unless the address is loopback [default: 127.0.0.1:9001]
    #[arg(long, value_name = "ADDR")]
    #[serde(alias = "admin-listen")]
    admin_listen: Option<Text<Address>>,

    /// Traffic between nodes [default: 127.0.0.1:9002]
    #[arg(long, value_name = "ADDR")]
    #[serde(alias = "peer-listen")]
    peer_listen: Option<Text<Address>>,

    /// Where other nodes reach this one [default: the address of --peer-listen]
    #[arg(long, value_name = "ADDR")]
    #[serde(alias = "peer-advertise")]
    pub peer_advertise: Option<Text<Address>>,

    /// CPUs to run on, such as 0 or 0-3 [default: all that the process may use]
    #[arg(long, value_name = "LIST")]
    pub cores: Option<Text<CpuList>>,

    /// First start only: auto, copies:N or ec:K+M [default: auto]
    #[arg(long, value_name = "P")]
    pub protection: Option<Text<Protection>>,

    /// First start only: the site that this node stands in [default: site-1]
    #[arg(long, value_name = "NAME")]
    pub site: Option<Text<SiteName>>,

    /// First start only: join a cluster, with a token from `ballast admin join-token`
    #[arg(long, value_name = "TOKEN")]
    pub join: Option<String>,

    /// The same settings, and all others, in TOML; flags win
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    config: Option<PathBuf>,

    /// For this start only: go on with what is left of damaged metadata, without its latest writes
    #[arg(long)]
    #[serde(skip)]
    salvage_metadata: bool,

    /// Check the settings and exit, having changed nothing
    #[arg(long)]
    #[serde(skip)]
    pub check: bool,

    /// More names and addresses for the self-signed certificate.
    #[arg(skip)]
    pub tls_names: Vec<String>,
    /// Where to look for members whose listed addresses are all out of date.
    #[arg(skip)]
    pub peer_addresses: BTreeMap<Text<NodeId>, Text<Address>>,
    #[arg(skip)]
    pub new_cluster: NewCluster,
    #[arg(skip)]
    pub s3: S3,
    #[arg(skip)]
    pub http: Http,
    #[arg(skip)]
    pub proxy: Proxy,
    #[arg(skip)]
    pub log: Log,
    #[arg(skip)]
    pub audit: audit::Audit,
    #[arg(skip)]
    metadata: Metadata,
    /// On an appliance one file holds both the machine's settings and the node's.
    #[arg(skip)]
    appliance: IgnoredAny,
}

/// What a cluster starts with. `ballast admin settings` changes them later.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NewCluster {
    pub region: Option<String>,
    pub ingest: Option<Text<Ingest>>,
    pub consistency: Option<Text<Consistency>>,
    pub voters: Option<u8>,
    pub encrypt_by_default: Option<bool>,
    pub compress: Option<bool>,
    pub object_lock_allowed: Option<bool>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct S3 {
    pub domains: Vec<String>,
    pub require_signed_headers: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    max_connections: Option<NonZeroUsize>,
    head_timeout: Option<Text<Span>>,
    idle_timeout: Option<Text<Span>>,
    stall_timeout: Option<Text<Span>>,
    drain_timeout: Option<Text<Span>>,
    pub drain_notice: Option<Text<Span>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Proxy {
    trusted: Vec<Text<Network>>,
    protocol: bool,
    /// Apart from S3's, which may pass TCP on as it comes, with whatever `X-Forwarded-For` the client wrote.
    admin_trusted: Vec<Text<Network>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: Option<Text<tracing::Level>>,
    pub json: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Metadata {
    cache_size: Option<Text<Size>>,
    split_size: Option<Text<Size>>,
}

impl Config {
    /// Lays these flags over the file that they name, and checks the whole.
    pub fn load(self) -> Result<Self> {
        let file = match &self.config {
            Some(path) => file::read(path)?.relative_to(path.parent().unwrap_or(Path::new(""))),
            None => Self::default(),
        };
        let config = Self {
            data_dir: self.data_dir.or(file.data_dir),
            disks: if self.disks.is_empty() { file.disks } else { self.disks },
            listen: self.listen.or(file.listen),
            tls_listen: self.tls_listen.or(file.tls_listen),
            tls_cert: self.tls_cert.or(file.tls_cert),
            tls_key: self.tls_key.or(file.tls_key),
            admin_listen: self.admin_listen.or(file.admin_listen),
            peer_listen: self.peer_listen.or(file.peer_listen),
            peer_advertise: self.peer_advertise.or(file.peer_advertise),
            cores: self.cores.or(file.cores),
            protection: self.protection.or(file.protection),
            site: self.site.or(file.site),
            join: self.join.or(file.join),
            find_disks: self.find_disks,
            appliance_socket: self.appliance_socket,
            check: self.check,
            salvage_metadata: self.salvage_metadata,
            ..file
        };
        config.check()?;
        Ok(config)
    }

    fn relative_to(mut self, directory: &Path) -> Self {
        let named = [&mut self.data_dir, &mut self.tls_cert, &mut self.tls_key, &mut self.audit.directory];
        for path in named.into_iter().flatten().chain(self.disks.iter_mut().map(|disk| &mut disk.0.path)) {
            *path = directory.join(&*path);
        }
        self
    }

    fn check(&self) -> Result<()> {
        if self.tls_cert.is_some() != self.tls_key.is_some() {
            bail!("--tls-cert and --tls-key go together: give both, or neither for a self-signed certificate");
        }
        if self.proxy.protocol && self.proxy.trusted.is_empty() {
            bail!("proxy.protocol is on and no proxy is trusted: list the load balancers in proxy.trusted");
        }
        let limits = self.s3_listener().limits;
        if [limits.head_timeout, limits.idle_timeout, limits.stall_timeout].contains(&Duration::ZERO) {
            bail!("a timeout under [http] is zero, which would refuse every request: give it a length, such as 30s");
        }
        self.audit.check()
    }

    pub fn data_dir(&self) -> &Path {
        self.data_dir.as_deref().unwrap_or(Path::new(DEFAULT_DATA_DIR))
    }

    pub fn cpus(&self) -> Vec<usize> {
        self.cores.clone().map_or_else(ballast_io::allowed_cpus, |list| list.0.0)
    }

    pub fn listen(&self) -> SocketAddr {
        address_or_port(self.listen, 9000)
    }

    pub fn tls_listen(&self) -> Option<SocketAddr> {
        self.tls_listen.map(|address| address.0.0)
    }

    pub fn admin_listen(&self) -> SocketAddr {
        address_or_port(self.admin_listen, 9001)
    }

    pub fn peer_listen(&self) -> SocketAddr {
        address_or_port(self.peer_listen, 9002)
    }

    pub fn first_settings(&self) -> ballast_catalog::Settings {
        let (usual, chosen) = (ballast_catalog::Settings::default(), &self.new_cluster);
        ballast_catalog::Settings {
            protection: self.protection.map_or(usual.protection, |text| text.0),
            region: chosen.region.clone().unwrap_or(usual.region),
            ingest: chosen.ingest.map_or(usual.ingest, |text| text.0),
            consistency: chosen.consistency.map_or(usual.consistency, |text| text.0),
            voters: chosen.voters.unwrap_or(usual.voters),
            encrypt_by_default: chosen.encrypt_by_default.unwrap_or(usual.encrypt_by_default),
            compress: chosen.compress.unwrap_or(usual.compress),
            object_lock_allowed: chosen.object_lock_allowed.unwrap_or(usual.object_lock_allowed),
            ..usual
        }
    }

    pub fn tuning(&self) -> Tuning {
        let (mut tuning, chosen) = (Tuning::default(), &self.metadata);
        tuning.meta.cache_bytes = chosen.cache_size.map_or(tuning.meta.cache_bytes, |size| size.0.0);
        tuning.meta.split_bytes = chosen.split_size.map_or(tuning.meta.split_bytes, |size| size.0.0);
        tuning.meta.salvage = self.salvage_metadata;
        tuning
    }

    pub fn s3_service(&self) -> ballast_s3::Config {
        ballast_s3::Config { domains: self.s3.domains.clone(), require_signed_headers: self.s3.require_signed_headers }
    }

    /// For the S3 listeners, without their TLS.
    pub fn s3_listener(&self) -> ballast_http::Config {
        let (usual, chosen) = (ballast_http::Limits::default(), &self.http);
        let limits = ballast_http::Limits {
            max_connections: chosen.max_connections.map_or(usual.max_connections, NonZeroUsize::get),
            head_timeout: span_or(chosen.head_timeout, usual.head_timeout),
            idle_timeout: span_or(chosen.idle_timeout, usual.idle_timeout),
            stall_timeout: span_or(chosen.stall_timeout, usual.stall_timeout),
            drain_timeout: span_or(chosen.drain_timeout, usual.drain_timeout),
        };
        let trusted = self.proxy.trusted.iter().map(|network| network.0.0).collect();
        let proxies = ballast_http::Proxies { trusted, proxy_protocol: self.proxy.protocol };
        ballast_http::Config { limits, proxies, ..Default::default() }
    }

    pub fn admin_listener(&self) -> ballast_http::Config {
        let trusted = self.proxy.admin_trusted.iter().map(|network| network.0.0).collect();
        ballast_http::Config {
            tls: None,
            limits: ballast_http::Limits { max_connections: MAX_ADMIN_CONNECTIONS, ..Default::default() },
            proxies: ballast_http::Proxies { trusted, proxy_protocol: false },
            max_connections_of_host: Some(MAX_ADMIN_CONNECTIONS_OF_HOST),
        }
    }
}

fn address_or_port(chosen: Option<Text<Address>>, port: u16) -> SocketAddr {
    chosen.map_or((Ipv4Addr::LOCALHOST, port).into(), |address| address.0.0)
}

pub fn span_or(chosen: Option<Text<Span>>, usual: Duration) -> Duration {
    chosen.map_or(usual, |span| span.0.0)
}
