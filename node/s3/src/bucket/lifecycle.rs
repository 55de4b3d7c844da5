//! A bucket's lifecycle configuration on the wire. The grid acts on the rules.

use super::{not_configured, set};
use crate::{
    call::Call,
    error::{Code, Error, Result},
    request::check_key_length,
    tags,
    xml::{Element, Xml},
};
use ballast_catalog::{
    BucketSetting, Expiration, FilterForm, Lifecycle, LifecycleFilter, LifecycleRule, NoncurrentExpiration,
};
use ballast_http::{Response, Status};
use ballast_types::Timestamp;
use std::{collections::HashSet, sync::Arc};

const MAX_RULES: usize = 1000;
const MAX_ID_CHARACTERS: usize = 255;
const MAX_NEWER_VERSIONS: u32 = 100;
const MINIMUM_SIZE: &str = "x-amz-transition-default-minimum-object-size";
const MINIMUM_SIZES: [&str; 2] = ["all_storage_classes_128K", "varies_by_storage_class"];
const FILTER_PARTS: [&str; 4] = ["Prefix", "Tag", "ObjectSizeGreaterThan", "ObjectSizeLessThan"];
const TRANSITIONS: [&str; 2] = ["Transition", "NoncurrentVersionTransition"];

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let lifecycle = call.bucket()?.lifecycle.as_ref();
    let lifecycle = lifecycle.ok_or_else(|| not_configured(call, Code::NoSuchLifecycleConfiguration))?;
    let mut xml = Xml::new("LifecycleConfiguration");
    lifecycle.rules.iter().for_each(|rule| _ = xml.nest("Rule", |xml| write_rule(xml, rule)));
    let minimum_size = lifecycle.transition_minimum_size.as_deref().unwrap_or(MINIMUM_SIZES[0]);
    Ok(xml.into_response().with_header(MINIMUM_SIZE, minimum_size))
}

pub async fn put(call: &Call<'_>) -> Result<Response> {
    let minimum_size = call.headers.get(MINIMUM_SIZE).unwrap_or(MINIMUM_SIZES[0]);
    if !MINIMUM_SIZES.contains(&minimum_size) {
        return Err(Error::invalid_argument(MINIMUM_SIZE, minimum_size, MINIMUM_SIZES.join(" or ")));
    }
    let root = Element::parse(call.body(), "LifecycleConfiguration")?;
    let rules = root.allow_only(&["Rule"])?.children("Rule").map(read_rule).collect::<Result<Vec<_>>>()?;
    if !(1..=MAX_RULES).contains(&rules.len()) {
        return Err(Code::MalformedXML.because(format!("A lifecycle configuration has from 1 to {MAX_RULES} rules.")));
    }
    let mut ids = HashSet::new();
    if let Some(repeated) = rules.iter().find(|rule| !ids.insert(&rule.id)) {
        return Err(Error::invalid_argument("ID", &repeated.id, "unique among the rules"));
    }
    let lifecycle = Lifecycle { rules, transition_minimum_size: Some(minimum_size.into()) };
    let response = set(call, BucketSetting::Lifecycle(Some(Arc::new(lifecycle))), Status::Ok).await?;
    Ok(response.with_header(MINIMUM_SIZE, minimum_size))
}

pub async fn delete(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::Lifecycle(None), Status::NoContent).await
}

fn read_rule(element: &Element) -> Result<LifecycleRule> {
    if let Some(transition) = element.all_children().iter().find(|child| TRANSITIONS.contains(&child.name())) {
        // A mistake is reported as one, before the lack of the feature.
        transition.child("Date")?.map(read_date).transpose()?;
        return Err(Error::not_implemented("A transition in a lifecycle rule"));
    }
    let (noncurrent, abort) = ("NoncurrentVersionExpiration", "AbortIncompleteMultipartUpload");
    element.allow_only(&["ID", "Status", "Prefix", "Filter", "Expiration", noncurrent, abort])?;
    let read_abort =
        |abort: &Element| positive(abort.allow_only(&["DaysAfterInitiation"])?.required("DaysAfterInitiation")?);
    let rule = LifecycleRule {
        id: match element.child_text("ID")? {
            None | Some("") => format!("{:016x}", ballast_io::random()),
            Some(id) if id.chars().count() <= MAX_ID_CHARACTERS => id.into(),
            Some(id) => return Err(Error::invalid_argument("ID", id, "255 characters at most")),
        },
        enabled: match element.required("Status")?.text().trim() {
            status @ ("Enabled" | "Disabled") => status == "Enabled",
            _ => return Err(Code::MalformedXML.because("A rule's Status must be Enabled or Disabled.")),
        },
        filter: read_filter(element)?,
        expiration: element.child("Expiration")?.map(read_expiration).transpose()?,
        noncurrent_expiration: element.child(noncurrent)?.map(read_noncurrent).transpose()?,
        abort_upload_days: element.child(abort)?.map(read_abort).transpose()?,
    };
    let filter = &rule.filter;
    let picks_objects = !filter.tags.is_empty() || filter.larger_than_bytes.or(filter.smaller_than_bytes).is_some();
    if picks_objects && (rule.abort_upload_days.is_some() || rule.expiration == Some(Expiration::ExpiredMarkers(true)))
    {
        return Err(Code::InvalidRequest.because("Uploads and delete markers cannot be picked by tag or by size."));
    }
    Ok(rule)
}

