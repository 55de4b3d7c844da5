//! The actions that policies name, and the ACL permission that stands in for each.

use ballast_catalog::Permission;

/// Whose ACL can allow an action, and by which permission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AclRoute {
    None,
    Bucket(Permission),
    Object(Permission),
}

macro_rules! actions {
    ($($action:ident $(: $holder:ident $permission:ident)?,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Action { $($action),+ }

        impl Action {
            pub const ALL: &[Self] = &[$(Self::$action),+];

            /// Without the `s3:`.
            pub fn name(self) -> &'static str {
                match self { $(Self::$action => stringify!($action)),+ }
            }

            pub fn acl_route(self) -> AclRoute {
                match self { $(Self::$action => actions!(@route $($holder $permission)?)),+ }
            }
        }
    };
    (@route) => { AclRoute::None };
    (@route $holder:ident $permission:ident) => { AclRoute::$holder(Permission::$permission) };
}

actions! {
    AbortMultipartUpload: Bucket Write,
    BypassGovernanceRetention,
    CreateBucket,
    DeleteBucket,
    DeleteBucketPolicy,
    DeleteObject: Bucket Write,
    DeleteObjectTagging,
    DeleteObjectVersion,
    DeleteObjectVersionTagging,
    GetAccelerateConfiguration,
    GetBucketAcl: Bucket ReadAcp,
    GetBucketCORS,
    GetBucketCompliance,
    GetBucketConsistency,
    GetBucketLastAccessTime,
    GetBucketLocation,
    GetBucketLogging,
    GetBucketNotification,
    GetBucketObjectLockConfiguration,
    GetBucketOwnershipControls,
    GetBucketPolicy,
    GetBucketPolicyStatus,
    GetBucketPublicAccessBlock,
    GetBucketRequestPayment,
    GetBucketTagging,
    GetBucketVersioning,
    GetBucketWebsite,
    GetEncryptionConfiguration,
    GetLifecycleConfiguration,
    GetObject: Object Read,
    GetObjectAcl: Object ReadAcp,
    GetObjectLegalHold,
    GetObjectRetention,
    GetObjectTagging,
    GetObjectVersion: Object Read,
    GetObjectVersionAcl: Object ReadAcp,
    GetObjectVersionTagging,
    GetReplicationConfiguration,
    ListAllMyBuckets,
    ListBucket: Bucket Read,
    ListBucketMultipartUploads: Bucket Read,
    ListBucketVersions: Bucket Read,
    ListMultipartUploadParts: Bucket Write,
    PutBucketAcl: Bucket WriteAcp,
    PutBucketCORS,
    PutBucketConsistency,
    PutBucketLastAccessTime,
    PutBucketObjectLockConfiguration,
    PutBucketOwnershipControls,
    PutBucketPolicy,
    PutBucketPublicAccessBlock,
    PutBucketTagging,
    PutBucketVersioning,
    PutEncryptionConfiguration,
    PutLifecycleConfiguration,
    PutObject: Bucket Write,
    PutObjectAcl: Object WriteAcp,
    PutObjectLegalHold,
    PutObjectRetention,
    PutObjectTagging,
    PutObjectVersionAcl: Object WriteAcp,
    PutObjectVersionTagging,
    PutReplicationConfiguration,
    RestoreObject,
}

/// Amazon's actions that no operation here needs. A policy may name them; any other name is taken for a mistake.
pub const UNUSED_ACTIONS: &[&str] = &[
    "DeleteBucketWebsite",
    "GetAnalyticsConfiguration",
    "GetIntelligentTieringConfiguration",
    "GetInventoryConfiguration",
    "GetMetricsConfiguration",
    "GetObjectAttributes",
    "GetObjectTorrent",
    "GetObjectVersionAttributes",
    "GetObjectVersionForReplication",
    "GetObjectVersionTorrent",
    "ObjectOwnerOverrideToBucketOwner",
    "PutAccelerateConfiguration",
    "PutAnalyticsConfiguration",
    "PutBucketLogging",
    "PutBucketNotification",
    "PutBucketRequestPayment",
    "PutBucketWebsite",
    "PutIntelligentTieringConfiguration",
    "PutInventoryConfiguration",
    "PutMetricsConfiguration",
    "ReplicateDelete",
    "ReplicateObject",
    "ReplicateTags",
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ActionSet(u128);

const _: () = assert!(Action::ALL.len() <= u128::BITS as usize);

impl ActionSet {
    pub fn insert(&mut self, action: Action) {
        self.0 |= 1 << action as u32;
    }

    pub fn contains(self, action: Action) -> bool {
        self.0 & 1 << action as u32 != 0
    }

    pub fn complement(self) -> Self {
        Self(!self.0)
    }
}
