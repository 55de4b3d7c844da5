//! The settings that decide how a bucket's objects are written: versioning, Object Lock and encryption.

use super::{not_configured, set};
use crate::{
    call::Call,
    error::{Code, Error, Result},
    payload::Digests,
    xml::{Element, Xml},
};
use ballast_catalog::{BucketSetting, DefaultRetention, RetentionPeriod, Versioning};
use ballast_http::{Response, Status};

const MAX_RETENTION_YEARS: i64 = 100;

pub async fn get_versioning(call: &Call<'_>) -> Result<Response> {
    let status = match call.bucket()?.versioning {
        Versioning::Off => None,
        Versioning::Enabled => Some("Enabled"),
        Versioning::Suspended => Some("Suspended"),
    };
    let mut xml = Xml::new("VersioningConfiguration");
    xml.optional("Status", status);
    Ok(xml.into_response())
}

pub async fn put_versioning(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.body(), "VersioningConfiguration")?;
    match root.allow_only(&["Status", "MfaDelete"])?.child_text("MfaDelete")?.map(str::trim) {
        None | Some("Disabled") => {}
        Some("Enabled") => return Err(Error::not_implemented("MFA delete")),
        Some(_) => return Err(Code::MalformedXML.because("MfaDelete must be Enabled or Disabled.")),
    }
    let state = match root.child_text("Status")?.map(str::trim) {
        Some("Enabled") => Versioning::Enabled,
        Some("Suspended") => Versioning::Suspended,
        Some(_) => return Err(Code::MalformedXML.because("Status must be Enabled or Suspended.")),
        None => return Err(Code::IllegalVersioningConfigurationException.into()),
    };
    set(call, BucketSetting::Versioning(state), Status::Ok).await
}

pub async fn get_object_lock(call: &Call<'_>) -> Result<Response> {
    let lock = call.bucket()?.object_lock;
    let lock = lock.ok_or_else(|| not_configured(call, Code::ObjectLockConfigurationNotFoundError))?;
    let mut xml = Xml::new("ObjectLockConfiguration");
    xml.text("ObjectLockEnabled", "Enabled");
    if let Some(DefaultRetention { mode, period }) = lock.default_retention {
        let (unit, count) = match period {
            RetentionPeriod::Days(count) => ("Days", count),
            RetentionPeriod::Years(count) => ("Years", count),
        };
        xml.nest("Rule", |xml| _ = xml.nest("DefaultRetention", |xml| _ = xml.value("Mode", mode).value(unit, count)));
    }
    Ok(xml.into_response())
}

pub async fn put_object_lock(call: &Call<'_>) -> Result<Response> {
    if !Digests::are_declared(&call.headers) {
        return Err(Code::InvalidRequest.because("An Object Lock configuration needs Content-MD5 or a checksum."));
    }
    let root = Element::parse(call.body(), "ObjectLockConfiguration")?;
    if root.allow_only(&["ObjectLockEnabled", "Rule"])?.required("ObjectLockEnabled")?.text().trim() != "Enabled" {
        return Err(Code::MalformedXML.because("ObjectLockEnabled must be Enabled."));
    }
    let retention = root.child("Rule")?.map(default_retention).transpose()?;
    set(call, BucketSetting::DefaultRetention(retention), Status::Ok).await
}

fn default_retention(rule: &Element) -> Result<DefaultRetention> {
    let retention = rule.allow_only(&["DefaultRetention"])?.required("DefaultRetention")?;
    let mode = retention.allow_only(&["Mode", "Days", "Years"])?.required("Mode")?.value()?;
    let within = |count: i64, most| match u32::try_from(count) {
        Ok(within) if (1..=most).contains(&count) => Ok(within),
        _ => Err(Error::from(Code::InvalidRetentionPeriod)),
    };
    let period = match (retention.child_value("Days")?, retention.child_value("Years")?) {
        (Some(days), None) => RetentionPeriod::Days(within(days, MAX_RETENTION_YEARS * 365)?),
        (None, Some(years)) => RetentionPeriod::Years(within(years, MAX_RETENTION_YEARS)?),
        _ => return Err(Code::MalformedXML.because("DefaultRetention needs either Days or Years.")),
    };
    Ok(DefaultRetention { mode, period })
}

pub async fn get_encryption(call: &Call<'_>) -> Result<Response> {
    if !call.bucket()?.encrypt_by_default {
        return Err(not_configured(call, Code::ServerSideEncryptionConfigurationNotFoundError));
    }
    let mut xml = Xml::new("ServerSideEncryptionConfiguration");
    xml.nest("Rule", |xml| {
        xml.nest("ApplyServerSideEncryptionByDefault", |xml| _ = xml.text("SSEAlgorithm", "AES256"));
        xml.value("BucketKeyEnabled", false);
    });
    Ok(xml.into_response())
}

pub async fn put_encryption(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.body(), "ServerSideEncryptionConfiguration")?;
    let rule = root.allow_only(&["Rule"])?.required("Rule")?;
    // A bucket key saves calls to KMS, so beside AES256 it means nothing.
    rule.allow_only(&["ApplyServerSideEncryptionByDefault", "BucketKeyEnabled", "BlockedEncryptionTypes"])?;
    let blocked = rule.child("BlockedEncryptionTypes")?.map(Element::all_children).unwrap_or_default();
    if blocked.iter().any(|kind| kind.text().trim() != "NONE") {
        return Err(Error::not_implemented("BlockedEncryptionTypes"));
    }
    let default =
        rule.required("ApplyServerSideEncryptionByDefault")?.allow_only(&["SSEAlgorithm", "KMSMasterKeyID"])?;
    let key_id = default.child_text("KMSMasterKeyID")?.filter(|id| !id.is_empty());
    match (default.required("SSEAlgorithm")?.text().trim(), key_id) {
        ("AES256", None) => set(call, BucketSetting::EncryptByDefault(true), Status::Ok).await,
        ("AES256", Some(id)) => Err(Error::invalid_argument("KMSMasterKeyID", id, "left out with AES256")),
        ("aws:kms" | "aws:kms:dsse", _) => Err(Error::not_implemented("Encryption by KMS")),
        _ => Err(Code::MalformedXML.because("SSEAlgorithm must be AES256.")),
    }
}

pub async fn delete_encryption(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::EncryptByDefault(false), Status::NoContent).await
}
