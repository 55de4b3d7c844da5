//! A bucket's CloudMirror rules, and the S3 side of cross-grid replication.
//!
//! A rule names its endpoint in its destination, as `arn:ENDPOINT:s3:::BUCKET`. No address ever comes from a tenant.

use super::{
    lifecycle::{filter_parts, write_filter},
    not_configured, set,
};
use crate::{
    call::Call,
    error::{Code, Error, Result},
    request::check_key_length,
    tags,
    xml::{Element, Xml},
};
use ballast_catalog::{BucketSetting, EndpointRole, FilterForm, Mirror, MirrorRule, RemoteBucket};
use ballast_grid::{Origin, REPLICA_HEADER, Replication, Version, VersionId};
use ballast_http::{Response, Status};
use ballast_types::Timestamp;
use std::{collections::BTreeSet, sync::Arc};

const MAX_RULES: usize = 1000;
const MAX_NAME_BYTES: usize = 255;
const STORAGE_CLASSES: [&str; 8] = [
    "STANDARD",
    "REDUCED_REDUNDANCY",
    "STANDARD_IA",
    "ONEZONE_IA",
    "INTELLIGENT_TIERING",
    "GLACIER_IR",
    "GLACIER",
    "DEEP_ARCHIVE",
];

pub async fn put(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.body(), "ReplicationConfiguration")?;
    let role = short_text(root.allow_only(&["Role", "Rule"])?, "Role")?.unwrap_or_default();
    let rules = root.children("Rule").map(|rule| parse_rule(call, rule)).collect::<Result<Vec<_>>>()?;
    if !(1..=MAX_RULES).contains(&rules.len()) {
        return Err(Code::MalformedXML.because(format!("There must be from 1 to {MAX_RULES} rules.")));
    }
    let mut ids = BTreeSet::new();
    if !rules.iter().filter_map(|rule| rule.id.as_ref()).all(|id| ids.insert(id)) {
        return Err(Code::InvalidArgument.because("Two rules have the same ID."));
    }
    set(call, BucketSetting::Mirror(Some(Arc::new(Mirror { role, rules }))), Status::Ok).await
}

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let mirror = call.bucket()?.replication.mirror.as_ref();
    let mirror = mirror.ok_or_else(|| not_configured(call, Code::ReplicationConfigurationNotFoundError))?;
    let mut xml = Xml::new("ReplicationConfiguration");
    xml.text("Role", &mirror.role);
    for rule in &mirror.rules {
        xml.nest("Rule", |xml| write_rule(xml, rule));
    }
    Ok(xml.into_response())
}

pub async fn delete(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::Mirror(None), Status::NoContent).await
}

fn parse_rule(call: &Call<'_>, rule: &Element) -> Result<MirrorRule> {
    only_built(rule, &["ID", "Priority", "Status", "Prefix", "Filter", "Destination", "DeleteMarkerReplication"])?;
    if rule.child("DeleteMarkerReplication")?.map(is_enabled).transpose()? == Some(true) {
        return Err(Error::not_implemented("Mirroring delete markers"));
    }
    let (filter, form) = find_filter(rule)?;
    let prefix = filter.child_text("Prefix")?.unwrap_or_default();
    let wanted_tags = filter.children("Tag").map(tags::from_element).collect::<Result<_>>()?;
    check_key_length(prefix)?;
    let destination = only_built(rule.required("Destination")?, &["Bucket", "StorageClass"])?;
    let storage_class = destination.child_text("StorageClass")?;
    if storage_class.is_some_and(|class| !STORAGE_CLASSES.contains(&class)) {
        return Err(
            Code::InvalidStorageClass.because(format!("StorageClass must be one of {}.", STORAGE_CLASSES.join(", ")))
        );
    }
    let arn = destination.required("Bucket")?.text().trim_ascii();
    Ok(MirrorRule {
        id: short_text(rule, "ID")?,
        enabled: is_enabled(rule)?,
        priority: rule.child_value("Priority")?,
        prefix: prefix.into(),
        tags: tags::checked(wanted_tags, tags::MAX_OBJECT_TAGS)?,
        form,
        destination: find_destination(call, arn)?,
        destination_arn: arn.into(),
        storage_class: storage_class.map(Into::into),
    })
}

