//! GetObjectAcl and PutObjectAcl.

use super::acl;
use crate::{
    call::Call,
    error::Result,
    object::{edit, reply::version_header},
};
use ballast_catalog::Acl;
use ballast_grid::Update;
use ballast_http::{Response, Status};

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let (bucket, version) = (call.bucket()?, &call.found().await?.version);
    let xml = acl::to_xml(&call.snapshot, bucket, version.attributes.acl.as_ref().unwrap_or(&Acl::Private));
    Ok(version_header(xml.into_response(), bucket, &version.summary))
}

pub async fn put(call: &Call<'_>) -> Result<Response> {
    let bucket = call.bucket()?;
    let acl = Some(acl::from_request(call, bucket)?).filter(|acl| *acl != Acl::Private);
    Ok(version_header(Response::new(Status::Ok), bucket, &edit(call, Update::Acl(acl)).await?))
}
