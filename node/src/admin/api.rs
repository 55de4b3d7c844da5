//! The server's side: finds out who is calling, and runs the operation that the path names if they may.

use super::{
    ApiError, Caller, Host, Operation, Routes, Turns, Visit,
    audit::Entry,
    nouns::status::GetStatus,
    relay,
    routes::{PATH_PREFIX, Route, Run},
};
use crate::{
    console,
    metrics::{self, Metrics},
};
use ballast_http::{Body, Handler, Method, Request, Response, Status};
use ballast_observe::RequestId;
use ballast_peer::Fingerprint;
use ballast_types::{NodeId, TenantId};
use std::cell::OnceCell;
use subtle::ConstantTimeEq;

const MAX_OPERATOR_BODY_BYTES: usize = 1 << 20;
/// Enough for a policy, with every character escaped.
const MAX_BODY_BYTES: usize = 64 << 10;

pub struct AdminApi {
    /// Digests are compared, so that not even the token's length shows in the time taken.
    token_digest: Fingerprint,
    routes: Routes,
    metrics: Metrics,
    host: OnceCell<Host>,
    /// Every node depends on the system range, so no tenant may queue work for it.
    changing: Turns<TenantId>,
}

impl Handler for AdminApi {
    async fn handle(&self, request: &Request, body: &mut Body) -> Response {
        if let Some(file) = console::file(request) {
            return file;
        }
        if request.path() == metrics::PATH && matches!(request.method(), Method::Get | Method::Head) {
            return match self.host() {
                Ok(host) => self.metrics.serve(host).await,
                Err(error) => failure(error.status(), &error.to_string()),
            };
        }
        let (mut visit, mut entry) = (self.identify(request), Entry::default());
        let outcome = self.answer(&mut visit, &mut entry, request, body).await;
        let response = outcome.unwrap_or_else(|error| failure(error.status(), &error.to_string()));
        entry.record(request, &visit.caller, response.status());
        response.with_header("x-request-id", RequestId::of_this_request())
    }
}

impl AdminApi {
    pub fn new(token: &str, metrics: Metrics) -> Self {
        Self {
            token_digest: Fingerprint::of(token.as_bytes()),
            routes: Routes::all(),
            metrics,
            host: OnceCell::new(),
            changing: Turns::default(),
        }
    }

    /// Until this is called, every operation is answered with 503.
    pub fn open(&self, host: Host) {
        _ = self.host.set(host);
    }

    fn host(&self) -> Result<&Host, ApiError> {
        self.host.get().ok_or_else(|| ApiError::Unavailable("the node is still starting".into()))
    }

    async fn answer(
        &self,
        visit: &mut Visit,
        entry: &mut Entry,
        request: &Request,
        body: &mut Body,
    ) -> Result<Response, ApiError> {
        console::refuse_other_origins(request)?;
        if request.path().starts_with(console::S3_PREFIX) {
            let host = self.host()?;
            return host.console.serve_s3(host, visit, request, body).await.inspect(|_| entry.is_s3 = true);
        }
        // A stranger does not learn which operations exist.
        let route = self.routes.find(request.path()).or_else(|unknown| visit.caller.tenant().and(Err(unknown)))?;
        entry.is_read_only = route.read_only;
        if !(request.method() == Method::Post || request.method() == Method::Get && route.read_only) {
            visit.caller.require_among(route.callers)?;
            return Ok(failure(Status::MethodNotAllowed, "call this operation with POST").with_header("Allow", "POST"));
        }
        let reply = self.operate(route, visit, entry, request, body).await?;
        entry.note_reply(&reply);
        Ok(json(Status::Ok, reply))
    }

    fn identify(&self, request: &Request) -> Visit {
        let offered = request.header("authorization").and_then(|value| value.split_once(' '));
        let token = offered.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, it)| it.trim());
        let caller = if Fingerprint::of(token.as_bytes()).0.ct_eq(&self.token_digest.0).into() {
            Caller::AdminToken
        } else {
            let login = self.host.get().and_then(|host| host.console.login(token, &host.catalog.last_known()));
            login.map_or(Caller::Stranger, Caller::Login)
        };
        Visit { caller, address: request.client().address, token: String::from(token).into() }
    }

    async fn operate(
        &self,
        route: &Route,
        visit: &mut Visit,
        entry: &mut Entry,
        request: &Request,
        body: &mut Body,
    ) -> Result<Vec<u8>, ApiError> {
        visit.caller.require_among(route.callers)?;
        let host = self.host()?;
        let is_operator = visit.caller.require_operator().is_ok();
        let body = read(body, if is_operator { MAX_OPERATOR_BODY_BYTES } else { MAX_BODY_BYTES }).await?;
        // A session may have ended while the body was on its way.
        *visit = self.identify(request);
        visit.caller.require_among(route.callers)?;
        let run = match route.run {
            Run::InSession(run) => {
                entry.note_session_request(&body, &host.catalog.last_known());
                return run(host, visit, &body).await;
            }
            Run::OnNode(run) => run,
        };
        let body = visit.caller.confine(body)?;
        entry.note_request(&body);
        entry.node = chosen_node(request)?;
        // A node that is cut off may not know that a login is gone. It still shows what is wrong, and nothing else.
        let is_own_status = request.path().strip_prefix(PATH_PREFIX) == Some(GetStatus::PATH) && entry.node.is_none();
        if matches!(visit.caller, Caller::Login(_)) && !is_own_status {
            let login = host.console.login(&visit.token, &*host.catalog.current().await?);
            login.map_or(Caller::Stranger, Caller::Login).require_login()?;
        }
        let changing = visit.caller.tenant()?.filter(|_| !route.read_only);
        let _turn = changing.map(|it| self.changing.take(it, "another change of yours is in progress")).transpose()?;
        match entry.node {
            Some(node) => {
                visit.caller.require_operator()?;
                relay::send(host, node, request.path(), body).await
            }
            None => run(host, &body).await,
        }
    }

    pub(super) async fn run_relayed(&self, path: &str, body: &[u8]) -> Result<Vec<u8>, ApiError> {
        match self.routes.find(path)?.run {
            Run::OnNode(run) => run(self.host()?, body).await,
            Run::InSession(_) => Err(ApiError::Invalid("a session belongs to the node that opened it".into())),
        }
    }
}

async fn read(body: &mut Body, limit_bytes: usize) -> Result<Vec<u8>, ApiError> {
    let bytes = body.read_to_end(limit_bytes).await.map_err(|error| ApiError::Invalid(error.to_string()))?;
    Ok(if bytes.is_empty() { b"{}".into() } else { bytes })
}

fn chosen_node(request: &Request) -> Result<Option<NodeId>, ApiError> {
    let node = request.query().strip_prefix("node=").and_then(|id| id.parse().ok());
    if node.is_none() && !request.query().is_empty() {
        return Err(ApiError::Invalid("the query can only be node=ID: the request goes in the body".into()));
    }
    Ok(node)
}

fn failure(status: Status, cause: &str) -> Response {
    let response = json(status, serde_json::json!({ "error": cause }).to_string().into_bytes());
    if status == Status::Unauthorized { response.with_header("WWW-Authenticate", "Bearer") } else { response }
}

fn json(status: Status, body: Vec<u8>) -> Response {
    Response::new(status)
        .with_header("Content-Type", "application/json")
        .with_header("Cache-Control", "no-store")
        .with_header("X-Content-Type-Options", "nosniff")
        .with_body(body)
}
