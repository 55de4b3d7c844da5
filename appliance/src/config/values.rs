//! Settings that are checked as they are read, so that none can break out of the file that it is written into.

use anyhow::{Context, Result, anyhow, ensure};
use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use serde::Deserialize;
use std::{fmt, net::IpAddr};
use wildmatch::WildMatch;

/// Or an IP address.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct HostName(pub String);

impl TryFrom<String> for HostName {
    type Error = anyhow::Error;

    fn try_from(name: String) -> Result<Self> {
        let is_label = |label: &str| {
            label.starts_with(|first: char| first != '-')
                && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        let is_valid = name.len() <= 64 && name.split('.').all(is_label) || name.parse::<IpAddr>().is_ok();
        ensure!(is_valid, "{name:?} is not a host name: use up to 64 letters, digits, hyphens and dots");
        Ok(Self(name))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct SshKey(pub String);

impl TryFrom<String> for SshKey {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        let line = text.trim();
        let has_type = ["ssh-", "ecdsa-", "sk-"].iter().any(|kind| line.starts_with(kind));
        let has_key = line.split(' ').nth(1).is_some_and(|key| key.starts_with("AAAA"));
        ensure!(has_type && has_key && !line.contains(char::is_control), "this is not an SSH public key, on one line");
        Ok(Self(line.into()))
    }
}

/// Matches a disk by any of its names. `*` and `?` are wild.
///
/// Case and spaces at its ends do not count, since an `exclude` that misses its disk would let that disk be taken.
#[derive(Deserialize)]
#[serde(from = "String")]
pub struct DiskPattern(pub String);

impl From<String> for DiskPattern {
    fn from(text: String) -> Self {
        Self(text.trim().into())
    }
}

impl DiskPattern {
    pub fn matches_any(&self, names: &[String]) -> bool {
        let pattern = WildMatch::new_case_insensitive(&self.0);
        names.iter().any(|name| pattern.matches(name))
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProfileName {
    Nvme,
    Hdd,
    Vm,
}

impl fmt::Display for ProfileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Nvme => "nvme",
            Self::Hdd => "hdd",
            Self::Vm => "vm",
        })
    }
}

/// A chain and the key that belongs to it.
#[derive(Deserialize)]
#[serde(try_from = "PemPair")]
pub struct Certificate(pub PemPair);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PemPair {
    pub certificate: String,
    pub key: String,
}

impl TryFrom<PemPair> for Certificate {
    type Error = anyhow::Error;

    fn try_from(pair: PemPair) -> Result<Self> {
        let chain = CertificateDer::pem_slice_iter(pair.certificate.as_bytes()).collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty()).context("`certificate` is not a chain in PEM")?;
        let key =
            PrivateKeyDer::from_pem_slice(pair.key.as_bytes()).ok().context("`key` is not a private key in PEM")?;
        CertifiedKey::from_der(chain, key, &ballast_io::net::tls_provider())
            .map_err(|error| anyhow!("the key does not suit the certificate: {error}"))?;
        Ok(Self(pair))
    }
}
