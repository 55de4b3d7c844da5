//! Logins to the web console.

use ballast_types::TenantId;
use serde::{Deserialize, Serialize};
use std::num::NonZeroU32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Login {
    pub name: String,
    /// `None` for an operator.
    pub tenant: Option<TenantId>,
    pub password: PasswordHash,
}

/// By PBKDF2-HMAC-SHA256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PasswordHash {
    pub iterations: NonZeroU32,
    pub salt: [u8; 16],
    pub digest: [u8; 32],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LoginChange {
    Create(Login),
    SetPassword {
        name: String,
        password: PasswordHash,
        /// If given, the login must still have this one.
        in_place_of: Option<PasswordHash>,
    },
    Delete(String),
}
