//! Object Lock on one version: retention and legal hold, in headers and as operations of their own.

use super::{lookup::edit, reply::version_header};
use crate::{
    access::{self, Resource, Right},
    call::Call,
    error::{Code, Error, Result},
    xml::{Element, Xml},
};
use ballast_grid::{Lock, Retention, Update};
use ballast_http::{Response, Status};
use ballast_types::Timestamp;

const MODE: &str = "x-amz-object-lock-mode";
const UNTIL: &str = "x-amz-object-lock-retain-until-date";
const LEGAL_HOLD: &str = "x-amz-object-lock-legal-hold";

/// What a write's headers ask for.
pub fn from_headers(call: &Call<'_>) -> Result<Lock> {
    let [mode, until, legal_hold] = [MODE, UNTIL, LEGAL_HOLD].map(|name| call.headers.get(name));
    if mode.or(until).or(legal_hold).is_some() {
        require_lock_bucket(call)?;
    }
    let retention = match (call.headers.parse(MODE, "GOVERNANCE or COMPLIANCE")?, until) {
        (None, None) => None,
        (Some(mode), Some(text)) => {
            let invalid = || Error::invalid_argument(UNTIL, text, "like 2020-08-10T21:46:00Z");
            Some(in_future(call, Retention { mode, until: parse_date(text).ok_or_else(invalid)? })?)
        }
        _ => return Err(Code::InvalidArgument.because(format!("{MODE} and {UNTIL} must come together."))),
    };
    let hold = |text| parse_hold(text).ok_or_else(|| Error::invalid_argument(LEGAL_HOLD, text, "ON or OFF"));
    Ok(Lock { retention, legal_hold: legal_hold.map(hold).transpose()? })
}

/// Shows each part of a lock only to a caller who may read it.
pub fn add_headers(response: &mut Response, call: &Call<'_>, resource: Resource<'_>, lock: &Lock) {
    if let Some(retention) = lock.retention.filter(|_| access::allows(call, Right::ReadRetention, resource)) {
        response.add_header(MODE, retention.mode);
        response.add_header(UNTIL, retention.until);
    }
    if let Some(is_on) = lock.legal_hold.filter(|_| access::allows(call, Right::ReadLegalHold, resource)) {
        response.add_header(LEGAL_HOLD, hold_name(is_on));
    }
}

/// Governance gives way only to a caller who both asks and may.
pub fn bypasses_governance(call: &Call<'_>, resource: Resource<'_>) -> Result<bool> {
    let is_asked = call.headers.flag("x-amz-bypass-governance-retention")?;
    Ok(is_asked && access::allows(call, Right::BypassGovernance, resource))
}

pub async fn get_retention(call: &Call<'_>) -> Result<Response> {
    require_lock_bucket(call)?;
    let retention = call.found().await?.version.lock.retention.ok_or(Code::NoSuchObjectLockConfiguration)?;
    let mut xml = Xml::new("Retention");
    xml.value("Mode", retention.mode).time("RetainUntilDate", retention.until);
    Ok(xml.into_response())
}

pub async fn put_retention(call: &Call<'_>) -> Result<Response> {
    require_lock_bucket(call)?;
    let retention = retention_from_xml(call.body())?.map(|retention| in_future(call, retention)).transpose()?;
    let edited = edit(call, Update::Retention(retention)).await?;
    Ok(version_header(Response::new(Status::Ok), call.bucket()?, &edited))
}

pub async fn get_legal_hold(call: &Call<'_>) -> Result<Response> {
    require_lock_bucket(call)?;
    let is_on = call.found().await?.version.lock.legal_hold.ok_or(Code::NoSuchObjectLockConfiguration)?;
    let mut xml = Xml::new("LegalHold");
    xml.text("Status", hold_name(is_on));
    Ok(xml.into_response())
}

pub async fn put_legal_hold(call: &Call<'_>) -> Result<Response> {
    require_lock_bucket(call)?;
    let edited = edit(call, Update::LegalHold(legal_hold_from_xml(call.body())?)).await?;
    Ok(version_header(Response::new(Status::Ok), call.bucket()?, &edited))
}

/// An empty document asks to remove the retention. Some clients name the root after its type.
pub fn retention_from_xml(document: &[u8]) -> Result<Option<Retention>> {
    let root = Element::parse(document, "Retention")
        .or_else(|error| Element::parse(document, "ObjectLockRetention").or(Err(error)))?;
    root.allow_only(&["Mode", "RetainUntilDate"])?;
    let filled = |name| Ok::<_, Error>(root.child(name)?.filter(|child| !child.text().trim_ascii().is_empty()));
    match (filled("Mode")?, filled("RetainUntilDate")?) {
        (None, None) => Ok(None),
        (Some(mode), Some(until)) => {
            let invalid = || Code::MalformedXML.because("RetainUntilDate must be like 2020-08-10T21:46:00Z.");
            Ok(Some(Retention {
                mode: mode.value()?,
                until: parse_date(until.text().trim_ascii()).ok_or_else(invalid)?,
            }))
        }
        _ => Err(Code::MalformedXML.because("Mode and RetainUntilDate must come together.")),
    }
}

pub fn legal_hold_from_xml(document: &[u8]) -> Result<bool> {
    let root = Element::parse(document, "LegalHold")
        .or_else(|error| Element::parse(document, "ObjectLockLegalHold").or(Err(error)))?;
    let status = root.allow_only(&["Status"])?.required("Status")?.text();
    parse_hold(status).ok_or_else(|| Code::MalformedXML.because("A legal hold's Status must be ON or OFF."))
}

fn require_lock_bucket(call: &Call<'_>) -> Result<()> {
    let no_lock = || Code::InvalidRequest.because("Bucket is missing Object Lock Configuration");
    call.bucket()?.object_lock.map(drop).ok_or_else(no_lock)
}

fn in_future(call: &Call<'_>, retention: Retention) -> Result<Retention> {
    if retention.until > call.time {
        return Ok(retention);
    }
    Err(Error::invalid_argument("The retain-until date", &retention.until.to_string(), "in the future"))
}

/// RFC 3339. Digits past the millisecond are dropped.
fn parse_date(text: &str) -> Option<Timestamp> {
    let has_the_form = text.as_bytes().get(10) == Some(&b'T') && text.as_bytes().get(16) == Some(&b':');
    text.parse().ok().filter(|_| has_the_form).map(Timestamp::from_jiff)
}

fn parse_hold(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|is_on| hold_name(*is_on) == text)
}

fn hold_name(is_on: bool) -> &'static str {
    if is_on { "ON" } else { "OFF" }
}
