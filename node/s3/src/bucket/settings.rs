//! A bucket's tags, StorageGRID's own settings, and the settings of Amazon's that no bucket here ever has.

use super::{not_configured, set};
use crate::{
    call::Call,
    error::{Code, Error, Result},
    tags,
    xml::Xml,
};
use ballast_catalog::BucketSetting;
use ballast_http::{Response, Status};

pub const MAX_TAGS: usize = 50;
pub const STORAGEGRID_NAMESPACE: &str = "http://s3.storagegrid.com/doc/2015-02-01/";

pub async fn get_tagging(call: &Call<'_>) -> Result<Response> {
    match call.bucket()?.tags.as_slice() {
        [] => Err(not_configured(call, Code::NoSuchTagSet)),
        tags => Ok(tags::to_xml(tags).into_response()),
    }
}

pub async fn put_tagging(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::Tags(tags::from_xml(call.body(), MAX_TAGS)?), Status::NoContent).await
}

pub async fn delete_tagging(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::Tags(Vec::new()), Status::NoContent).await
}

pub async fn get_consistency(call: &Call<'_>) -> Result<Response> {
    Ok(storagegrid_value("Consistency", call.bucket()?.consistency.as_str()))
}

pub async fn put_consistency(call: &Call<'_>) -> Result<Response> {
    const NAME: &str = "x-ntap-sg-consistency";
    let text = call.query.get(NAME).unwrap_or_default();
    let consistency = text
        .parse()
        .map_err(|unknown: ballast_catalog::UnknownValue| Error::invalid_argument(NAME, text, unknown.wanted))?;
    set(call, BucketSetting::Consistency(consistency), Status::Ok).await
}

pub async fn get_last_access_time(call: &Call<'_>) -> Result<Response> {
    Ok(storagegrid_value(
        "LastAccessTime",
        if call.bucket()?.access_tracked_since.is_some() { "enabled" } else { "disabled" },
    ))
}

pub async fn put_last_access_time(call: &Call<'_>) -> Result<Response> {
    const NAME: &str = "x-ntap-sg-lastaccesstime";
    match call.query.get(NAME).unwrap_or_default() {
        text @ ("enabled" | "disabled") => {
            set(call, BucketSetting::TrackLastAccess(text == "enabled"), Status::Ok).await
        }
        other => Err(Error::invalid_argument(NAME, other, "enabled or disabled")),
    }
}

fn storagegrid_value(root: &'static str, text: &str) -> Response {
    let mut xml = Xml::in_namespace(root, Some(STORAGEGRID_NAMESPACE));
    xml.content(text);
    xml.into_response()
}

pub async fn get_compliance(call: &Call<'_>) -> Result<Response> {
    Err(not_configured(call, Code::XNoSuchBucketCompliance))
}

pub async fn get_website(call: &Call<'_>) -> Result<Response> {
    Err(not_configured(call, Code::NoSuchWebsiteConfiguration))
}

pub async fn get_accelerate(_call: &Call<'_>) -> Result<Response> {
    Ok(Xml::new("AccelerateConfiguration").into_response())
}

pub async fn get_logging(_call: &Call<'_>) -> Result<Response> {
    Ok(Xml::new("BucketLoggingStatus").into_response())
}

pub async fn get_notification(_call: &Call<'_>) -> Result<Response> {
    Ok(Xml::new("NotificationConfiguration").into_response())
}

pub async fn get_request_payment(_call: &Call<'_>) -> Result<Response> {
    let mut xml = Xml::new("RequestPaymentConfiguration");
    xml.text("Payer", "BucketOwner");
    Ok(xml.into_response())
}
