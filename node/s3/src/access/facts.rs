//! What a request gives each condition key.
//!
//! Tags, locks and copy sources are read by the parsers that the operations use, so that a policy judges what will
//! really be done. What does not parse is absent here, and fails the operation later.

use super::{
    Resource,
    policy::{Facts, Identity, Key},
};
use crate::{
    call::Call,
    object::lock,
    router::Operation,
    signature::{Carrier, Scheme},
    tags,
};
use ballast_catalog::Tag;
use ballast_grid::{Lock, Retention};
use std::{borrow::Cow, cell::OnceCell};

pub struct RequestFacts<'c, 'r> {
    pub call: &'c Call<'r>,
    pub who: Identity<'c>,
    pub resource: Option<Resource<'c>>,
    /// Stands in for `s3:prefix` when a read asks whether the caller could have listed its key.
    pub implied_prefix: Option<&'c str>,
    pub request_tags: OnceCell<Vec<Tag>>,
    lock: OnceCell<Lock>,
}

impl<'c, 'r> RequestFacts<'c, 'r> {
    pub fn new(call: &'c Call<'r>, resource: Option<Resource<'c>>) -> Self {
        let who = match call.caller.as_ref().map(|caller| (caller.key.tenant, &caller.key.user)) {
            None => Identity::Anonymous,
            Some((tenant, None)) => Identity::Root(tenant),
            Some((tenant, Some(name))) => {
                call.snapshot.user(tenant, name).map_or(Identity::Anonymous, |u| Identity::User(u))
            }
        };
        Self { call, who, resource, implied_prefix: None, request_tags: OnceCell::new(), lock: OnceCell::new() }
    }

