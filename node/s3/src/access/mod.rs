//! The one place that decides what a caller may do. Only the root of the bucket's tenant may do anything.

use crate::{
    call::Call,
    error::{Code, Result},
};
use ballast_catalog::{Acl, Bucket};
use ballast_grid::{Version, VersionId};

/// A right that shapes an operation once it is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    /// To learn that a key is missing, rather than be denied.
    SeeMissingKey,
    ReadRetention,
    ReadLegalHold,
    ReadTags,
    BypassGovernance,
    /// For each key of DeleteObjects.
    Delete,
}

#[derive(Clone, Copy)]
pub struct Resource<'c> {
    pub bucket: &'c Bucket,
    pub key: &'c str,
    pub version_id: Option<VersionId>,
    /// If the operation has looked it up.
    pub version: Option<&'c Version>,
}

/// Runs before every operation. It covers the source of a copy too.
pub async fn authorize(call: &Call<'_>) -> Result<()> {
    let is_allowed = match &call.bucket {
        Some(bucket) => {
            is_root_of(call, bucket)
                && (!call.headers.has("x-amz-copy-source") || is_root_of(call, &call.copy_source()?.bucket))
        }
        None => call.caller.as_ref().is_some_and(|caller| caller.key.user.is_none()),
    };
    if is_allowed { Ok(()) } else { Err(Code::AccessDenied.into()) }
}

pub fn allows(call: &Call<'_>, _right: Right, resource: Resource<'_>) -> bool {
    is_root_of(call, resource.bucket)
}

pub fn deletion_depends_on_tags(_call: &Call<'_>, _bucket: &Bucket) -> bool {
    false
}

/// The ACL that a new object's `x-amz-acl` and `x-amz-grant-*` headers ask for.
pub fn object_acl_from_headers(_call: &Call<'_>) -> Result<Option<Acl>> {
    Ok(None)
}

fn is_root_of(call: &Call<'_>, bucket: &Bucket) -> bool {
    call.caller.as_ref().is_some_and(|caller| caller.key.user.is_none() && caller.key.tenant == bucket.tenant)
}
