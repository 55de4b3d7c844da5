//! Other services that the operator has registered. A node calls no other address on a client's behalf.

use super::settings::spellings;
use crate::{KeyError, Keyring, Wrapped};
use ballast_types::TenantId;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

/// Never reused, even when an endpoint's name is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EndpointId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub id: EndpointId,
    pub name: String,
    pub role: EndpointRole,
    pub connection: Connection,
}

/// Fixed once the endpoint is registered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EndpointRole {
    CloudPool(CloudPool),
    /// An S3 service that this tenant's buckets may be mirrored to.
    Mirror(TenantId),
    /// Another Ballast cluster, that this tenant's buckets may be replicated to.
    Federation(TenantId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CloudPool {
    pub service: CloudService,
    /// In Azure, the container.
    pub bucket: String,
    /// In Azure, the access tier. With none, the service's default.
    pub storage_class: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CloudService {
    S3,
    Azure,
}

spellings!(CloudService { S3 = "s3", Azure = "azure" });

impl CloudPool {
    /// Whether what is written there must be restored before it can be read.
    pub fn is_archive(&self) -> bool {
        matches!(self.storage_class.as_deref(), Some("GLACIER" | "DEEP_ARCHIVE" | "Archive"))
    }

    pub fn restores_expedited(&self) -> bool {
        self.service == CloudService::S3 && self.storage_class.as_deref() != Some("DEEP_ARCHIVE")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Connection {
    pub url: String,
    pub region: String,
    /// Whom to trust, in PEM, in place of the public authorities.
    pub authorities: Option<String>,
    /// In Azure, the account's name.
    pub access_key: String,
    secret: Wrapped,
}

impl Connection {
    /// The secret is encrypted here, before it can reach any log.
    pub fn new(url: String, region: String, access_key: String, secret: &[u8], keyring: &Keyring) -> Self {
        let secret = keyring.wrap(secret, &secret_context(&url));
        Self { url, region, authorities: None, access_key, secret }
    }

    pub fn secret(&self, keyring: &Keyring) -> Result<Zeroizing<Vec<u8>>, KeyError> {
        keyring.unwrap(&self.secret, &secret_context(&self.url))
    }
}

fn secret_context(url: &str) -> Vec<u8> {
    [b"endpoint ", url.as_bytes()].concat()
}
