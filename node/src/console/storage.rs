//! The console's way to S3: a tenant's requests, made as its root, with a session in place of a signature.

use super::{Console, is_current};
use crate::admin::{ApiError, Caller, Host, SessionOperation, Visit};
use ballast_catalog::{AccessKey, CatalogError, Credentials};
use ballast_http::{Body, Method, Request, Response};
use ballast_types::TenantId;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Followed by an account id, a slash, and an S3 path that is percent-encoded once more, so that no browser tidies it.
pub const S3_PREFIX: &str = "/s3/";
const TICKET: &str = "&ticket=";
/// Whatever an object's own headers say, it gets no origin, runs no script and loads nothing.
const SANDBOX: &str = "sandbox allow-downloads; default-src 'none'; frame-ancestors 'none'";

impl Console {
    pub async fn serve_s3(
        &self,
        host: &Host,
        visit: &Visit,
        request: &Request,
        body: &mut Body,
    ) -> Result<Response, ApiError> {
        let snapshot = host.catalog.current().await?;
        let by_ticket = || {
            let (query, ticket) = request.query().rsplit_once(TICKET).filter(|_| request.method() == Method::Get)?;
            let login = self.sessions.login_by_ticket(ticket, &format!("{}?{query}", request.path()));
            login.filter(|login| is_current(login, &snapshot))
        };
        let caller = self.login(&visit.token, &snapshot).or_else(by_ticket).map_or(Caller::Stranger, Caller::Login);
        caller.require_login()?;
        let (tenant, path) =
            target(request.path()).ok_or_else(|| ApiError::Invalid("the S3 path is malformed".into()))?;
        caller.require_tenant(tenant)?;
        snapshot.tenant(tenant).ok_or_else(|| ApiError::NotFound(format!("there is no tenant {tenant}")))?;
        // The key is in no catalog, so nothing can be signed with it. It names the login in logs.
        let credentials = Credentials { access_key: caller.to_string(), ..Credentials::random() };
        let key = AccessKey::new(&credentials, tenant, snapshot.keyring().map_err(CatalogError::from)?);
        let response = self.s3.handle_for(key.into(), &path, request, body).await;
        Ok(response
            .with_header("Content-Security-Policy", SANDBOX)
            .with_header("X-Content-Type-Options", "nosniff")
            .with_header("Cache-Control", "no-store"))
    }
}

fn target(path: &str) -> Option<(TenantId, String)> {
    let (tenant, inner) = path.strip_prefix(S3_PREFIX)?.split_once('/')?;
    let inner = percent_decode_str(inner).decode_utf8().ok().filter(|inner| inner.starts_with('/'))?;
    Some((tenant.parse().ok()?, inner.into_owned()))
}

/// Get a URL on the admin address from which a browser can save one object, within a minute
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Download {
    /// An account id.
    tenant: String,
    bucket: String,
    key: String,
    version_id: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Ticketed {
    url: String,
}

impl SessionOperation for Download {
    const PATH: &'static str = "session/download";
    const READ_ONLY: bool = true;
    type Reply = Ticketed;

    /// The URL is made here, and its ticket is good for no other, so an object can only be fetched as a file to save.
    async fn run(self, host: &Host, visit: &mut Visit) -> Result<Ticketed, ApiError> {
        let tenant = self.tenant.parse().map_err(|_| ApiError::Invalid("tenant is not an account id".into()))?;
        visit.caller.require_tenant(tenant)?;
        let encode = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let name = self.key.rsplit('/').find(|part| !part.is_empty()).unwrap_or("object");
        let url = format!(
            "{S3_PREFIX}{tenant}/{}?response-content-type=application%2Foctet-stream\
             &response-content-disposition={}{}",
            encode(&format!("/{}/{}", encode(&self.bucket), encode(&self.key))),
            encode(&format!("attachment; filename*=UTF-8''{}", encode(name))),
            self.version_id.map(|id| format!("&versionId={}", encode(&id))).unwrap_or_default(),
        );
        let ticket = host.console.sessions.issue_ticket(&visit.token, &url);
        let ticket = ticket.ok_or_else(|| ApiError::Unauthenticated("the session has ended".into()))?;
        Ok(Ticketed { url: format!("{url}{TICKET}{ticket}") })
    }
}
