//! The table of operations: how each is recognised, what body it takes, and which function serves it.

use crate::{
    access::object_acl,
    bucket::{cors, existence, lifecycle, protection, replication, settings, sharing},
    call::Call,
    error::{Code, Error, Result},
    form, listing, multipart, object,
    request::{Headers, Query, Target},
};
use ballast_http::{Method, Response};
use futures::future::LocalBoxFuture;

/// What the path names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Service,
    Bucket,
    Object,
}

/// What an operation's body is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    /// At most this many bytes. It is read and verified before the operation runs, even if it goes unused.
    Document(usize),
    /// The operation takes the payload, and reads it to its end before it commits anything.
    Stream,
}

const SMALL: Input = Input::Document(128 << 10);
/// Amazon's limit.
const CORS: Input = Input::Document(64 << 10);
/// Every node holds every bucket's rules in memory.
const RULES: Input = Input::Document(2 << 20);
/// Room for 10,000 parts or 1,000 escaped keys.
const LARGE: Input = Input::Document(8 << 20);
const STREAM: Input = Input::Stream;

/// In place of a subresource's name: the same request with an `x-amz-copy-source` header.
const COPY: &str = "(copy)";
const PART_COPY: &str = "(part copy)";

macro_rules! operations {
    ($($name:ident: $method:ident $scope:ident $subresource:tt $input:ident => $handler:path,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Operation {
            $($name,)*
            /// A browser's `OPTIONS`, for any bucket, key and query.
            Preflight,
        }

        impl Operation {
            /// In the order of the variants.
            pub const NAMES: &[&str] = &[$(stringify!($name),)* "Preflight"];

            fn find(method: Method, scope: Scope, subresource: &str) -> Option<Self> {
                match (method, scope, subresource) {
                    $((Method::$method, Scope::$scope, $subresource) => Some(Self::$name),)*
                    _ => None,
                }
            }

            pub fn input(self) -> Input {
                match self {
                    $(Self::$name => $input,)*
                    Self::Preflight => SMALL,
                }
            }

            /// Each is boxed, so that a request pays only for the state of its own operation.
            pub fn run<'c>(self, call: &'c Call<'_>) -> LocalBoxFuture<'c, Result<Response>> {
                match self {
                    $(Self::$name => Box::pin($handler(call)),)*
                    Self::Preflight => Box::pin(cors::preflight(call)),
                }
            }
        }

        fn is_routed(name: &str) -> bool {
            #[allow(unreachable_patterns, reason = "operations share subresources")]
            match name {
                "" | COPY | PART_COPY => false,
                $($subresource => true,)*
                _ => false,
            }
        }
    };
}

operations! {
    ListBuckets: Get Service "" SMALL => existence::list,
    GetStorageUsage: Get Service "x-ntap-sg-usage" SMALL => existence::usage,

    CreateBucket: Put Bucket "" SMALL => existence::create,
    DeleteBucket: Delete Bucket "" SMALL => existence::delete,
    HeadBucket: Head Bucket "" SMALL => existence::head,
    GetBucketLocation: Get Bucket "location" SMALL => existence::location,
    GetBucketVersioning: Get Bucket "versioning" SMALL => protection::get_versioning,
    PutBucketVersioning: Put Bucket "versioning" SMALL => protection::put_versioning,
    GetObjectLockConfiguration: Get Bucket "object-lock" SMALL => protection::get_object_lock,
    PutObjectLockConfiguration: Put Bucket "object-lock" SMALL => protection::put_object_lock,
    GetBucketLifecycle: Get Bucket "lifecycle" SMALL => lifecycle::get,
    PutBucketLifecycle: Put Bucket "lifecycle" RULES => lifecycle::put,
    DeleteBucketLifecycle: Delete Bucket "lifecycle" SMALL => lifecycle::delete,
    GetBucketEncryption: Get Bucket "encryption" SMALL => protection::get_encryption,
    PutBucketEncryption: Put Bucket "encryption" SMALL => protection::put_encryption,
    DeleteBucketEncryption: Delete Bucket "encryption" SMALL => protection::delete_encryption,
    GetBucketPolicy: Get Bucket "policy" SMALL => sharing::get_policy,
    PutBucketPolicy: Put Bucket "policy" SMALL => sharing::put_policy,
    DeleteBucketPolicy: Delete Bucket "policy" SMALL => sharing::delete_policy,
    GetBucketPolicyStatus: Get Bucket "policyStatus" SMALL => sharing::get_policy_status,
    GetBucketAcl: Get Bucket "acl" SMALL => sharing::get_acl,
    PutBucketAcl: Put Bucket "acl" SMALL => sharing::put_acl,
    GetPublicAccessBlock: Get Bucket "publicAccessBlock" SMALL => sharing::get_public_access_block,
    PutPublicAccessBlock: Put Bucket "publicAccessBlock" SMALL => sharing::put_public_access_block,
    DeletePublicAccessBlock: Delete Bucket "publicAccessBlock" SMALL => sharing::delete_public_access_block,
    GetBucketOwnershipControls: Get Bucket "ownershipControls" SMALL => sharing::get_ownership,
    PutBucketOwnershipControls: Put Bucket "ownershipControls" SMALL => sharing::put_ownership,
    DeleteBucketOwnershipControls: Delete Bucket "ownershipControls" SMALL => sharing::delete_ownership,
    GetBucketTagging: Get Bucket "tagging" SMALL => settings::get_tagging,
    PutBucketTagging: Put Bucket "tagging" SMALL => settings::put_tagging,
    DeleteBucketTagging: Delete Bucket "tagging" SMALL => settings::delete_tagging,
    GetBucketCors: Get Bucket "cors" SMALL => cors::get,
    PutBucketCors: Put Bucket "cors" CORS => cors::put,
    DeleteBucketCors: Delete Bucket "cors" SMALL => cors::delete,
    GetBucketReplication: Get Bucket "replication" SMALL => replication::get,
    PutBucketReplication: Put Bucket "replication" RULES => replication::put,
    DeleteBucketReplication: Delete Bucket "replication" SMALL => replication::delete,
    GetBucketConsistency: Get Bucket "x-ntap-sg-consistency" SMALL => settings::get_consistency,
    PutBucketConsistency: Put Bucket "x-ntap-sg-consistency" SMALL => settings::put_consistency,
    GetBucketLastAccessTime: Get Bucket "x-ntap-sg-lastaccesstime" SMALL => settings::get_last_access_time,
    PutBucketLastAccessTime: Put Bucket "x-ntap-sg-lastaccesstime" SMALL => settings::put_last_access_time,
    GetBucketCompliance: Get Bucket "x-ntap-sg-compliance" SMALL => settings::get_compliance,
    GetBucketAccelerate: Get Bucket "accelerate" SMALL => settings::get_accelerate,
    GetBucketLogging: Get Bucket "logging" SMALL => settings::get_logging,
    GetBucketNotification: Get Bucket "notification" SMALL => settings::get_notification,
    GetBucketRequestPayment: Get Bucket "requestPayment" SMALL => settings::get_request_payment,
    GetBucketWebsite: Get Bucket "website" SMALL => settings::get_website,

    PostObject: Post Bucket "" STREAM => form::post_object,
    GetObjectAcl: Get Object "acl" SMALL => object_acl::get,
    PutObjectAcl: Put Object "acl" SMALL => object_acl::put,

    SelectObjectContent: Post Object "select" LARGE => crate::select::select,
    RestoreObject: Post Object "restore" SMALL => object::restore::post,

    ListObjects: Get Bucket "" SMALL => listing::objects::v1,
    ListObjectsV2: Get Bucket "list-type" SMALL => listing::objects::v2,
    ListObjectVersions: Get Bucket "versions" SMALL => listing::versions::list,

    PutObject: Put Object "" STREAM => object::put::put,
    CopyObject: Put Object COPY SMALL => object::copy::copy,
    GetObject: Get Object "" SMALL => object::get::get,
    HeadObject: Head Object "" SMALL => object::get::get,
    GetObjectAttributes: Get Object "attributes" SMALL => object::attributes::get,
    DeleteObject: Delete Object "" SMALL => object::delete::delete,
    DeleteObjects: Post Bucket "delete" LARGE => object::delete::delete_many,
    GetObjectTagging: Get Object "tagging" SMALL => object::tagging::get,
    PutObjectTagging: Put Object "tagging" SMALL => object::tagging::put,
    DeleteObjectTagging: Delete Object "tagging" SMALL => object::tagging::delete,
    GetObjectRetention: Get Object "retention" SMALL => object::lock::get_retention,
    PutObjectRetention: Put Object "retention" SMALL => object::lock::put_retention,
    GetObjectLegalHold: Get Object "legal-hold" SMALL => object::lock::get_legal_hold,
    PutObjectLegalHold: Put Object "legal-hold" SMALL => object::lock::put_legal_hold,

    CreateMultipartUpload: Post Object "uploads" SMALL => multipart::create,
    UploadPart: Put Object "uploadId" STREAM => multipart::part::upload,
    UploadPartCopy: Put Object PART_COPY SMALL => multipart::part::copy,
    CompleteMultipartUpload: Post Object "uploadId" LARGE => multipart::complete::complete,
    AbortMultipartUpload: Delete Object "uploadId" SMALL => multipart::abort,
    ListParts: Get Object "uploadId" SMALL => multipart::list::parts,
    ListMultipartUploads: Get Bucket "uploads" SMALL => multipart::list::uploads,
}

/// Subresources of Amazon's and StorageGRID's that Ballast lacks, for every method or for all but GET.
const NOT_BUILT: [&str; 19] = [
    "abac",
    "accelerate",
    "analytics",
    "intelligent-tiering",
    "inventory",
    "logging",
    "metadataConfiguration",
    "metadataInventoryTable",
    "metadataJournalTable",
    "metadataTable",
    "metrics",
    "notification",
    "renameObject",
    "requestPayment",
    "session",
    "torrent",
    "website",
    "x-ntap-sg-compliance",
    "x-ntap-sg-metadata-notification",
];

/// Whether a query parameter of this name picks the operation.
pub fn is_subresource(name: &str) -> bool {
    is_routed(name) || NOT_BUILT.contains(&name)
}

pub fn route(method: Method, target: &Target<'_>, query: &Query<'_>, headers: &Headers<'_>) -> Result<Operation> {
    if method == Method::Options {
        return Ok(Operation::Preflight);
    }
    let scope = match (target.bucket.is_empty(), target.key.is_empty()) {
        (true, _) => Scope::Service,
        (false, true) => Scope::Bucket,
        (false, false) => Scope::Object,
    };
    let is_copy = || method == Method::Put && headers.has("x-amz-copy-source");
    let subresource = match subresource(method, query)? {
        "" if is_copy() => COPY,
        "uploadId" if is_copy() => PART_COPY,
        other => other,
    };
    Operation::find(method, scope, subresource).ok_or_else(|| {
        if NOT_BUILT.contains(&subresource) {
            return Error::not_implemented(format_args!("{method} ?{subresource}"));
        }
        let is_allowed = |other: &Method| Operation::find(*other, scope, subresource).is_some();
        let allowed: Vec<_> = Method::ALL.into_iter().filter(is_allowed).map(Method::as_str).collect();
        Error::from(Code::MethodNotAllowed).with_detail("Method", method).with_header("Allow", allowed.join(", "))
    })
}

fn subresource<'q>(method: Method, query: &'q Query<'_>) -> Result<&'q str> {
    let mut names = query.iter().map(|(name, _)| name).filter(|name| is_subresource(name));
    let Some(first) = names.next() else {
        return refuse_stray_parameters(method, query).map(|()| "");
    };
    match names.find(|name| *name != first) {
        Some(second) => Err(Code::InvalidArgument.because(format!("?{first} and ?{second} exclude each other."))),
        None => Ok(first),
    }
}

/// A write to a subresource that is unknown here must not be taken for a write to the bucket or the object itself.
fn refuse_stray_parameters(method: Method, query: &Query<'_>) -> Result<()> {
    if matches!(method, Method::Get | Method::Head) {
        return Ok(());
    }
    if query.get("partNumber").is_some() {
        return Err(Code::InvalidArgument.because("partNumber needs an uploadId."));
    }
    let is_stray = |name: &str| name != "versionId" && !name.to_ascii_lowercase().starts_with("x-amz-");
    match query.iter().find(|(name, value)| value.is_empty() && is_stray(name)) {
        Some((name, _)) => Err(Error::not_implemented(format_args!("{method} ?{name}"))),
        None => Ok(()),
    }
}
