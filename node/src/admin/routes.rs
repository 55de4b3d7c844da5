//! The table that finds an operation by its path.

use super::{ApiError, Callers, Host, Operation, SessionOperation, Visit, nouns, openapi};
use crate::console;
use futures::future::LocalBoxFuture;
use schemars::Schema;
use serde::{Serialize, de::DeserializeOwned};
use std::collections::BTreeMap;

pub const PATH_PREFIX: &str = "/api/v1/";

type Running<'a> = LocalBoxFuture<'a, Result<Vec<u8>, ApiError>>;

/// Takes a request in JSON, and gives the reply in JSON.
#[derive(Clone, Copy)]
pub enum Run {
    OnNode(for<'a> fn(&'a Host, &'a [u8]) -> Running<'a>),
    InSession(for<'a> fn(&'a Host, &'a mut Visit, &'a [u8]) -> Running<'a>),
}

pub struct Route {
    pub read_only: bool,
    pub callers: Callers,
    pub run: Run,
    /// Of the request and of the reply.
    pub schemas: fn() -> (Schema, Schema),
}

pub struct Routes(BTreeMap<&'static str, Route>);

impl Routes {
    pub fn all() -> Self {
        let mut routes = Self(BTreeMap::new());
        nouns::routes(routes.add::<openapi::GetDocument>());
        console::routes(&mut routes);
        routes
    }

    pub fn add<O: Operation>(&mut self) -> &mut Self {
        let run = Run::OnNode(|host, body| Box::pin(async move { write(parse::<O>(O::PATH, body)?.run(host).await?) }));
        let schemas = openapi::schemas::<O, O::Reply>;
        self.insert(O::PATH, Route { read_only: O::READ_ONLY, callers: O::CALLERS, run, schemas })
    }

    pub fn add_in_session<O: SessionOperation>(&mut self) -> &mut Self {
        let run = Run::InSession(|host, visit, body| {
            Box::pin(async move { write(parse::<O>(O::PATH, body)?.run(host, visit).await?) })
        });
        let schemas = openapi::schemas::<O, O::Reply>;
        self.insert(O::PATH, Route { read_only: O::READ_ONLY, callers: O::CALLERS, run, schemas })
    }

    fn insert(&mut self, path: &'static str, route: Route) -> &mut Self {
        assert!(self.0.insert(path, route).is_none(), "two operations have the path {path}");
        self
    }

    /// `path` starts with [`PATH_PREFIX`].
    pub fn find(&self, path: &str) -> Result<&Route, ApiError> {
        let route = path.strip_prefix(PATH_PREFIX).and_then(|path| self.0.get(path));
        route.ok_or_else(|| ApiError::NotFound(format!("this release has no operation {path}")))
    }

    /// The paths are without [`PATH_PREFIX`].
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &Route)> {
        self.0.iter().map(|(path, route)| (*path, route))
    }
}

fn parse<O: DeserializeOwned>(path: &str, body: &[u8]) -> Result<O, ApiError> {
    serde_json::from_slice(body)
        .map_err(|error| ApiError::Invalid(format!("the body is not a request for {path}: {error}")))
}

fn write(reply: impl Serialize) -> Result<Vec<u8>, ApiError> {
    serde_json::to_vec(&reply).map_err(|error| ApiError::Unavailable(format!("cannot write the reply: {error}")))
}
