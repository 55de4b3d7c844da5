//! Which actions each operation needs. The match has no default, so a new operation does not compile without a row.

use super::{acl, action::Action};
use crate::{call::Call, router::Operation};
use ballast_grid::VersionId;

pub enum Need {
    /// A preflight, which shows only CORS rules; or a form, which is judged as the PutObject that it stands for.
    Nothing,
    /// Concerns the caller's own tenant, where no bucket's policy has a say.
    Tenant(Action),
    Bucket(Action),
    Object(Action),
    /// The operation asks about each key that its body names.
    ForEachKey,
}

pub fn of(operation: Operation) -> Need {
    use {Action as A, Need::*, Operation as O};
    match operation {
        O::Preflight | O::PostObject => Nothing,
        O::DeleteObjects => ForEachKey,

        O::ListBuckets | O::GetStorageUsage => Tenant(A::ListAllMyBuckets),
        O::CreateBucket => Tenant(A::CreateBucket),

        O::DeleteBucket => Bucket(A::DeleteBucket),
        O::HeadBucket | O::ListObjects | O::ListObjectsV2 => Bucket(A::ListBucket),
        O::ListObjectVersions => Bucket(A::ListBucketVersions),
        O::ListMultipartUploads => Bucket(A::ListBucketMultipartUploads),
        O::GetBucketLocation => Bucket(A::GetBucketLocation),
        O::GetBucketVersioning => Bucket(A::GetBucketVersioning),
        O::PutBucketVersioning => Bucket(A::PutBucketVersioning),
        O::GetObjectLockConfiguration => Bucket(A::GetBucketObjectLockConfiguration),
        O::PutObjectLockConfiguration => Bucket(A::PutBucketObjectLockConfiguration),
        O::GetBucketLifecycle => Bucket(A::GetLifecycleConfiguration),
        O::PutBucketLifecycle | O::DeleteBucketLifecycle => Bucket(A::PutLifecycleConfiguration),
        O::GetBucketEncryption => Bucket(A::GetEncryptionConfiguration),
        O::PutBucketEncryption | O::DeleteBucketEncryption => Bucket(A::PutEncryptionConfiguration),
        O::GetBucketPolicy => Bucket(A::GetBucketPolicy),
        O::PutBucketPolicy => Bucket(A::PutBucketPolicy),
        O::DeleteBucketPolicy => Bucket(A::DeleteBucketPolicy),
        O::GetBucketPolicyStatus => Bucket(A::GetBucketPolicyStatus),
        O::GetBucketAcl => Bucket(A::GetBucketAcl),
        O::PutBucketAcl => Bucket(A::PutBucketAcl),
        O::GetPublicAccessBlock => Bucket(A::GetBucketPublicAccessBlock),
        O::PutPublicAccessBlock | O::DeletePublicAccessBlock => Bucket(A::PutBucketPublicAccessBlock),
        O::GetBucketOwnershipControls => Bucket(A::GetBucketOwnershipControls),
        O::PutBucketOwnershipControls | O::DeleteBucketOwnershipControls => Bucket(A::PutBucketOwnershipControls),
        O::GetBucketTagging => Bucket(A::GetBucketTagging),
        O::PutBucketTagging | O::DeleteBucketTagging => Bucket(A::PutBucketTagging),
        O::GetBucketCors => Bucket(A::GetBucketCORS),
        O::PutBucketCors | O::DeleteBucketCors => Bucket(A::PutBucketCORS),
        O::GetBucketReplication => Bucket(A::GetReplicationConfiguration),
        O::PutBucketReplication | O::DeleteBucketReplication => Bucket(A::PutReplicationConfiguration),
        O::GetBucketConsistency => Bucket(A::GetBucketConsistency),
        O::PutBucketConsistency => Bucket(A::PutBucketConsistency),
        O::GetBucketLastAccessTime => Bucket(A::GetBucketLastAccessTime),
        O::PutBucketLastAccessTime => Bucket(A::PutBucketLastAccessTime),
        O::GetBucketCompliance => Bucket(A::GetBucketCompliance),
        O::GetBucketAccelerate => Bucket(A::GetAccelerateConfiguration),
        O::GetBucketLogging => Bucket(A::GetBucketLogging),
        O::GetBucketNotification => Bucket(A::GetBucketNotification),
        O::GetBucketRequestPayment => Bucket(A::GetBucketRequestPayment),
        O::GetBucketWebsite => Bucket(A::GetBucketWebsite),

        O::GetObject | O::HeadObject | O::GetObjectAttributes | O::SelectObjectContent => Object(A::GetObject),
        O::PutObject | O::CopyObject => Object(A::PutObject),
        O::CreateMultipartUpload | O::UploadPart | O::UploadPartCopy | O::CompleteMultipartUpload => {
            Object(A::PutObject)
        }
        O::AbortMultipartUpload => Object(A::AbortMultipartUpload),
        O::ListParts => Object(A::ListMultipartUploadParts),
        O::DeleteObject => Object(A::DeleteObject),
        O::RestoreObject => Object(A::RestoreObject),
        O::GetObjectAcl => Object(A::GetObjectAcl),
        O::PutObjectAcl => Object(A::PutObjectAcl),
        O::GetObjectTagging => Object(A::GetObjectTagging),
        O::PutObjectTagging => Object(A::PutObjectTagging),
        O::DeleteObjectTagging => Object(A::DeleteObjectTagging),
        O::GetObjectRetention => Object(A::GetObjectRetention),
        O::PutObjectRetention => Object(A::PutObjectRetention),
        O::GetObjectLegalHold => Object(A::GetObjectLegalHold),
        O::PutObjectLegalHold => Object(A::PutObjectLegalHold),
    }
}

