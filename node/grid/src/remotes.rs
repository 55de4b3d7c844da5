//! Clients for the endpoints that the operator has registered.

use crate::{Grid, Result};
use ballast_catalog::{CloudPool, CloudService, Connection, Endpoint, EndpointId, EndpointRole, Keyring, Snapshot};
use ballast_remote::{Address, AzureStore, CloudStore, RemoteError, S3Client, S3Store};
use std::{cell::RefCell, collections::BTreeMap, rc::Rc, sync::Arc};

fn address(connection: &Connection) -> Address {
    Address { url: connection.url.clone(), authorities: connection.authorities.clone() }
}

/// A client has threads of its own: keep it for as long as its connection stays the same.
pub fn open_s3_client(connection: &Connection, keyring: &Keyring) -> Result<S3Client> {
    Ok(S3Client::new(&address(connection), &connection.region, &connection.access_key, &connection.secret(keyring)?)?)
}

pub fn open_cloud_store(pool: &CloudPool, connection: &Connection, keyring: &Keyring) -> Result<Rc<dyn CloudStore>> {
    let CloudPool { service, bucket, storage_class } = pool.clone();
    Ok(match service {
        CloudService::S3 => Rc::new(S3Store { client: open_s3_client(connection, keyring)?, bucket, storage_class }),
        CloudService::Azure => {
            let (account, key) = (&connection.access_key, connection.secret(keyring)?);
            Rc::new(AzureStore::new(&address(connection), account, &key, &bucket, storage_class.as_deref())?)
        }
    })
}

/// A store, with the record that it was opened from.
type Opened = (Arc<Endpoint>, Rc<dyn CloudStore>);

#[derive(Default)]
pub struct CloudStores(RefCell<BTreeMap<EndpointId, Opened>>);

pub(crate) fn find_cloud_pool(catalog: &Snapshot, id: EndpointId) -> Result<(&Arc<Endpoint>, &CloudPool)> {
    match catalog.endpoint(id).map(|endpoint| (endpoint, &endpoint.role)) {
        Some((endpoint, EndpointRole::CloudPool(pool))) => Ok((endpoint, pool)),
        _ => Err(RemoteError::BadSetting(format!("this node does not know cloud pool {}", id.0)).into()),
    }
}

impl Grid {
    pub(crate) fn cloud_store(&self, id: EndpointId) -> Result<Rc<dyn CloudStore>> {
        if let Some(simulated) = &self.options.simulated_cloud {
            return Ok(Rc::new(simulated.clone()));
        }
        let catalog = self.catalog.last_known();
        let (endpoint, pool) = find_cloud_pool(&catalog, id)?;
        let mut stores = self.cloud_stores.0.borrow_mut();
        if let Some((_, store)) = stores.get(&id).filter(|(opened, _)| opened == endpoint) {
            return Ok(store.clone());
        }
        let store = open_cloud_store(pool, &endpoint.connection, catalog.keyring()?)?;
        stores.insert(id, (endpoint.clone(), store.clone()));
        Ok(store)
    }
}
