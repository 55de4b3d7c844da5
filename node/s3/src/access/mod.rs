//! The one place that decides what a caller may do.
//!
//! `needs` says which actions each operation takes, and `check` decides one action from the policies and ACLs.

pub mod acl;
pub(crate) mod action;
mod cache;
mod check;
mod facts;
pub mod json;
mod needs;
pub mod object_acl;
pub(crate) mod policy;

pub use acl::for_new_object as object_acl_from_headers;
pub use cache::PolicyCache;
pub use policy::{PolicyError, PolicyKind};

use crate::{
    call::Call,
    error::{Code, Result},
    router::Operation,
};
use action::{AclRoute, Action};
use ballast_catalog::{Bucket, Permission};
use ballast_grid::{Version, VersionId};
use check::{Check, Decision};
use needs::{Need, by_version};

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
    match needs::of(call.operation) {
        Need::Nothing => Ok(()),
        Need::Tenant(action) => {
            let check = Check::in_own_tenant(call);
            check.require(action)?;
            needs::for_new_bucket(call).try_for_each(|action| check.require(action))
        }
        Need::Bucket(action) => Check::new(call, whole(target_bucket(call)?)).require(action),
        Need::ForEachKey => {
            let check = Check::new(call, whole(target_bucket(call)?));
            let hopeful = [Action::DeleteObject, Action::DeleteObjectVersion].into_iter().any(|a| check.could_allow(a));
            if hopeful { Ok(()) } else { Err(Code::AccessDenied.into()) }
        }
        Need::Object(action) => authorize_object(call, action).await,
    }
}

pub fn allows(call: &Call<'_>, right: Right, resource: Resource<'_>) -> bool {
    let action = match right {
        Right::SeeMissingKey => return Check::new(call, resource).may_list_the_key(),
        Right::ReadRetention => Action::GetObjectRetention,
        Right::ReadLegalHold => Action::GetObjectLegalHold,
        Right::ReadTags => Action::GetObjectTagging,
        Right::BypassGovernance => Action::BypassGovernanceRetention,
        Right::Delete => Action::DeleteObject,
    };
    Check::new(call, resource).decide(by_version(action, resource.version_id)) == Decision::Allowed
}

/// Whether `allows` needs each version in hand to judge a deletion in this bucket, because a policy reads its tags.
pub fn deletion_depends_on_tags(call: &Call<'_>, bucket: &Bucket) -> bool {
    let check = Check::new(call, whole(bucket));
    let actions = [Action::DeleteObject, Action::DeleteObjectVersion, Action::BypassGovernanceRetention];
    actions.into_iter().any(|action| check.reads_object_tags(action))
}

/// Whether the policy allows something to callers whom it does not name.
pub fn is_public_policy(text: &str) -> Result<bool, PolicyError> {
    Ok(policy::Policy::parse(text, PolicyKind::Bucket)?.is_public())
}

fn whole(bucket: &Bucket) -> Resource<'_> {
    Resource { bucket, key: "", version_id: None, version: None }
}

fn target_bucket<'c>(call: &'c Call<'_>) -> Result<&'c Bucket> {
    let bucket = call.bucket()?;
    check_expected_owner(call, "x-amz-expected-bucket-owner", bucket)?;
    Ok(bucket)
}

fn check_expected_owner(call: &Call<'_>, header: &str, bucket: &Bucket) -> Result<()> {
    match call.headers.get(header) {
        Some(expected) if expected.parse() != Ok(bucket.tenant) => {
            Err(Code::AccessDenied.because(format!("The bucket's owner is not the one that {header} names.")))
        }
        _ => Ok(()),
    }
}

async fn authorize_object(call: &Call<'_>, action: Action) -> Result<()> {
    let bucket = target_bucket(call)?;
    let version_id = if needs::takes_version_id(action) { call.version_id()? } else { None };
    let mut check = Check::new(call, Resource { bucket, key: call.key(), version_id, version: None });
    if !check.is_unrestricted() {
        let action = by_version(action, version_id);
        if needs::judges_the_body(action) {
            call.load_body().await?;
        }
        let companions = || needs::companions(call);
        let bypass = call.headers.has("x-amz-bypass-governance-retention").then_some(Action::BypassGovernanceRetention);
        if check.needs_the_object(action) || companions().chain(bypass).any(|action| check.reads_object_tags(action)) {
            // Boxed, so that the rare lookup does not enlarge every request's future.
            check.set_version(Box::pin(call.object()).await?);
        }
        if call.operation == Operation::CopyObject && !needs::replaces_tags(call) {
            return Box::pin(authorize_copy_with_tags(call, check)).await;
        }
        check.require_or_see_missing(action)?;
        check.require_of_new_object(companions())?;
    }
    if matches!(call.operation, Operation::CopyObject | Operation::UploadPartCopy) {
        Box::pin(authorize_source(call)).await?;
    }
    Ok(())
}

/// The source's tags become the request's, so the source is judged first.
async fn authorize_copy_with_tags(call: &Call<'_>, mut check: Check<'_, '_>) -> Result<()> {
    if !check.could_allow(Action::PutObject) {
        return Err(Code::AccessDenied.into());
    }
    authorize_source(call).await?;
    let tags = call.source().await?.map(|source| source.attributes.tags.clone()).unwrap_or_default();
    let tagging = (!tags.is_empty()).then_some(Action::PutObjectTagging);
    check.set_request_tags(tags);
    check.require(Action::PutObject)?;
    check.require_of_new_object(needs::companions(call).chain(tagging))
}

async fn authorize_source(call: &Call<'_>) -> Result<()> {
    let source = call.copy_source()?;
    check_expected_owner(call, "x-amz-source-expected-bucket-owner", &source.bucket)?;
    let version_id = source.version_id;
    let mut check = Check::new(call, Resource { bucket: &source.bucket, key: &source.key, version_id, version: None });
    if check.is_unrestricted() {
        return Ok(());
    }
    let version = call.source().await?;
    check.set_version(version);
    check.require_or_see_missing(by_version(Action::GetObject, version_id))?;
    let copies_tags = call.operation == Operation::CopyObject && !needs::replaces_tags(call);
    if copies_tags && version.is_some_and(|version| !version.attributes.tags.is_empty()) {
        check.require(by_version(Action::GetObjectTagging, version_id))?;
    }
    Ok(())
}

impl Check<'_, '_> {
    /// Whoever may list a key may learn that it is missing. The read then finds what was judged here: nothing.
    fn require_or_see_missing(&self, action: Action) -> Result<()> {
        match self.decide(action) {
            Decision::NotGranted
                if matches!(action, Action::GetObject | Action::GetObjectVersion)
                    && self.found_no_object()
                    && self.may_list_the_key() =>
            {
                Ok(())
            }
            decision => decision.into_result(),
        }
    }

    /// An ACL that lets someone write an object lets them choose its ACL and tags, but not its lock.
    fn require_of_new_object(&self, mut actions: impl Iterator<Item = Action>) -> Result<()> {
        actions.try_for_each(|action| {
            let is_lock = matches!(action, Action::PutObjectRetention | Action::PutObjectLegalHold);
            let route = if is_lock { AclRoute::None } else { AclRoute::Bucket(Permission::Write) };
            self.decide_by(action, route).into_result()
        })
    }
}
