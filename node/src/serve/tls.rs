//! The certificate that clients see: the operator's, or one under an authority of the node's own.
//!
//! The authority stays in the data directory, so a client that trusts it once goes on trusting a node whose names or
//! addresses change.

use super::{certificate_files::CertificateFiles, sockets::own_addresses};
use crate::{
    config::Config,
    data_dir::{DataDir, Readers},
};
use anyhow::{Context, Result};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer},
};
use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, SystemTime},
};

/// What a client is told to trust.
pub const AUTHORITY_CERTIFICATE: &str = "tls-ca.pem";
/// The authority's key and its certificate, in one file so that a crash cannot part them.
const AUTHORITY: &str = "tls-ca.key";
const DAY: Duration = Duration::from_secs(86_400);
const LIFETIME_DAYS: u32 = 3650;

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

/// The chain that new connections get.
#[derive(Clone)]
pub enum ServedCertificate {
    Operators(Arc<CertificateFiles>),
    SelfSigned(Vec<CertificateDer<'static>>),
}

impl ServedCertificate {
    pub fn chain(&self) -> Vec<CertificateDer<'static>> {
        match self {
            Self::Operators(files) => files.current().cert.clone(),
            Self::SelfSigned(chain) => chain.clone(),
        }
    }
}

pub fn server_config(config: &Config, data_dir: &DataDir) -> Result<(Arc<ServerConfig>, ServedCertificate)> {
    let builder = ServerConfig::builder_with_provider(ballast_io::net::tls_provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth();
    let (mut server, served) = match (&config.tls_cert, &config.tls_key) {
        (Some(certificate), Some(key)) => {
            let files = CertificateFiles::follow(certificate, key)?;
            (builder.with_cert_resolver(files.clone()), ServedCertificate::Operators(files))
        }
        _ => {
            let (chain, key) = self_signed(config, data_dir)?;
            (builder.with_single_cert(chain.clone(), key)?, ServedCertificate::SelfSigned(chain))
        }
    };
    server.ignore_client_order = true;
    server.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
    Ok((Arc::new(server), served))
}

fn self_signed(config: &Config, data_dir: &DataDir) -> Result<Identity> {
    let authority = data_dir.read_or_make(AUTHORITY, make_authority)?;
    let damaged = || format!("{} is damaged: delete it to get a new one", data_dir.path().join(AUTHORITY).display());
    let (key, certificate) = authority.split_at(authority.find("-----BEGIN CERTIFICATE").with_context(damaged)?);
    let issuer =
        KeyPair::from_pem(key).and_then(|key| Issuer::from_ca_cert_pem(certificate, key)).with_context(damaged)?;
    data_dir.write(AUTHORITY_CERTIFICATE, certificate.as_bytes(), Readers::Anyone)?;

    let mut params = CertificateParams::new(names(config)).context("tls_names and s3.domains must be ASCII")?;
    params.distinguished_name.push(DnType::CommonName, "Ballast node");
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    params.use_authority_key_identifier_extension = true;
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + DAY * LIFETIME_DAYS).into();
    let key = KeyPair::generate()?;
    Ok((vec![params.signed_by(&key, &issuer)?.into()], key.into()))
}

fn make_authority() -> Result<String> {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, format!("Ballast node authority {:016x}", ballast_io::random()));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let key = KeyPair::generate()?;
    Ok(key.serialize_pem() + &params.self_signed(&key)?.pem())
}

fn names(config: &Config) -> Vec<String> {
    let mut names = BTreeSet::from(["localhost", "127.0.0.1", "::1"].map(String::from));
    names.extend(rustix::system::uname().nodename().to_str().ok().filter(|name| name.is_ascii()).map(String::from));
    let listening = config.tls_listen().into_iter().chain([config.admin_listen()]).map(|address| address.ip());
    names.extend(listening.chain(own_addresses()).filter(|ip| !ip.is_unspecified()).map(|ip| ip.to_string()));
    names.extend(config.s3.domains.iter().flat_map(|domain| [domain.clone(), format!("*.{domain}")]));
    names.extend(config.tls_names.iter().cloned());
    names.into_iter().collect()
}
