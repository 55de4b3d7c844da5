//! Decides one action on one resource.
//!
//! An explicit deny in any policy wins. Otherwise, within the bucket's tenant, the root may do anything, and a user
//! needs a grant from either a group or the bucket. A caller from outside needs a grant from the bucket, and, if they
//! are a user, from one of their own groups too.

use super::{
    Resource,
    action::{AclRoute, Action},
    facts::RequestFacts,
    policy::{Identity, Policy, PolicyKind, Question, Verdict},
};
use crate::{
    call::Call,
    error::{Code, Result},
};
use ballast_catalog::{Acl, Bucket, Grantee, Ownership, Permission, Tag};
use ballast_grid::Version;
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Allowed,
    NotGranted,
    Denied,
}

impl Decision {
    pub fn into_result(self) -> Result<()> {
        match self {
            Self::Allowed => Ok(()),
            Self::NotGranted => Err(Code::AccessDenied.into()),
            Self::Denied => Err(Code::AccessDenied.because("Access Denied: a policy denies this.")),
        }
    }
}

pub struct Check<'c, 'r> {
    facts: RequestFacts<'c, 'r>,
    is_looked_up: bool,
    bucket_policy: Option<Rc<Policy>>,
    group_policies: Vec<Rc<Policy>>,
}

impl<'c, 'r> Check<'c, 'r> {
    pub fn new(call: &'c Call<'r>, resource: Resource<'c>) -> Self {
        Self::with(call, Some(resource))
    }

    pub fn in_own_tenant(call: &'c Call<'r>) -> Self {
        Self::with(call, None)
    }

    fn with(call: &'c Call<'r>, resource: Option<Resource<'c>>) -> Self {
        let (facts, cache) = (RequestFacts::new(call, resource), &call.s3.policies);
        let group_policies = match facts.who {
            Identity::User(user) => (user.groups.iter())
                .filter_map(|name| call.snapshot.group(user.tenant, name)?.policy.as_ref())
                .map(|text| cache.get(text, PolicyKind::Group))
                .collect(),
            Identity::Anonymous | Identity::Root(_) => Vec::new(),
        };
        let bucket_policy = resource.and_then(|resource| resource.bucket.policy.as_ref());
        let bucket_policy = bucket_policy.map(|text| cache.get(text, PolicyKind::Bucket));
        Self { facts, is_looked_up: false, bucket_policy, group_policies }
    }

    pub fn set_version(&mut self, version: Option<&'c Version>) {
        self.is_looked_up = true;
        self.facts.resource = self.facts.resource.map(|resource| Resource { version, ..resource });
    }

    pub fn set_request_tags(&mut self, tags: Vec<Tag>) {
        self.facts.request_tags = tags.into();
    }

    /// The common case, which needs no further thought: the bucket's own root, and no policy.
    pub fn is_unrestricted(&self) -> bool {
        self.is_root_of_owner() && self.bucket_policy.is_none()
    }

    pub fn reads_object_tags(&self, action: Action) -> bool {
        self.policies().any(|policy| policy.reads_object_tags(action))
    }

    /// Whether the decision could turn on the object's tags or on its ACL.
    pub fn needs_the_object(&self, action: Action) -> bool {
        self.reads_object_tags(action)
            || matches!(action.acl_route(), AclRoute::Object(_)) && self.decide(action) == Decision::NotGranted
    }

    pub fn found_no_object(&self) -> bool {
        self.is_looked_up && self.version().is_none()
    }

    pub fn may_list_the_key(&self) -> bool {
        let Some(resource) = self.facts.resource else { return false };
        let mut listing = Self::new(self.facts.call, super::whole(resource.bucket));
        listing.facts.implied_prefix = Some(resource.key);
        listing.decide(Action::ListBucket) == Decision::Allowed
    }

    /// False only if the action would be refused for every key.
    pub fn could_allow(&self, action: Action) -> bool {
        let groups = self.group_policies.iter().filter(|_| self.is_in_owner());
        let enough = if self.is_in_owner() { Verdict::Allows } else { Verdict::AllowsTenant };
        self.is_root_of_owner()
            || self.acl_verdict(action.acl_route()) >= enough
            || self.bucket_policy.iter().chain(groups).any(|policy| policy.could_allow(self.facts.who, action))
    }

