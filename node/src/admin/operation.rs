//! What an admin operation is, and the table that finds one by its path.

use crate::serve::HostDisks;
use ballast_catalog::{CatalogError, Refusal};
use ballast_cluster::{Core, MembershipError};
use ballast_grid::GridError;
use ballast_http::Status;
use futures::future::LocalBoxFuture;
use serde::{Serialize, de::DeserializeOwned};
use std::{collections::BTreeMap, ops::Deref, rc::Rc};

pub const PATH_PREFIX: &str = "/api/v1/";

/// A request to `POST /api/v1/PATH`, whose body is this value in JSON.
pub trait Operation: Serialize + DeserializeOwned + 'static {
    const PATH: &'static str;
    /// Whether it changes nothing, and so may also be called with GET.
    const READ_ONLY: bool = false;
    type Reply: Serialize + DeserializeOwned;

    /// Runs on the node's first core.
    fn run(self, host: &Host) -> impl Future<Output = Result<Self::Reply, ApiError>>;
}

/// What operations act on. It dereferences to the core's services.
pub struct Host {
    pub core: Rc<Core>,
    pub disks: HostDisks,
}

impl Deref for Host {
    type Target = Rc<Core>;

    fn deref(&self) -> &Rc<Core> {
        &self.core
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    /// The request is sound, and the cluster's state forbids it.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Unavailable(String),
}

impl ApiError {
    pub fn status(&self) -> Status {
        match self {
            Self::Invalid(_) => Status::BadRequest,
            Self::NotFound(_) => Status::NotFound,
            Self::Refused(_) => Status::Conflict,
            Self::Unavailable(_) => Status::ServiceUnavailable,
        }
    }
}

impl From<CatalogError> for ApiError {
    fn from(error: CatalogError) -> Self {
        let kind = match &error {
            CatalogError::Refused(Refusal::Missing(_) | Refusal::NoSuchBucket) => Self::NotFound,
            CatalogError::Refused(Refusal::Invalid(_)) => Self::Invalid,
            CatalogError::Refused(_) => Self::Refused,
            _ => Self::Unavailable,
        };
        kind(error.to_string())
    }
}

impl From<GridError> for ApiError {
    fn from(error: GridError) -> Self {
        match error {
            GridError::Catalog(error) => error.into(),
            GridError::Refused(_) => Self::Refused(error.to_string()),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

impl From<MembershipError> for ApiError {
    fn from(error: MembershipError) -> Self {
        match error {
            MembershipError::Catalog(error) => error.into(),
            MembershipError::NotFound(_) => Self::NotFound(error.to_string()),
            MembershipError::Refused(_) => Self::Refused(error.to_string()),
            MembershipError::Unknown(_) => Self::Unavailable(error.to_string()),
        }
    }
}

type Running<'a> = LocalBoxFuture<'a, Result<Vec<u8>, ApiError>>;

pub struct Route {
    pub read_only: bool,
    pub run: for<'a> fn(&'a Host, &'a [u8]) -> Running<'a>,
}

#[derive(Default)]
pub struct Routes(BTreeMap<&'static str, Route>);

impl Routes {
    pub fn add<O: Operation>(&mut self) -> &mut Self {
        let earlier = self.0.insert(O::PATH, Route { read_only: O::READ_ONLY, run: run_json::<O> });
        assert!(earlier.is_none(), "two operations have the path {}", O::PATH);
        self
    }

    pub fn find(&self, path: &str) -> Option<&Route> {
        self.0.get(path.strip_prefix(PATH_PREFIX)?)
    }
}

fn run_json<'a, O: Operation>(host: &'a Host, body: &'a [u8]) -> Running<'a> {
    Box::pin(async move {
        let operation: O = serde_json::from_slice(if body.is_empty() { b"{}" } else { body })
            .map_err(|error| ApiError::Invalid(format!("the body is not a request for {}: {error}", O::PATH)))?;
        serde_json::to_vec(&operation.run(host).await?)
            .map_err(|error| ApiError::Unavailable(format!("cannot write the reply: {error}")))
    })
}
