//! The three tagging operations of an object version.

use super::{lookup::edit, reply::version_header};
use crate::{
    call::Call,
    error::Result,
    tags::{self, MAX_OBJECT_TAGS},
};
use ballast_grid::Update;
use ballast_http::{Response, Status};

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let version = &call.found().await?.version;
    Ok(version_header(tags::to_xml(&version.attributes.tags).into_response(), call.bucket()?, &version.summary))
}

pub async fn put(call: &Call<'_>) -> Result<Response> {
    let edited = edit(call, Update::Tags(tags::from_xml(call.body(), MAX_OBJECT_TAGS)?)).await?;
    Ok(version_header(Response::new(Status::Ok), call.bucket()?, &edited))
}

pub async fn delete(call: &Call<'_>) -> Result<Response> {
    let edited = edit(call, Update::Tags(Vec::new())).await?;
    Ok(version_header(Response::new(Status::NoContent), call.bucket()?, &edited))
}
