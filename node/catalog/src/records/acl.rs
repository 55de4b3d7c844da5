//! Access control lists, for buckets and for object versions.

use super::settings::spellings;
use ballast_types::TenantId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Acl {
    /// Full control for the owner, and nothing else. It takes one byte to store.
    #[default]
    Private,
    Grants(Vec<Grant>),
}

impl Acl {
    pub const MAX_GRANTS: usize = 100;

    pub fn grants(&self, owner: TenantId) -> impl Iterator<Item = Grant> {
        let (implied, listed) = match self {
            Self::Private => {
                (Some(Grant { grantee: Grantee::Tenant(owner), permission: Permission::FullControl }), [].as_slice())
            }
            Self::Grants(grants) => (None, grants.as_slice()),
        };
        implied.into_iter().chain(listed.iter().copied())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub grantee: Grantee,
    pub permission: Permission,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Grantee {
    Tenant(TenantId),
    AllUsers,
    AuthenticatedUsers,
    /// Kept and shown for clients that send it. No caller belongs to it.
    LogDelivery,
}

impl Grantee {
    pub fn is_public(self) -> bool {
        matches!(self, Self::AllUsers | Self::AuthenticatedUsers)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Permission {
    Read,
    Write,
    ReadAcp,
    WriteAcp,
    FullControl,
}

spellings!(Permission {
    Read = "READ",
    Write = "WRITE",
    ReadAcp = "READ_ACP",
    WriteAcp = "WRITE_ACP",
    FullControl = "FULL_CONTROL",
});

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicAccessBlock {
    pub block_public_acls: bool,
    pub ignore_public_acls: bool,
    pub block_public_policy: bool,
    pub restrict_public_buckets: bool,
}

/// The bucket's owner owns every object under each of these. `BucketOwnerEnforced` also switches ACLs off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ownership {
    BucketOwnerEnforced,
    BucketOwnerPreferred,
    ObjectWriter,
}

spellings!(Ownership {
    BucketOwnerEnforced = "BucketOwnerEnforced",
    BucketOwnerPreferred = "BucketOwnerPreferred",
    ObjectWriter = "ObjectWriter",
});
