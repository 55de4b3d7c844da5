//! Making, finding, listing and deleting buckets.

use super::settings::{MAX_TAGS, STORAGEGRID_NAMESPACE};
use crate::{
    access::acl,
    call::Call,
    error::{Code, Error, Result},
    tags,
    xml::{Element, Xml},
};
use ballast_catalog::{Bucket, CatalogError, Change, NewBucket, Refusal, Tag};
use ballast_http::{Response, Status};
use ballast_types::TenantId;
use futures::{StreamExt, TryStreamExt, stream};
use std::{net::Ipv4Addr, ops::Bound};

/// Amazon's first region. It has no location constraint, and there alone a bucket's owner may create it again.
const FIRST_REGION: &str = "us-east-1";
const BUCKETS_COUNTED_AT_ONCE: usize = 16;
const MAX_LISTED: u32 = 10_000;

pub async fn create(call: &Call<'_>) -> Result<Response> {
    let (name, tenant) = (&*call.target.bucket, own_tenant(call)?);
    check_name(name)?;
    let ownerships = "BucketOwnerEnforced, BucketOwnerPreferred or ObjectWriter";
    let new = NewBucket {
        name: name.into(),
        tenant,
        object_lock: call.headers.flag("x-amz-bucket-object-lock-enabled")?,
        acl: acl::from_headers(call, tenant)?.unwrap_or_default(),
        ownership: call.headers.parse("x-amz-object-ownership", ownerships)?,
        tags: read_configuration(call)?,
    };
    match call.s3.catalog().change(Change::CreateBucket(new.clone())).await {
        Ok(_) => {}
        Err(CatalogError::Refused(Refusal::BucketExists { owner })) if owner == tenant => {
            let snapshot = call.s3.catalog().current().await?;
            check_repeat(snapshot.bucket(name).ok_or(Code::OperationAborted)?, &new)?;
        }
        Err(error) => return Err(Error::from(error).with_detail("BucketName", name)),
    }
    Ok(Response::new(Status::Ok).with_header("Location", format_args!("/{name}")))
}

/// Clients take `BucketAlreadyOwnedByYou` for success, so it is kept for a bucket that is as the request asks.
fn check_repeat(bucket: &Bucket, new: &NewBucket) -> Result<()> {
    let is_as_asked = bucket.tenant == new.tenant
        && bucket.acl == new.acl
        && (bucket.object_lock.is_some() || !new.object_lock)
        && (new.ownership.is_none() || bucket.ownership == new.ownership)
        && new.tags.iter().all(|tag| bucket.tags.contains(tag));
    match is_as_asked {
        true if bucket.region == FIRST_REGION => Ok(()),
        true => Err(Code::BucketAlreadyOwnedByYou.into()),
        false => Err(Code::BucketAlreadyExists.because("You have a bucket of that name already, with other settings.")),
    }
}

/// Checks the region, and returns the tags.
fn read_configuration(call: &Call<'_>) -> Result<Vec<Tag>> {
    if call.body().is_empty() {
        return Ok(Vec::new());
    }
    let root = Element::parse(call.body(), "CreateBucketConfiguration")?;
    root.allow_only(&["LocationConstraint", "Tags"])?;
    let region = &call.snapshot.settings().region;
    if root.child_text("LocationConstraint")?.map(str::trim).is_some_and(|asked| !asked.is_empty() && asked != region) {
        return Err(Code::InvalidLocationConstraint.because(format!("This cluster's one region is {region}.")));
    }
    let listed = root.child("Tags")?.map(|tags| tags.allow_only(&["Tag"])).transpose()?;
    let listed = listed.into_iter().flat_map(|tags| tags.children("Tag"));
    tags::checked(listed.map(tags::from_element).collect::<Result<_>>()?, MAX_TAGS)
}

