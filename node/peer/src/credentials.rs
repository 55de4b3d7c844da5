//! The cluster's certificate authority, and each node's key and certificate.
//!
//! Certificates do not expire, so a wrong clock cannot shut a node out. The list of members revokes them.

use ballast_types::{ClusterId, NodeId};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PublicKeyData, SubjectPublicKeyInfo,
};
use serde::{Deserialize, Serialize};

#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error("cannot make or read a node's key or certificate: {0}")]
    Certificate(#[from] rcgen::Error),
    #[error("cannot use this node's certificate: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot use the cluster's certificate authority: {0}")]
    Authority(#[from] rustls::server::VerifierBuilderError),
}

/// The SHA-256 of a public key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fingerprint(pub [u8; 32]);

impl Fingerprint {
    pub fn of(bytes: &[u8]) -> Self {
        let mut hash = [0; 32];
        hash.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref());
        Self(hash)
    }
}

/// A DER SubjectPublicKeyInfo.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(pub Vec<u8>);

impl PublicKey {
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.0)
    }
}

/// A private key in PKCS #8. It never leaves its node.
#[derive(Clone, Serialize, Deserialize)]
pub struct NodeKey(pub(crate) Vec<u8>);

impl NodeKey {
    pub fn generate() -> Result<Self, CredentialsError> {
        Ok(Self(KeyPair::generate_for(&rcgen::PKCS_ED25519)?.serialize_der()))
    }

    pub fn public_key(&self) -> Result<PublicKey, CredentialsError> {
        Ok(PublicKey(self.pair()?.subject_public_key_info()))
    }

    fn pair(&self) -> Result<KeyPair, rcgen::Error> {
        KeyPair::try_from(self.0.as_slice())
    }
}

/// Every member holds it, so that any of them can admit a node.
#[derive(Clone, Serialize, Deserialize)]
pub struct Authority {
    pub(crate) certificate: Vec<u8>,
    key: NodeKey,
}

impl Authority {
    pub fn generate(cluster: ClusterId) -> Result<Self, CredentialsError> {
        let key = NodeKey::generate()?;
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, format!("Ballast cluster {cluster}"));
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(Self { certificate: params.self_signed(&key.pair()?)?.der().to_vec(), key })
    }

    /// Certifies that `key` is the key of `node`.
    pub fn certify(&self, node: NodeId, key: NodeKey) -> Result<Credentials, CredentialsError> {
        let mut params = CertificateParams::new([certified_name(node)])?;
        params.distinguished_name.push(DnType::CommonName, certified_name(node));
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let issuer = Issuer::from_ca_cert_der(&self.certificate.as_slice().into(), self.key.pair()?)?;
        let certificate = params.signed_by(&SubjectPublicKeyInfo::from_der(&key.public_key()?.0)?, &issuer)?;
        Ok(Credentials { authority: self.certificate.clone(), certificate: certificate.der().to_vec(), key })
    }
}

/// What a node shows to others, and what it checks them against.
#[derive(Clone)]
pub struct Credentials {
    pub(crate) authority: Vec<u8>,
    pub(crate) certificate: Vec<u8>,
    pub(crate) key: NodeKey,
}

/// A name that no resolver knows: a node is known by its id, wherever it is.
pub(crate) fn certified_name(node: NodeId) -> String {
    format!("node-{node}.ballast.invalid")
}