    /// The resource's ARN after `arn:aws:s3:::`.
    pub fn resource_name(&self) -> Cow<'c, str> {
        match self.resource {
            Some(Resource { bucket, key: "", .. }) => bucket.name.as_str().into(),
            Some(Resource { bucket, key, .. }) => [&bucket.name, "/", key].concat().into(),
            None if self.call.target.bucket.is_empty() => "*".into(),
            None => Cow::Borrowed(&self.call.target.bucket),
        }
    }

    fn request_tags(&self) -> &[Tag] {
        self.request_tags.get_or_init(|| {
            match self.call.operation {
                Operation::PutObjectTagging => tags::from_xml(self.call.body(), tags::MAX_OBJECT_TAGS),
                _ => tags::from_header(&self.call.headers),
            }
            .unwrap_or_default()
        })
    }

    /// A new version that names no retention is judged by the bucket's default.
    fn lock(&self) -> &Lock {
        let call = self.call;
        self.lock.get_or_init(|| match call.operation {
            Operation::PutObjectRetention => {
                Lock { retention: lock::retention_from_xml(call.body()).ok().flatten(), legal_hold: None }
            }
            Operation::PutObjectLegalHold => {
                Lock { retention: None, legal_hold: lock::legal_hold_from_xml(call.body()).ok() }
            }
            Operation::PutObject | Operation::CopyObject | Operation::CreateMultipartUpload => {
                let asked = lock::from_headers(call).unwrap_or_default();
                let default = call.bucket.as_ref().and_then(|bucket| bucket.object_lock?.default_retention);
                let default = default.map(|default| Retention { mode: default.mode, until: default.until(call.time) });
                Lock { retention: asked.retention.or(default), ..asked }
            }
            _ => Lock::default(),
        })
    }

    fn of_caller(&self, key: &Key) -> Option<Cow<'_, str>> {
        let caller = self.call.caller.as_ref();
        Some(match (key, self.who) {
            (Key::Username, Identity::User(user)) => user.name.as_str().into(),
            (Key::UserId | Key::PrincipalAccount, Identity::Anonymous) => "anonymous".into(),
            (Key::UserId, Identity::User(user)) => format!("{}:{}", user.tenant, user.name).into(),
            (Key::UserId | Key::PrincipalAccount, who) => who.tenant()?.to_string().into(),
            (Key::PrincipalArn, Identity::Root(tenant)) => format!("arn:aws:iam::{tenant}:root").into(),
            (Key::PrincipalArn, Identity::User(user)) => {
                format!("arn:aws:iam::{}:user/{}", user.tenant, user.name).into()
            }
            (Key::PrincipalType, Identity::Anonymous) => "Anonymous".into(),
            (Key::PrincipalType, Identity::Root(_)) => "Account".into(),
            (Key::PrincipalType, Identity::User(_)) => "User".into(),
            (Key::SignatureVersion, _) => if caller?.scheme == Scheme::V2 { "AWS" } else { "AWS4-HMAC-SHA256" }.into(),
            (Key::SignatureAge, _) => self.call.time.since(caller?.signed_at?).as_millis().to_string().into(),
            (Key::AuthType, _) => match caller?.carrier {
                Carrier::Header => "REST-HEADER".into(),
                Carrier::Query => "REST-QUERY-STRING".into(),
                Carrier::Form => "POST".into(),
            },
            _ => return None,
        })
    }

    fn value(&self, key: &Key) -> Option<Cow<'_, str>> {
        use Operation::*;
        let (call, retention) = (self.call, || self.lock().retention);
        Some(match key {
            Key::SourceIp => call.http.client().address.to_canonical().to_string().into(),
            Key::SecureTransport => call.http.client().is_secure.to_string().into(),
            Key::CurrentTime => call.time.to_string().into(),
            Key::EpochTime => call.time.as_secs().to_string().into(),
            Key::ResourceAccount => self.resource?.bucket.tenant.to_string().into(),
            Key::VersionId => self.resource?.version_id?.to_string().into(),
            Key::ObjectCreationOperation => {
                matches!(call.operation, PutObject | CopyObject | CompleteMultipartUpload).to_string().into()
            }
            Key::ObjectLockMode => retention()?.mode.as_str().into(),
            Key::ObjectLockRetainUntilDate => retention()?.until.to_string().into(),
            Key::ObjectLockRemainingRetentionDays => {
                retention()?.until.since(call.time).as_secs().div_ceil(86_400).to_string().into()
            }
            Key::ObjectLockLegalHold => if self.lock().legal_hold? { "ON" } else { "OFF" }.into(),
            Key::RequestObjectTag(name) => tag_value(self.request_tags(), name)?,
            Key::ExistingObjectTag(name) => tag_value(&self.resource?.version?.attributes.tags, name)?,
            Key::Header(name @ ("referer" | "user-agent")) => call.http.header(name)?.into(),
            Key::Header("x-amz-copy-source") if !matches!(call.operation, CopyObject | UploadPartCopy) => return None,
            Key::Header("x-amz-copy-source") => {
                let source = call.copy_source().ok()?;
                format!("{}/{}", source.bucket.name, source.key).into()
            }
            Key::Header(name) => call.headers.get(name)?.into(),
            Key::Parameter("prefix") if self.implied_prefix.is_some() => self.implied_prefix?.into(),
            Key::Parameter(name) => {
                let lists =
                    matches!(call.operation, ListObjects | ListObjectsV2 | ListObjectVersions | ListMultipartUploads);
                call.query.get(name).filter(|_| lists)?.into()
            }
            _ => self.of_caller(key)?,
        })
    }
}

fn tag_value<'t>(tags: &'t [Tag], name: &str) -> Option<Cow<'t, str>> {
    tags.iter().find(|tag| tag.key == name).map(|tag| tag.value.as_str().into())
}

impl Facts for RequestFacts<'_, '_> {
    fn values(&self, key: &Key) -> Vec<Cow<'_, str>> {
        match key {
            Key::RequestObjectTagKeys => self.request_tags().iter().map(|tag| tag.key.as_str().into()).collect(),
            _ => self.value(key).into_iter().collect(),
        }
    }

    fn was_judged_earlier(&self, key: &Key) -> bool {
        use Operation::{CompleteMultipartUpload, UploadPart, UploadPartCopy};
        matches!(self.call.operation, UploadPart | UploadPartCopy | CompleteMultipartUpload)
            && key.describes_a_new_object()
    }
}