/// A request that names a version needs an action of its own.
pub fn by_version(action: Action, version_id: Option<VersionId>) -> Action {
    match action {
        _ if version_id.is_none() => action,
        Action::GetObject => Action::GetObjectVersion,
        Action::DeleteObject => Action::DeleteObjectVersion,
        Action::GetObjectAcl => Action::GetObjectVersionAcl,
        Action::PutObjectAcl => Action::PutObjectVersionAcl,
        Action::GetObjectTagging => Action::GetObjectVersionTagging,
        Action::PutObjectTagging => Action::PutObjectVersionTagging,
        Action::DeleteObjectTagging => Action::DeleteObjectVersionTagging,
        other => other,
    }
}

pub fn takes_version_id(action: Action) -> bool {
    !matches!(action, Action::PutObject | Action::AbortMultipartUpload | Action::ListMultipartUploadParts)
}

/// Whether conditions can ask about what the request's document holds.
pub fn judges_the_body(action: Action) -> bool {
    use Action::*;
    matches!(action, PutObjectTagging | PutObjectVersionTagging | PutObjectRetention | PutObjectLegalHold)
}

pub fn replaces_tags(call: &Call<'_>) -> bool {
    call.headers.get("x-amz-tagging-directive") == Some("REPLACE")
}

/// What a request that makes an object needs for the settings in its headers.
pub fn companions(call: &Call<'_>) -> impl Iterator<Item = Action> {
    use Operation::{CopyObject, CreateMultipartUpload, PutObject};
    let has = |name| call.headers.get(name).is_some_and(|value| !value.is_empty());
    let makes_object = matches!(call.operation, PutObject | CopyObject | CreateMultipartUpload);
    let asked = [
        (acl::headers_share(&call.headers), Action::PutObjectAcl),
        (has("x-amz-tagging"), Action::PutObjectTagging),
        (has("x-amz-object-lock-mode") || has("x-amz-object-lock-retain-until-date"), Action::PutObjectRetention),
        (has("x-amz-object-lock-legal-hold"), Action::PutObjectLegalHold),
    ];
    asked.into_iter().filter(move |(asked, _)| makes_object && *asked).map(|(_, action)| action)
}

/// The same for a request that makes a bucket.
pub fn for_new_bucket(call: &Call<'_>) -> impl Iterator<Item = Action> {
    let locks = call.headers.flag("x-amz-bucket-object-lock-enabled").unwrap_or(true);
    let asked = [
        (acl::headers_share(&call.headers), Action::PutBucketAcl),
        (call.headers.has("x-amz-object-ownership"), Action::PutBucketOwnershipControls),
        (locks, Action::PutBucketObjectLockConfiguration),
        (locks, Action::PutBucketVersioning),
    ];
    let makes_bucket = call.operation == Operation::CreateBucket;
    asked.into_iter().filter(move |(asked, _)| makes_bucket && *asked).map(|(_, action)| action)
}
