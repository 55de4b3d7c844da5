//! The operator's certificate, which follows its files so that a renewal needs no restart.

use anyhow::{Context, Result, anyhow};
use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use std::{
    path::{Path, PathBuf},
    sync::{Arc, PoisonError, RwLock},
    thread,
    time::Duration,
};

/// The files are read, not watched, which also sees a link that now points elsewhere.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct CertificateFiles {
    certificate: PathBuf,
    key: PathBuf,
    current: RwLock<Arc<CertifiedKey>>,
}

impl CertificateFiles {
    pub fn follow(certificate: &Path, key: &Path) -> Result<Arc<Self>> {
        let current = RwLock::new(Arc::new(load(certificate, key)?));
        let files = Arc::new(Self { certificate: certificate.into(), key: key.into(), current });
        let followed = files.clone();
        thread::Builder::new().name("certificate".into()).spawn(move || followed.poll())?;
        Ok(files)
    }

    fn poll(&self) {
        let mut reported = None;
        loop {
            thread::sleep(POLL_INTERVAL);
            let trouble = self.reload().err().map(|error| format!("{error:#}"));
            if let Some(cause) = trouble.as_ref().filter(|_| trouble != reported) {
                tracing::warn!(cause, "the certificate in use stays");
            }
            reported = trouble;
        }
    }

    fn reload(&self) -> Result<()> {
        let loaded = load(&self.certificate, &self.key)?;
        if loaded.cert != self.current().cert {
            *self.current.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(loaded);
            tracing::info!(file = %self.certificate.display(), "new connections get the new certificate");
        }
        Ok(())
    }

    pub fn current(&self) -> Arc<CertifiedKey> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl ResolvesServerCert for CertificateFiles {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

fn load(certificate: &Path, key: &Path) -> Result<CertifiedKey> {
    let read = |flag: &str, path: &Path| {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {flag} {}", path.display()))?;
        anyhow::Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
    };
    let chain = CertificateDer::pem_slice_iter(&read("--tls-cert", certificate)?).collect::<Result<Vec<_>, _>>();
    let chain = (chain.ok().filter(|chain| !chain.is_empty()))
        .with_context(|| format!("--tls-cert {} holds no whole certificate in PEM", certificate.display()))?;
    let private = PrivateKeyDer::from_pem_slice(&read("--tls-key", key)?)
        .map_err(|_| anyhow!("--tls-key {} holds no unencrypted private key in PEM", key.display()))?;
    CertifiedKey::from_der(chain, private, &ballast_io::net::tls_provider())
        .context("--tls-key must be the key of the first certificate in --tls-cert")
}
