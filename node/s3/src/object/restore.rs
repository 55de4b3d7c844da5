//! RestoreObject, and the headers that show an object's state in a cloud pool.

use crate::{
    call::Call,
    error::{Code, Error, Result},
    xml::Element,
};
use ballast_grid::{CloudState, RestoreOutcome, RestoreTier};
use ballast_http::{HttpDate, Response, Status};
use ballast_types::Timestamp;

const DAYS: std::ops::RangeInclusive<u32> = 1..=30_000;
/// The expiry shown for an object that is readable with no restore: the year 2500.
const FAR_AHEAD: Timestamp = Timestamp::from_secs(16_725_225_600);

pub async fn post(call: &Call<'_>) -> Result<Response> {
    let (days, tier) = parse(call.body())?;
    let object = call.found().await?;
    let status = match object.restore(days, tier).await? {
        RestoreOutcome::Started => Status::Accepted,
        RestoreOutcome::AlreadyReadable => Status::Ok,
    };
    Ok(super::reply::version_header(Response::new(status), call.bucket()?, &object.version.summary))
}

fn parse(body: &[u8]) -> Result<(u32, RestoreTier)> {
    let request = Element::parse(body, "RestoreRequest")?;
    if ["Type", "SelectParameters", "OutputLocation"].iter().any(|name| request.children(name).next().is_some()) {
        return Err(Error::not_implemented("A restore of type SELECT"));
    }
    request.allow_only(&["Days", "GlacierJobParameters", "Tier", "Description"])?;
    let days: u32 = request.required("Days")?.value()?;
    if !DAYS.contains(&days) {
        return Err(Code::InvalidArgument.because("Days must be from 1 to 30000."));
    }
    let tier = match request.child("GlacierJobParameters")?.unwrap_or(&request).child_text("Tier")? {
        Some("Expedited") => RestoreTier::Expedited,
        Some("Standard") | None => RestoreTier::Standard,
        Some("Bulk") => RestoreTier::Bulk,
        Some(_) => return Err(Code::MalformedXML.because("Tier must be Expedited, Standard or Bulk.")),
    };
    Ok((days, tier))
}

pub fn storage_class(state: CloudState) -> &'static str {
    if state == CloudState::NotInPool { "STANDARD" } else { "GLACIER" }
}

pub fn add_headers(response: &mut Response, state: CloudState) {
    let readable_until = |until| format!("ongoing-request=\"false\", expiry-date=\"{}\"", HttpDate(until));
    let restore = match state {
        CloudState::NotInPool => return,
        CloudState::Readable | CloudState::ArchivedWithLocalCopy => Some(readable_until(FAR_AHEAD)),
        CloudState::Archived => None,
        CloudState::Restoring => Some("ongoing-request=\"true\"".into()),
        CloudState::Restored { until } => Some(readable_until(until)),
    };
    response.add_header("x-amz-storage-class", storage_class(state));
    if let Some(restore) = restore {
        response.add_header("x-amz-restore", restore);
    }
}