/// The element that holds the rule's prefix and tags.
fn find_filter(rule: &Element) -> Result<(&Element, FilterForm)> {
    match (rule.child("Filter")?, rule.child("Prefix")?) {
        (None, _) => Ok((rule, FilterForm::RulePrefix)),
        (Some(_), Some(_)) => Err(Code::MalformedXML.because("A rule has a Prefix or a Filter, but not both.")),
        (Some(filter), None) => filter_parts(filter, &["Prefix", "Tag"]),
    }
}

/// Another tenant's endpoint gets the same answer as one that does not exist.
fn find_destination(call: &Call<'_>, arn: &str) -> Result<RemoteBucket> {
    let ["arn" | "urn", endpoint, "s3", "", "", name] = arn.splitn(6, ':').collect::<Vec<_>>()[..] else {
        return Err(Error::invalid_argument("Bucket", arn, "like arn:ENDPOINT:s3:::BUCKET"));
    };
    let role = EndpointRole::Mirror(call.bucket()?.tenant);
    let found = call.snapshot.endpoint_named(endpoint).filter(|found| found.role == role);
    let unknown = || Error::invalid_argument("Bucket", arn, "at an endpoint that the operator has registered for you");
    Ok(RemoteBucket { endpoint: found.ok_or_else(unknown)?.id, name: name.into() })
}

fn only_built<'x>(element: &'x Element, names: &[&str]) -> Result<&'x Element> {
    match element.all_children().iter().find(|child| !names.contains(&child.name())) {
        Some(other) => {
            Err(Error::not_implemented(format_args!("{} in a replication {}", other.name(), element.name())))
        }
        None => Ok(element),
    }
}

fn is_enabled(element: &Element) -> Result<bool> {
    match element.required("Status")?.text() {
        "Enabled" => Ok(true),
        "Disabled" => Ok(false),
        _ => Err(Code::MalformedXML.because("Status must be Enabled or Disabled.")),
    }
}

fn short_text(element: &Element, name: &str) -> Result<Option<String>> {
    match element.child_text(name)? {
        Some(text) if text.len() > MAX_NAME_BYTES => {
            Err(Code::InvalidArgument.because(format!("{name} is longer than 255 bytes.")))
        }
        text => Ok(text.map(Into::into)),
    }
}

fn write_rule(xml: &mut Xml, rule: &MirrorRule) {
    xml.optional("ID", rule.id.as_ref()).optional("Priority", rule.priority);
    xml.text("Status", if rule.enabled { "Enabled" } else { "Disabled" });
    write_filter(xml, rule.form, |xml| {
        let is_implied = rule.prefix.is_empty() && !rule.tags.is_empty();
        tags::write_each(xml.optional("Prefix", Some(&rule.prefix).filter(|_| !is_implied)), &rule.tags);
    });
    if rule.form != FilterForm::RulePrefix {
        xml.nest("DeleteMarkerReplication", |xml| _ = xml.text("Status", "Disabled"));
    }
    xml.nest("Destination", |xml| {
        xml.text("Bucket", &rule.destination_arn).optional("StorageClass", rule.storage_class.as_ref());
    });
}

/// The id and time that a write asks to keep from another cluster. This is on top of the write's own authorisation.
pub fn origin(call: &Call<'_>) -> Result<Option<Origin>> {
    let Some(text) = call.headers.get(REPLICA_HEADER) else { return Ok(None) };
    let accepted = call.bucket()?.replication.replica_key.as_ref();
    if call.caller.as_ref().is_none_or(|caller| Some(&caller.key.id) != accepted) {
        return Err(
            Code::AccessDenied.because("The operator has not accepted replicas in this bucket from this access key.")
        );
    }
    match text.split_once('/').map(|(id, millis)| (id.parse(), millis.parse())) {
        Some((Ok(VersionId::Unique(stamp)), Ok(millis))) => {
            Ok(Some(Origin { stamp, modified: Timestamp::from_millis(millis) }))
        }
        _ => {
            Err(Error::invalid_argument(REPLICA_HEADER, text, "a version's id, a slash, and its time in milliseconds"))
        }
    }
}

pub fn add_status(response: &mut Response, version: &Version) {
    let status = match version.replication {
        None => return,
        Some(Replication::Pending) => "PENDING",
        Some(Replication::Completed) => "COMPLETED",
        Some(Replication::Failure) => "FAILURE",
        Some(Replication::Replica) => "REPLICA",
    };
    response.add_header("x-ntap-sg-cgr-replication-status", status);
}
