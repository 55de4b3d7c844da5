//! What must hold of a bucket's replication after any change to the bucket, or to an endpoint.

use super::edit::{Edit, Failure};
use crate::{
    Bucket, Endpoint, EndpointId, EndpointRole, Refusal, RemoteBucket, Versioning,
    records::{Key, Kind},
};

pub(super) fn check(edit: &Edit, bucket: &Bucket) -> Result<(), Failure> {
    let replication = &bucket.replication;
    let is_federated = replication.cross_grid.is_some() || replication.replica_key.is_some();
    if is_federated && bucket.versioning != Versioning::Enabled {
        return Err(Refusal::ReplicationNeedsVersioning.into());
    }
    if let Some(link) = &replication.cross_grid {
        check_destination(edit, &link.destination, &EndpointRole::Federation(bucket.tenant))?;
    }
    let role = EndpointRole::Mirror(bucket.tenant);
    replication.mirror_destinations().try_for_each(|destination| check_destination(edit, destination, &role))
}

/// An endpoint's credentials serve only the tenant and the purpose that the operator registered them for.
fn check_destination(edit: &Edit, destination: &RemoteBucket, role: &EndpointRole) -> Result<(), Failure> {
    let endpoint = edit.get::<Endpoint>(&Key::Endpoint(destination.endpoint))?;
    if endpoint.is_none_or(|endpoint| endpoint.role != *role) {
        let message = "the endpoint is not registered for this tenant and this kind of replication";
        return Err(Refusal::Invalid(message.into()).into());
    }
    let name = &destination.name;
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if !is_plain || !(3..=255).contains(&name.len()) {
        return Err(Refusal::Invalid(format!("{name:?} is not the name of a bucket")).into());
    }
    Ok(())
}

pub(super) fn check_unused(edit: &Edit, endpoint: EndpointId) -> Result<(), Failure> {
    match edit.find(Kind::Bucket, |bucket: &Bucket| bucket.replication.uses(endpoint))?.first() {
        Some(bucket) => Err(Refusal::Invalid(format!("the bucket {} still replicates to it", bucket.name)).into()),
        None => Ok(()),
    }
}