fn check_name(name: &str) -> Result<()> {
    let is_label = |label: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
        !label.is_empty() && label.bytes().all(is_allowed) && !label.starts_with('-') && !label.ends_with('-')
    };
    if (3..=63).contains(&name.len()) && name.split('.').all(is_label) && name.parse::<Ipv4Addr>().is_err() {
        return Ok(());
    }
    let rule =
        "A bucket's name is a host name of 3 to 63 lower-case letters, digits, hyphens and dots, not an address.";
    Err(Code::InvalidBucketName.because(rule).with_detail("BucketName", name))
}

pub async fn delete(call: &Call<'_>) -> Result<Response> {
    call.s3.grid.delete_bucket(call.bucket()?).await?;
    Ok(Response::new(Status::NoContent))
}

pub async fn head(call: &Call<'_>) -> Result<Response> {
    Ok(Response::new(Status::Ok).with_header("x-amz-bucket-region", &call.bucket()?.region))
}

pub async fn location(call: &Call<'_>) -> Result<Response> {
    let region = call.bucket()?.region.as_str();
    let mut xml = Xml::new("LocationConstraint");
    xml.content(if region == FIRST_REGION { "" } else { region });
    Ok(xml.into_response())
}

pub async fn list(call: &Call<'_>) -> Result<Response> {
    let tenant = own_tenant(call)?;
    let limit = call.query.number("max-buckets", 1..=MAX_LISTED)?.map_or(usize::MAX, |limit| limit as usize);
    let (prefix, region) = (call.query.get("prefix").unwrap_or_default(), call.query.get("bucket-region"));
    // The token is the last name listed.
    let start = call.query.get("continuation-token").filter(|last| *last >= prefix);
    let buckets = call.snapshot.buckets_of(tenant, start.map_or(Bound::Included(prefix), Bound::Excluded));
    let mut buckets = (buckets.take_while(|bucket| bucket.name.starts_with(prefix)))
        .filter(|bucket| region.is_none_or(|region| bucket.region == region));
    let (mut xml, mut last) = (Xml::new("ListAllMyBucketsResult"), None);
    xml.nest("Owner", |xml| acl::write_tenant(xml, &call.snapshot, tenant));
    xml.nest("Buckets", |xml| {
        for bucket in buckets.by_ref().take(limit) {
            xml.nest("Bucket", |xml| {
                xml.text("Name", &bucket.name)
                    .time("CreationDate", bucket.created)
                    .text("BucketRegion", &bucket.region);
            });
            last = Some(&bucket.name);
        }
    });
    xml.optional("ContinuationToken", buckets.next().and(last)).optional("Prefix", call.query.get("prefix"));
    Ok(xml.into_response())
}

pub async fn usage(call: &Call<'_>) -> Result<Response> {
    let buckets: Vec<_> = call.snapshot.buckets_of(own_tenant(call)?, Bound::Unbounded).collect();
    let counts = stream::iter(&buckets).map(|bucket| call.s3.grid.bucket_usage(bucket.id));
    let counted: Vec<_> = counts.buffered(BUCKETS_COUNTED_AT_ONCE).try_collect().await?;
    let mut xml = Xml::in_namespace("UsageResult", Some(STORAGEGRID_NAMESPACE));
    xml.time("CalculationTime", call.time);
    xml.value("ObjectCount", counted.iter().map(|usage| usage.objects).sum::<i64>());
    xml.value("DataBytes", counted.iter().map(|usage| usage.bytes).sum::<i64>());
    xml.nest("Buckets", |xml| {
        for (bucket, usage) in buckets.iter().zip(&counted) {
            xml.nest("Bucket", |xml| {
                xml.text("Name", &bucket.name).value("ObjectCount", usage.objects).value("DataBytes", usage.bytes);
            });
        }
    });
    Ok(xml.into_response())
}

fn own_tenant(call: &Call<'_>) -> Result<TenantId> {
    Ok(call.caller.as_ref().ok_or(Code::AccessDenied)?.key.tenant)
}
