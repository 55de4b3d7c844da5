//! Tenants, and the users, groups and access keys within them.

use crate::{KeyError, Keyring, Wrapped};
use ballast_types::{TenantId, Timestamp};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, sync::Arc};
use zeroize::Zeroizing;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenant {
    pub id: TenantId,
    /// Unique in the cluster. S3 replies show it as the owner's display name.
    pub name: String,
    pub created: Timestamp,
    pub quota: Quota,
    pub select_allowed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub bytes: Option<u64>,
    pub objects: Option<u64>,
}

/// A new value for one of a tenant's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TenantSetting {
    QuotaBytes(Option<u64>),
    QuotaObjects(Option<u64>),
    SelectAllowed(bool),
}

/// Has no rights but those that a group policy or a bucket policy gives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    pub tenant: TenantId,
    pub name: String,
    pub groups: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub tenant: TenantId,
    pub name: String,
    /// The JSON text, as it was put.
    pub policy: Option<Arc<str>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessKey {
    pub id: String,
    pub tenant: TenantId,
    /// `None` for a key of the tenant's root.
    pub user: Option<String>,
    pub created: Timestamp,
    pub expires: Option<Timestamp>,
    secret: Wrapped,
}

/// An access key as its holder sees it.
#[derive(Clone)]
pub struct Credentials {
    pub access_key: String,
    pub secret_key: Zeroizing<String>,
}

impl Credentials {
    /// 20 and 40 characters, like Amazon's, but with none that a shell or a URL would mangle.
    pub fn random() -> Self {
        let secret_key = random_text(40, b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789");
        Self { access_key: random_text(20, b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567").to_string(), secret_key }
    }
}

fn random_text(length: usize, alphabet: &[u8]) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(length));
    let mut drawn = Zeroizing::new([0; 64]);
    while text.len() < length {
        ballast_io::fill_random(drawn.as_mut());
        // Values past the alphabet's end are dropped, as folding them in would favour some characters.
        let characters = drawn.iter().filter_map(|byte| alphabet.get(usize::from(byte & 63)));
        let missing = length - text.len();
        text.extend(characters.take(missing).map(|byte| char::from(*byte)));
    }
    text
}

impl AccessKey {
    /// A key of the tenant's root that never expires. The secret is encrypted here, before it can reach any log.
    pub fn new(credentials: &Credentials, tenant: TenantId, keyring: &Keyring) -> Self {
        let id = credentials.access_key.clone();
        let secret = keyring.wrap(credentials.secret_key.as_bytes(), &secret_context(&id, tenant));
        Self { id, tenant, user: None, created: ballast_io::wall_clock(), expires: None, secret }
    }

    pub fn secret(&self, keyring: &Keyring) -> Result<Zeroizing<Vec<u8>>, KeyError> {
        keyring.unwrap(&self.secret, &secret_context(&self.id, self.tenant))
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires.is_some_and(|expires| now >= expires)
    }
}

fn secret_context(id: &str, tenant: TenantId) -> Vec<u8> {
    [b"access key ".as_slice(), &tenant.0.to_be_bytes(), id.as_bytes()].concat()
}

impl Tenant {
    /// An id for a new tenant. It has no leading zero, which tools that read it as a number would lose.
    pub fn random_id() -> TenantId {
        const LEAST: u64 = 10_u64.pow(19);
        TenantId(LEAST + ballast_io::random_below(u64::MAX - LEAST))
    }
}
