//! What an admin operation is, what it acts on, and how it fails.

use super::{Callers, Visit};
use crate::{console::Console, serve::HostDisks, upgrade::Upgrades};
use ballast_catalog::{CatalogError, Refusal};
use ballast_cluster::{Core, MembershipError};
use ballast_grid::GridError;
use ballast_http::Status;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{ops::Deref, rc::Rc};

/// A request to `POST /api/v1/PATH`, whose body is this value in JSON.
///
/// The OpenAPI document sums it up by its doc comment, or else by the help of the command with the same words.
pub trait Operation: Serialize + DeserializeOwned + JsonSchema + 'static {
    const PATH: &'static str;
    /// Whether it changes nothing, and so may also be called with GET.
    const READ_ONLY: bool = false;
    const CALLERS: Callers = Callers::Operators;
    type Reply: Serialize + DeserializeOwned + JsonSchema;

    /// Runs on the node's first core.
    fn run(self, host: &Host) -> impl Future<Output = Result<Self::Reply, ApiError>>;
}

/// As an [`Operation`], but it acts on the caller's own session, so it is never relayed and has no command.
pub trait SessionOperation: DeserializeOwned + JsonSchema + 'static {
    const PATH: &'static str;
    const READ_ONLY: bool = false;
    const CALLERS: Callers = Callers::Sessions;
    type Reply: Serialize + JsonSchema;

    fn run(self, host: &Host, visit: &mut Visit) -> impl Future<Output = Result<Self::Reply, ApiError>>;
}

/// What operations act on. It dereferences to the core's services.
pub struct Host {
    pub core: Rc<Core>,
    pub disks: HostDisks,
    pub console: Console,
    /// Only on an appliance.
    pub upgrades: Option<Rc<Upgrades>>,
}

impl Deref for Host {
    type Target = Rc<Core>;

    fn deref(&self) -> &Rc<Core> {
        &self.core
    }
}

#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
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
    #[error("{0}")]
    Unauthenticated(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    TooOften(String),
}

impl ApiError {
    pub fn status(&self) -> Status {
        match self {
            Self::Invalid(_) => Status::BadRequest,
            Self::NotFound(_) => Status::NotFound,
            Self::Refused(_) => Status::Conflict,
            Self::Unavailable(_) => Status::ServiceUnavailable,
            Self::Unauthenticated(_) => Status::Unauthorized,
            Self::Forbidden(_) => Status::Forbidden,
            Self::TooOften(_) => Status::TooManyRequests,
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
