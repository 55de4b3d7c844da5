//! The settings that say who may use a bucket: its policy, its ACL, Public Access Block and ownership controls.

use super::{not_configured, set};
use crate::{
    access::{self, PolicyError, acl},
    call::Call,
    error::{Code, Error, Result},
    xml::{Element, Xml},
};
use ballast_catalog::{BucketSetting, PublicAccessBlock};
use ballast_http::{Response, Status};

impl From<PolicyError> for Error {
    fn from(error: PolicyError) -> Self {
        Code::MalformedPolicy.because(format!("Refused: {error}."))
    }
}

pub async fn get_policy(call: &Call<'_>) -> Result<Response> {
    let text = call.bucket()?.policy.as_deref().ok_or_else(|| not_configured(call, Code::NoSuchBucketPolicy))?;
    Ok(Response::new(Status::Ok).with_header("Content-Type", "application/json").with_body(text.to_owned()))
}

pub async fn put_policy(call: &Call<'_>) -> Result<Response> {
    let text = str::from_utf8(call.body()).map_err(|_| Code::MalformedPolicy.because("The policy is not UTF-8."))?;
    let blocks_public = call.bucket()?.public_access_block.is_some_and(|block| block.block_public_policy);
    if access::is_public_policy(text)? && blocks_public {
        return Err(Code::AccessDenied.because("The bucket's Public Access Block refuses a public policy."));
    }
    set(call, BucketSetting::Policy(Some(text.into())), Status::NoContent).await
}

pub async fn delete_policy(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::Policy(None), Status::NoContent).await
}

/// A bucket is public by its ACL as well as by its policy.
pub async fn get_policy_status(call: &Call<'_>) -> Result<Response> {
    let bucket = call.bucket()?;
    let by_policy = bucket.policy.as_deref().map(access::is_public_policy).transpose()?.unwrap_or(false);
    let ignores_acl = bucket.public_access_block.is_some_and(|block| block.ignore_public_acls);
    let mut xml = Xml::new("PolicyStatus");
    xml.value("IsPublic", by_policy || !ignores_acl && acl::is_public(&bucket.acl, bucket.tenant));
    Ok(xml.into_response())
}

pub async fn get_acl(call: &Call<'_>) -> Result<Response> {
    let bucket = call.bucket()?;
    Ok(acl::to_xml(&call.snapshot, bucket, &bucket.acl).into_response())
}

pub async fn put_acl(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::Acl(acl::from_request(call, call.bucket()?)?), Status::Ok).await
}

const BLOCKS: [&str; 4] = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"];

fn switches(block: &mut PublicAccessBlock) -> impl Iterator<Item = (&'static str, &mut bool)> {
    let PublicAccessBlock { block_public_acls, ignore_public_acls, block_public_policy, restrict_public_buckets } =
        block;
    BLOCKS.into_iter().zip([block_public_acls, ignore_public_acls, block_public_policy, restrict_public_buckets])
}

pub async fn get_public_access_block(call: &Call<'_>) -> Result<Response> {
    let block = call.bucket()?.public_access_block;
    let mut block = block.ok_or_else(|| not_configured(call, Code::NoSuchPublicAccessBlockConfiguration))?;
    let mut xml = Xml::new("PublicAccessBlockConfiguration");
    switches(&mut block).for_each(|(name, is_on)| _ = xml.value(name, is_on));
    Ok(xml.into_response())
}

pub async fn put_public_access_block(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.body(), "PublicAccessBlockConfiguration")?;
    root.allow_only(&BLOCKS)?;
    let mut block = PublicAccessBlock::default();
    for (name, is_on) in switches(&mut block) {
        *is_on = match root.child_text(name)?.map(|text| text.trim().to_ascii_lowercase()).as_deref() {
            Some("true") => true,
            Some("false") | None => false,
            Some(_) => return Err(Code::MalformedXML.because(format!("{name} must be true or false."))),
        };
    }
    set(call, BucketSetting::PublicAccessBlock(Some(block)), Status::Ok).await
}

pub async fn delete_public_access_block(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::PublicAccessBlock(None), Status::NoContent).await
}

pub async fn get_ownership(call: &Call<'_>) -> Result<Response> {
    let ownership =
        call.bucket()?.ownership.ok_or_else(|| not_configured(call, Code::OwnershipControlsNotFoundError))?;
    let mut xml = Xml::new("OwnershipControls");
    xml.nest("Rule", |xml| _ = xml.value("ObjectOwnership", ownership));
    Ok(xml.into_response())
}

pub async fn put_ownership(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.body(), "OwnershipControls")?;
    let rule = root.allow_only(&["Rule"])?.required("Rule")?.allow_only(&["ObjectOwnership"])?;
    set(call, BucketSetting::Ownership(Some(rule.required("ObjectOwnership")?.value()?)), Status::Ok).await
}

pub async fn delete_ownership(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::Ownership(None), Status::NoContent).await
}
