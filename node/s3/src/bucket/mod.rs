//! Operations on buckets and on their settings.

pub mod cors;
pub mod existence;
pub mod lifecycle;
pub mod protection;
pub mod replication;
pub mod settings;
pub mod sharing;

use crate::{
    call::Call,
    error::{Code, Error, Result},
};
use ballast_catalog::{BucketChange, BucketSetting, Change};
use ballast_http::{Response, Status};

/// Answers with `status` once the new value is in force on every node.
async fn set(call: &Call<'_>, setting: BucketSetting, status: Status) -> Result<Response> {
    let bucket = call.bucket()?;
    if setting.raises_epoch() {
        call.s3.grid.reconfigure_bucket(bucket, setting).await?;
    } else {
        call.s3.catalog().change(Change::Bucket(bucket.id, BucketChange::Set(setting))).await?;
    }
    Ok(Response::new(status))
}

fn not_configured(call: &Call<'_>, code: Code) -> Error {
    Error::from(code).with_detail("BucketName", &call.target.bucket)
}
