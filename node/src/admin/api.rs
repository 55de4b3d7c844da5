//! The server's side: checks the token, and runs the operation that the path names.

use super::{Host, Routes, nouns};
use ballast_http::{Body, Handler, Method, Request, Response, Status};
use ballast_peer::Fingerprint;
use std::cell::OnceCell;
use subtle::ConstantTimeEq;

const MAX_BODY_BYTES: usize = 1 << 20;

pub struct AdminApi {
    /// Digests are compared, so that not even the token's length shows in the time taken.
    token_digest: Fingerprint,
    routes: Routes,
    host: OnceCell<Host>,
}

impl AdminApi {
    pub fn new(token: &str) -> Self {
        Self { token_digest: Fingerprint::of(token.as_bytes()), routes: nouns::routes(), host: OnceCell::new() }
    }

    /// Until this is called, every operation is answered with 503.
    pub fn open(&self, host: Host) {
        _ = self.host.set(host);
    }

    fn is_authorised(&self, request: &Request) -> bool {
        let offered = request.header("authorization").and_then(|value| value.split_once(' '));
        let Some((_, token)) = offered.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) else {
            return false;
        };
        Fingerprint::of(token.trim().as_bytes()).0.ct_eq(&self.token_digest.0).into()
    }
}

impl Handler for AdminApi {
    async fn handle(&self, request: &Request, body: &mut Body) -> Response {
        if !self.is_authorised(request) {
            let cause = "the admin token is missing or wrong: it is in the file admin-token in the data directory";
            return failure(Status::Unauthorized, cause).with_header("WWW-Authenticate", "Bearer");
        }
        let Some(route) = self.routes.find(request.path()) else {
            return failure(Status::NotFound, &format!("this release has no operation {}", request.path()));
        };
        if !(request.method() == Method::Post || request.method() == Method::Get && route.read_only) {
            return failure(Status::MethodNotAllowed, "call this operation with POST").with_header("Allow", "POST");
        }
        let body = match body.read_to_end(MAX_BODY_BYTES).await {
            Ok(body) => body,
            Err(error) => return failure(Status::BadRequest, &error.to_string()),
        };
        let Some(host) = self.host.get() else {
            return failure(Status::ServiceUnavailable, "the node is still starting");
        };
        let outcome = (route.run)(host, &body).await;
        if !route.read_only {
            let (operation, client) = (request.path(), request.client().address);
            tracing::info!(operation, %client, done = outcome.is_ok(), "admin request");
        }
        match outcome {
            Ok(reply) => json(Status::Ok, reply),
            Err(error) => failure(error.status(), &error.to_string()),
        }
    }
}

fn failure(status: Status, cause: &str) -> Response {
    json(status, serde_json::json!({ "error": cause }).to_string().into_bytes())
}

fn json(status: Status, body: Vec<u8>) -> Response {
    Response::new(status)
        .with_header("Content-Type", "application/json")
        .with_header("Cache-Control", "no-store")
        .with_header("X-Content-Type-Options", "nosniff")
        .with_body(body)
}