    pub fn require(&self, action: Action) -> Result<()> {
        self.decide(action).into_result()?;
        if manages_the_policy(action) && !self.is_in_owner() {
            return Err(Code::MethodNotAllowed.because("Only the bucket's own tenant may manage its policy."));
        }
        Ok(())
    }

    pub fn decide(&self, action: Action) -> Decision {
        self.decide_by(action, action.acl_route())
    }

    pub fn decide_by(&self, action: Action, route: AclRoute) -> Decision {
        // No policy can lock the root out of mending that policy.
        if self.is_unrestricted() || self.is_root_of_owner() && manages_the_policy(action) {
            return Decision::Allowed;
        }
        let name = self.facts.resource_name();
        let question = Question::new(self.facts.who, action, &name, &self.facts);
        let by_groups = self.group_policies.iter().map(|policy| policy.verdict(&question)).max();
        let by_bucket = self.policy_verdict(&question).max(self.acl_verdict(route));
        if by_groups == Some(Verdict::Denies) || by_bucket == Verdict::Denies {
            return Decision::Denied;
        }
        let own_tenant_allows = !matches!(self.facts.who, Identity::User(_)) || by_groups == Some(Verdict::Allows);
        let is_allowed = match self.is_in_owner() {
            true => own_tenant_allows || by_bucket == Verdict::Allows,
            false => own_tenant_allows && by_bucket != Verdict::Silent,
        };
        if is_allowed { Decision::Allowed } else { Decision::NotGranted }
    }

    fn policy_verdict(&self, question: &Question<'_>) -> Verdict {
        let Some((bucket, policy)) = self.bucket().zip(self.bucket_policy.as_ref()) else { return Verdict::Silent };
        let restricts = bucket.public_access_block.is_some_and(|block| block.restrict_public_buckets);
        match policy.verdict(question) {
            Verdict::Denies => Verdict::Denies,
            _ if restricts && !self.is_in_owner() && policy.is_public() => Verdict::Silent,
            verdict => verdict,
        }
    }

    fn acl_verdict(&self, route: AclRoute) -> Verdict {
        let Some(bucket) = self.bucket() else { return Verdict::Silent };
        let (acl, wanted): (Option<&Acl>, _) = match route {
            _ if bucket.ownership == Some(Ownership::BucketOwnerEnforced) => return Verdict::Silent,
            AclRoute::None => return Verdict::Silent,
            AclRoute::Bucket(wanted) => (Some(&bucket.acl), wanted),
            AclRoute::Object(wanted) => (self.version().and_then(|version| version.attributes.acl.as_ref()), wanted),
        };
        let ignores_public = bucket.public_access_block.is_some_and(|block| block.ignore_public_acls);
        let tenant = self.facts.who.tenant();
        let grants = acl.into_iter().flat_map(|acl| acl.grants(bucket.tenant));
        let verdicts = grants.map(|grant| match grant.grantee {
            _ if grant.permission != wanted && grant.permission != Permission::FullControl => Verdict::Silent,
            Grantee::Tenant(grantee) if Some(grantee) == tenant => Verdict::AllowsTenant,
            Grantee::AllUsers if !ignores_public => Verdict::Allows,
            Grantee::AuthenticatedUsers if !ignores_public && tenant.is_some() => Verdict::Allows,
            _ => Verdict::Silent,
        });
        verdicts.max().unwrap_or(Verdict::Silent)
    }

    fn policies(&self) -> impl Iterator<Item = &Rc<Policy>> {
        self.bucket_policy.iter().chain(&self.group_policies)
    }

    fn bucket(&self) -> Option<&'c Bucket> {
        self.facts.resource.map(|resource| resource.bucket)
    }

    fn version(&self) -> Option<&'c Version> {
        self.facts.resource?.version
    }

    fn is_in_owner(&self) -> bool {
        self.facts.who.tenant().is_some_and(|tenant| self.bucket().is_none_or(|bucket| bucket.tenant == tenant))
    }

    fn is_root_of_owner(&self) -> bool {
        matches!(self.facts.who, Identity::Root(_)) && self.is_in_owner()
    }
}

fn manages_the_policy(action: Action) -> bool {
    matches!(action, Action::GetBucketPolicy | Action::PutBucketPolicy | Action::DeleteBucketPolicy)
}
