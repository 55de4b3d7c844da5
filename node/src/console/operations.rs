//! The operations under `session/`: logging in and out, and what else concerns only the caller.

use super::{password, storage};
use crate::admin::{ApiError, Caller, Callers, Host, Routes, SessionOperation, Visit};
use ballast_catalog::{Change, Login, LoginChange};
use ballast_types::NodeId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

pub fn routes(routes: &mut Routes) {
    routes.add_in_session::<Open>().add_in_session::<Show>().add_in_session::<Close>();
    routes.add_in_session::<SetPassword>().add_in_session::<storage::Download>();
}

/// A wrong name and a wrong password take the same time, and get the same answer.
async fn check(host: &Host, visit: &Visit, name: &str, password: String) -> Result<Option<Arc<Login>>, ApiError> {
    let attempt = host.console.throttle.admit(visit.address, name)?;
    let login = host.catalog.last_known().login(name).cloned();
    let is_right = password::verify(password.into(), login.as_ref().map(|login| login.password)).await?;
    if !is_right {
        attempt.count_as_wrong();
    }
    Ok(login.filter(|_| is_right))
}

/// Log in, and get a token that this node takes for 12 hours
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Open {
    name: String,
    password: String,
}

#[derive(Serialize, JsonSchema)]
struct Opened {
    token: String,
}

impl SessionOperation for Open {
    const PATH: &'static str = "session/open";
    const CALLERS: Callers = Callers::Anyone;
    type Reply = Opened;

    async fn run(self, host: &Host, visit: &mut Visit) -> Result<Opened, ApiError> {
        // A name that fails is recorded nowhere, as people type passwords into it.
        let login = check(host, visit, &self.name, self.password).await?;
        let login = login.ok_or_else(|| ApiError::Unauthenticated("the name or the password is wrong".into()))?;
        visit.caller = Caller::Login(login.clone());
        Ok(Opened { token: host.console.sessions.open(login) })
    }
}

/// Show whose session this is, and where S3 is served
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Show {}

#[derive(Serialize, JsonSchema)]
struct Shown {
    name: String,
    /// An account id, or none for an operator.
    tenant: Option<String>,
    node: NodeId,
    /// As the node sees it: a client may need another host name.
    s3_url: String,
    s3_tls_url: Option<String>,
    region: String,
}

impl SessionOperation for Show {
    const PATH: &'static str = "session/show";
    const READ_ONLY: bool = true;
    type Reply = Shown;

    async fn run(self, host: &Host, visit: &mut Visit) -> Result<Shown, ApiError> {
        let login = visit.caller.require_login()?;
        Ok(Shown {
            name: login.name.clone(),
            tenant: login.tenant.map(|tenant| tenant.to_string()),
            node: host.peers.local(),
            s3_url: host.console.addresses.s3.clone(),
            s3_tls_url: host.console.addresses.s3_tls.clone(),
            region: host.catalog.last_known().settings().region.clone(),
        })
    }
}

/// Log out
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Close {}

impl SessionOperation for Close {
    const PATH: &'static str = "session/close";
    type Reply = ();

    async fn run(self, host: &Host, visit: &mut Visit) -> Result<(), ApiError> {
        host.console.sessions.close(&visit.token);
        Ok(())
    }
}

/// Change one's own password. This ends every session of the login, and opens a new one
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct SetPassword {
    old_password: String,
    new_password: String,
}

impl SessionOperation for SetPassword {
    const PATH: &'static str = "session/set-password";
    type Reply = Opened;

    async fn run(self, host: &Host, visit: &mut Visit) -> Result<Opened, ApiError> {
        let login = check(host, visit, &visit.caller.require_login()?.name, self.old_password).await?;
        let login = login.ok_or_else(|| ApiError::Forbidden("the old password is wrong".into()))?;
        let password = password::hash(self.new_password.into()).await?;
        // An operator's reset in the meantime must stand.
        let change = LoginChange::SetPassword { name: login.name.clone(), password, in_place_of: Some(login.password) };
        host.catalog.change(Change::Login(change)).await?;
        Ok(Opened { token: host.console.sessions.open(Arc::new(Login { password, ..Login::clone(&login) })) })
    }
}
