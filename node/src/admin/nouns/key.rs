//! `key`: the access keys of a tenant's root and of its users.

use super::tenant::{self, Whose, tenant_query};
use crate::{
    admin::{ApiError, Callers, Host, Operation, Routes, Session, output::Table},
    config::Span,
};
use ballast_catalog::{AccessKey, CatalogError, Credentials, Snapshot, TenantChange};
use ballast_io::wall_clock;
use ballast_types::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;
use zeroize::Zeroize;

/// Make, list and revoke access keys
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin key create acme --user ann --expires 90d
  ballast admin key list acme")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Make a key, and show its secret, once
    Create(Create),
    /// List a tenant's keys, without their secrets
    List(Whose),
    /// Revoke a key
    Revoke(Revoke),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Create(create) => session.run(&create, NewKey::to_string),
            Verb::List(whose) => session.run(&List(whose), |rows| {
                let cells = |row: &Row| {
                    let or = |text: &Option<String>, otherwise: &str| text.clone().unwrap_or(otherwise.into());
                    [row.access_key.clone(), or(&row.user, "(root)"), row.created.clone(), or(&row.expires, "never")]
                };
                Table::new(["ACCESS KEY", "USER", "CREATED", "EXPIRES"], rows.iter().map(cells))
            }),
            Verb::Revoke(revoke) => {
                session
                    .confirm(&format!("Programs and links that use {} stop working for good.", revoke.access_key))?;
                session.run(&revoke, |_| format!("Revoked {}.", revoke.access_key))
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Create>().add::<List>().add::<Revoke>();
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct NewKey {
    access_key: String,
    secret_key: String,
}

impl From<Credentials> for NewKey {
    fn from(credentials: Credentials) -> Self {
        Self { access_key: credentials.access_key, secret_key: credentials.secret_key.as_str().into() }
    }
}

impl Drop for NewKey {
    fn drop(&mut self) {
        self.secret_key.zeroize();
    }
}

impl fmt::Display for NewKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "# The secret cannot be shown again.")?;
        writeln!(f, "export AWS_ACCESS_KEY_ID={}\nexport AWS_SECRET_ACCESS_KEY={}", self.access_key, self.secret_key)
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Create {
    /// A name or an account id
    tenant: String,
    /// Whose key it is [default: the tenant's root]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// A span such as 90d, or a time such as 2030-01-01T00:00:00Z [default: never]
    #[arg(long, value_name = "WHEN")]
    expires: Option<String>,
}

fn expiry(text: &str) -> Result<Timestamp, ApiError> {
    let now = wall_clock();
    let time = text.parse().map(|Span(span)| now + span).ok().or_else(|| text.parse().ok().map(Timestamp::from_jiff));
    time.filter(|time| *time > now).ok_or_else(|| {
        ApiError::Invalid(format!(
            "{text:?} is neither a span such as 90d nor a future time such as 2030-01-01T00:00:00Z"
        ))
    })
}

impl Operation for Create {
    const PATH: &'static str = "key/create";
    const CALLERS: Callers = Callers::Tenants;
    type Reply = NewKey;

    async fn run(self, host: &Host) -> Result<NewKey, ApiError> {
        let (snapshot, credentials) = (host.catalog.current().await?, Credentials::random());
        let id = tenant::find(&snapshot, &self.tenant)?.id;
        let mut key = AccessKey::new(&credentials, id, snapshot.keyring().map_err(CatalogError::from)?);
        (key.user, key.expires) = (self.user, self.expires.as_deref().map(expiry).transpose()?);
        tenant::change(host, &id.to_string(), TenantChange::AddKey(key)).await?;
        Ok(credentials.into())
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Row {
    access_key: String,
    user: Option<String>,
    created: String,
    expires: Option<String>,
}

tenant_query!(List, "key/list", |snapshot, tenant| -> Vec<Row> {
    let rows = snapshot.access_keys().filter(|key| key.tenant == tenant.id).map(|key| Row {
        access_key: key.id.clone(),
        user: key.user.clone(),
        created: key.created.to_string(),
        expires: key.expires.map(|time| time.to_string()),
    });
    rows.collect()
});

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Revoke {
    access_key: String,
    /// If given, the key must be this tenant's.
    #[arg(skip)]
    tenant: Option<String>,
}

/// Another tenant's key is as good as absent.
pub fn find<'s>(snapshot: &'s Snapshot, id: &str, tenant: Option<&str>) -> Result<&'s AccessKey, ApiError> {
    let owner = tenant.map(|tenant| tenant::find(snapshot, tenant)).transpose()?;
    let key = snapshot.access_key(id).filter(|key| owner.is_none_or(|owner| owner.id == key.tenant));
    key.map(|key| &**key).ok_or_else(|| ApiError::NotFound(format!("there is no access key {id}")))
}

impl Operation for Revoke {
    const PATH: &'static str = "key/revoke";
    const CALLERS: Callers = Callers::Tenants;
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        let owner = find(&*host.catalog.current().await?, &self.access_key, self.tenant.as_deref())?.tenant;
        tenant::change(host, &owner.to_string(), TenantChange::RevokeKey(self.access_key)).await
    }
}