/// The element that holds the parts of a `Filter`: itself, or its `And`.
pub(super) fn filter_parts<'x>(filter: &'x Element, names: &[&str]) -> Result<(&'x Element, FilterForm)> {
    if filter.all_children().len() > 1 {
        return Err(Code::MalformedXML.because("A Filter with several parts must hold them in And."));
    }
    Ok(match filter.child("And")? {
        Some(and) => (and.allow_only(names)?, FilterForm::And),
        None => (filter.allow_only(names)?, FilterForm::Filter),
    })
}

pub(super) fn write_filter(xml: &mut Xml, form: FilterForm, write_parts: impl FnOnce(&mut Xml)) {
    match form {
        FilterForm::RulePrefix => write_parts(xml),
        FilterForm::Filter => _ = xml.nest("Filter", write_parts),
        FilterForm::And => _ = xml.nest("Filter", |xml| _ = xml.nest("And", write_parts)),
    }
}

fn read_filter(rule: &Element) -> Result<LifecycleFilter> {
    let (parts, form) = match (rule.child("Prefix")?, rule.child("Filter")?) {
        (Some(_), None) => (rule, FilterForm::RulePrefix),
        (None, Some(filter)) => filter_parts(filter, &FILTER_PARTS)?,
        _ => return Err(Code::MalformedXML.because("A rule needs either a Filter or a Prefix.")),
    };
    let mut filter = LifecycleFilter {
        prefix: parts.child_text("Prefix")?.map(String::from),
        tags: parts.children("Tag").map(tags::from_element).collect::<Result<_>>()?,
        larger_than_bytes: parts.child_value("ObjectSizeGreaterThan")?,
        smaller_than_bytes: parts.child_value("ObjectSizeLessThan")?,
        form,
    };
    filter.tags = tags::checked(filter.tags, tags::MAX_OBJECT_TAGS)?;
    check_key_length(filter.prefix.as_deref().unwrap_or_default())?;
    if filter.larger_than_bytes.zip(filter.smaller_than_bytes).is_some_and(|(lower, upper)| lower >= upper) {
        return Err(Code::InvalidArgument.because("ObjectSizeGreaterThan must be below ObjectSizeLessThan."));
    }
    Ok(filter)
}

fn read_expiration(element: &Element) -> Result<Expiration> {
    element.allow_only(&["Days", "Date", "ExpiredObjectDeleteMarker"])?;
    match (element.child("Days")?, element.child("Date")?, element.child_value("ExpiredObjectDeleteMarker")?) {
        (Some(days), None, None | Some(false)) => positive(days).map(Expiration::Days),
        (None, Some(date), None | Some(false)) => read_date(date).map(Expiration::Date),
        (None, None, Some(remove)) => Ok(Expiration::ExpiredMarkers(remove)),
        _ => Err(Code::MalformedXML.because("Expiration needs one of Days, Date and ExpiredObjectDeleteMarker.")),
    }
}

fn read_noncurrent(element: &Element) -> Result<NoncurrentExpiration> {
    element.allow_only(&["NoncurrentDays", "NewerNoncurrentVersions"])?;
    let keep_newest = element.child("NewerNoncurrentVersions")?.map(positive).transpose()?;
    if let Some(count) = keep_newest.filter(|count| *count > MAX_NEWER_VERSIONS) {
        return Err(Error::invalid_argument("NewerNoncurrentVersions", &count.to_string(), "100 at most"));
    }
    Ok(NoncurrentExpiration { days: positive(element.required("NoncurrentDays")?)?, keep_newest })
}

fn positive(element: &Element) -> Result<u32> {
    let number = u32::try_from(element.value::<i32>()?).ok().filter(|number| *number > 0);
    number.ok_or_else(|| Error::invalid_argument(element.name(), element.text(), "a positive integer"))
}

fn read_date(element: &Element) -> Result<Timestamp> {
    let date: jiff::Timestamp = element.value()?;
    if date.as_millisecond() % 86_400_000 != 0 || date.as_second() < 0 {
        return Err(Error::invalid_argument("Date", element.text(), "midnight UTC"));
    }
    Ok(Timestamp::from_jiff(date))
}

fn write_rule(xml: &mut Xml, rule: &LifecycleRule) {
    let write_parts = |xml: &mut Xml| {
        xml.optional("Prefix", rule.filter.prefix.as_ref());
        tags::write_each(xml, &rule.filter.tags);
        xml.optional("ObjectSizeGreaterThan", rule.filter.larger_than_bytes);
        xml.optional("ObjectSizeLessThan", rule.filter.smaller_than_bytes);
    };
    xml.text("ID", &rule.id);
    write_filter(xml, rule.filter.form, write_parts);
    xml.text("Status", if rule.enabled { "Enabled" } else { "Disabled" });
    if let Some(expiration) = rule.expiration {
        xml.nest("Expiration", |xml| {
            match expiration {
                Expiration::Days(days) => xml.value("Days", days),
                Expiration::Date(date) => xml.time("Date", date),
                Expiration::ExpiredMarkers(remove) => xml.value("ExpiredObjectDeleteMarker", remove),
            };
        });
    }
    if let Some(NoncurrentExpiration { days, keep_newest }) = rule.noncurrent_expiration {
        xml.nest("NoncurrentVersionExpiration", |xml| {
            xml.value("NoncurrentDays", days).optional("NewerNoncurrentVersions", keep_newest);
        });
    }
    if let Some(days) = rule.abort_upload_days {
        xml.nest("AbortIncompleteMultipartUpload", |xml| _ = xml.value("DaysAfterInitiation", days));
    }
}
