//! TLS 1.3 between members, and from a node that wants to join.

use crate::{Credentials, CredentialsError, Fingerprint, credentials::certified_name};
use ballast_io::net::{Stream, tls_provider};
use ballast_types::NodeId;
use rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig, SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{self, CryptoProvider},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime},
    server::{ParsedCertificate, WebPkiClientVerifier},
    version::TLS13,
};
use std::{io, sync::Arc};

pub struct Tls {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

impl Tls {
    pub fn new(credentials: &Credentials) -> Result<Self, CredentialsError> {
        let provider = tls_provider();
        let mut roots = RootCertStore::empty();
        roots.add(credentials.authority.clone().into())?;
        let roots = Arc::new(roots);
        let chain = || vec![CertificateDer::from(credentials.certificate.clone())];
        let key = || PrivateKeyDer::Pkcs8(credentials.key.0.clone().into());

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain(), key())?;
        client.resumption = Resumption::disabled();

        // A caller with no certificate is a guest, and can only ask to join.
        let callers = WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).allow_unauthenticated();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(callers.build()?)
            .with_single_cert(chain(), key())?;
        server.send_tls13_tickets = 0;
        Ok(Self { client: Arc::new(client), server: Arc::new(server) })
    }

    pub async fn accept(&self, stream: Stream) -> io::Result<Stream> {
        stream.accept_tls(self.server.clone()).await
    }

    pub async fn connect(&self, stream: Stream, node: NodeId) -> io::Result<Stream> {
        stream.connect_tls(self.client.clone(), server_name(node)?).await
    }
}

/// Whether the other side showed the authority's certificate for `node`, made for `key`.
pub fn proves(stream: &Stream, node: NodeId, key: Fingerprint) -> bool {
    let shown = stream.tls().and_then(|session| session.peer_certificates()?.first());
    let Some(certificate) = shown.and_then(|shown| ParsedCertificate::try_from(shown).ok()) else { return false };
    Fingerprint::of(&certificate.subject_public_key_info()) == key
        && server_name(node).is_ok_and(|name| rustls::client::verify_server_name(&certificate, &name).is_ok())
}

fn server_name(node: NodeId) -> io::Result<ServerName<'static>> {
    ServerName::try_from(certified_name(node)).map_err(io::Error::other)
}

/// Connects with no certificate to whoever holds `key`.
pub async fn connect_as_guest(stream: Stream, key: Fingerprint) -> io::Result<Stream> {
    let provider = tls_provider();
    let config = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&TLS13])
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(PinnedKey { key, provider }))
        .with_no_client_auth();
    stream.connect_tls(Arc::new(config), server_name(NodeId(0))?).await
}

/// Trusts one key, which a join token names.
#[derive(Debug)]
struct PinnedKey {
    key: Fingerprint,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for PinnedKey {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if Fingerprint::of(&ParsedCertificate::try_from(certificate)?.subject_public_key_info()) != self.key {
            return Err(Error::General("it is not the node that the token names".into()));
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(Error::General("nodes speak only TLS 1.3".into()))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
