//! One core's way to each endpoint. Its few slots bound the memory that a slow far end can tie up.

use crate::{Result, open_s3_client};
use ballast_catalog::{Endpoint, EndpointId, Snapshot};
use ballast_io::lock::Semaphore;
use ballast_remote::{RemoteError, S3Client};
use std::{cell::RefCell, collections::BTreeMap, rc::Rc, sync::Arc};

pub const DELIVERIES_AT_ONCE: usize = 8;

pub struct Route {
    endpoint: Arc<Endpoint>,
    pub client: S3Client,
    pub slots: Semaphore,
}

#[derive(Default)]
pub struct Routes(RefCell<BTreeMap<EndpointId, Rc<Route>>>);

impl Routes {
    pub fn to(&self, id: EndpointId, catalog: &Snapshot) -> Result<Rc<Route>> {
        let unknown = || RemoteError::BadSetting(format!("endpoint {} is not registered", id.0));
        let (endpoint, mut routes) = (catalog.endpoint(id).ok_or_else(unknown)?, self.0.borrow_mut());
        if let Some(route) = routes.get(&id).filter(|route| route.endpoint == *endpoint) {
            return Ok(route.clone());
        }
        let client = open_s3_client(&endpoint.connection, catalog.keyring()?)?;
        let route = Rc::new(Route { endpoint: endpoint.clone(), client, slots: Semaphore::new(DELIVERIES_AT_ONCE) });
        routes.insert(id, route.clone());
        Ok(route)
    }

    /// A client's threads end with it.
    pub fn forget_removed(&self, catalog: &Snapshot) {
        self.0.borrow_mut().retain(|id, _| catalog.endpoint(*id).is_some());
    }
}
