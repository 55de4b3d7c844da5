//! `tenant`: the accounts that own buckets, and their quotas.

use super::key::NewKey;
use crate::{
    admin::{
        ApiError, Callers, Host, Operation, Routes, Session,
        output::{Table, size},
    },
    config::Size,
};
use ballast_catalog::{Change, Credentials, Snapshot, Tenant, TenantChange, TenantSetting};
use ballast_types::TenantId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{ops::Bound, str::FromStr};

// Every node keeps the whole catalog in memory, and lists are not paged, so what a tenant can add has limits.
const MAX_USERS: usize = 1000;
const MAX_GROUPS: usize = 500;
const MAX_KEYS: usize = 2000;
const MAX_MEMBERSHIPS: usize = 5000;

/// Make, list, limit and delete tenants
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin tenant create acme --json
  ballast admin tenant set acme --quota-bytes 500GiB --select false")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Make a tenant, and show its root's key, once
    Create(Create),
    /// List the tenants with their limits
    List,
    /// Show one tenant with its limits
    Show(Whose),
    /// Change a tenant's quotas, or its switch for S3 Select
    Set(Set),
    /// Delete a tenant that has no buckets, with its users, groups and keys
    Delete(Whose),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Create(create) => session.run(&create, |made| {
                format!("Made tenant {} with account id {}.\n{}", made.name, made.account_id, made.key)
            }),
            Verb::List => session.run(&List {}, |rows| table(rows)),
            Verb::Show(whose) => session.run(&Show(whose), |row| table(std::slice::from_ref(row))),
            Verb::Set(set) => session.run(&set, |row| table(std::slice::from_ref(row))),
            Verb::Delete(whose) => {
                session.confirm(&format!(
                    "This deletes tenant {} with its users, groups, keys and logins.",
                    whose.tenant
                ))?;
                session.run(&Delete(whose), |()| "Deleted the tenant.")
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Create>().add::<List>().add::<Show>().add::<Set>().add::<Delete>();
}

/// By account id, or else by name.
pub fn find<'s>(snapshot: &'s Snapshot, tenant: &str) -> Result<&'s Tenant, ApiError> {
    let by_id = tenant.parse().ok().and_then(|id| snapshot.tenant(id));
    let found = by_id.or_else(|| snapshot.tenants().find(|found| found.name == tenant));
    found.map(|found| &**found).ok_or_else(|| ApiError::NotFound(format!("there is no tenant {tenant}")))
}

pub async fn change(host: &Host, tenant: &str, change: TenantChange) -> Result<(), ApiError> {
    let snapshot = host.catalog.current().await?;
    let id = find(&snapshot, tenant)?.id;
    let held = match &change {
        TenantChange::CreateUser(_) => Some((snapshot.users(id).count(), MAX_USERS, "users")),
        TenantChange::CreateGroup { .. } => Some((snapshot.groups(id).count(), MAX_GROUPS, "groups")),
        TenantChange::AddKey(_) => {
            Some((snapshot.access_keys().filter(|key| key.tenant == id).count(), MAX_KEYS, "access keys"))
        }
        TenantChange::SetMembership { member: true, .. } => {
            Some((snapshot.users(id).map(|user| user.groups.len()).sum(), MAX_MEMBERSHIPS, "memberships of groups"))
        }
        _ => None,
    };
    if let Some((_, most, what)) = held.filter(|(count, most, _)| count >= most) {
        return Err(ApiError::Refused(format!("a tenant has at most {most} {what}: delete one first")));
    }
    host.catalog.change(Change::Tenant(id, change)).await?;
    Ok(())
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Whose {
    /// A name or an account id
    pub tenant: String,
}

/// Declares an operation by which a tenant, or an operator, reads something of that tenant from the catalog.
macro_rules! tenant_query {
    ($name:ident, $path:literal, |$snapshot:ident, $tenant:ident| -> $reply:ty $answer:block) => {
        #[derive(Serialize, Deserialize, JsonSchema)]
        struct $name($crate::admin::nouns::tenant::Whose);

        impl Operation for $name {
            const PATH: &'static str = $path;
            const READ_ONLY: bool = true;
            const CALLERS: Callers = Callers::Tenants;
            type Reply = $reply;

            async fn run(self, host: &Host) -> Result<$reply, ApiError> {
                let $snapshot = host.catalog.current().await?;
                let $tenant = $crate::admin::nouns::tenant::find(&$snapshot, &self.0.tenant)?;
                Ok($answer)
            }
        }
    };
}

/// Declares an operation by which a tenant, or an operator, makes one change within that tenant.
macro_rules! tenant_change {
    ($name:ident($request:ty), $path:literal, |$fields:ident| $change:expr) => {
        #[derive(Serialize, Deserialize, JsonSchema)]
        struct $name($request);

        impl Operation for $name {
            const PATH: &'static str = $path;
            const CALLERS: Callers = Callers::Tenants;
            type Reply = ();

            async fn run(self, host: &Host) -> Result<(), ApiError> {
                let $fields = self.0;
                tenant::change(host, &$fields.tenant, $change).await
            }
        }
    };
}
pub(super) use {tenant_change, tenant_query};

tenant_query!(Show, "tenant/show", |snapshot, tenant| -> Row { Row::new(&snapshot, tenant) });

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Create {
    name: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Created {
    account_id: String,
    name: String,
    #[serde(flatten)]
    key: NewKey,
}

impl Operation for Create {
    const PATH: &'static str = "tenant/create";
    type Reply = Created;

    async fn run(self, host: &Host) -> Result<Created, ApiError> {
        let credentials = Credentials::random();
        let id = host.catalog.create_tenant(&self.name, &credentials).await?;
        Ok(Created { account_id: id.to_string(), name: self.name, key: credentials.into() })
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct List {}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Row {
    account_id: String,
    name: String,
    buckets: usize,
    quota_bytes: Option<u64>,
    quota_objects: Option<u64>,
    select: bool,
}

impl Row {
    fn new(snapshot: &Snapshot, tenant: &Tenant) -> Self {
        Self {
            account_id: tenant.id.to_string(),
            name: tenant.name.clone(),
            buckets: snapshot.buckets_of(tenant.id, Bound::Unbounded).count(),
            quota_bytes: tenant.quota.bytes,
            quota_objects: tenant.quota.objects,
            select: tenant.select_allowed,
        }
    }
}

fn table(rows: &[Row]) -> Table<6> {
    let cells = |row: &Row| {
        [
            row.name.clone(),
            row.account_id.clone(),
            row.buckets.to_string(),
            row.quota_bytes.map_or("none".into(), size),
            row.quota_objects.map_or("none".into(), |count| count.to_string()),
            row.select.to_string(),
        ]
    };
    Table::new(["NAME", "ACCOUNT ID", "BUCKETS", "BYTE QUOTA", "OBJECT QUOTA", "SELECT"], rows.iter().map(cells))
}

impl Operation for List {
    const PATH: &'static str = "tenant/list";
    const READ_ONLY: bool = true;
    type Reply = Vec<Row>;

    async fn run(self, host: &Host) -> Result<Vec<Row>, ApiError> {
        let snapshot = host.catalog.current().await?;
        let mut rows: Vec<_> = snapshot.tenants().map(|tenant| Row::new(&snapshot, tenant)).collect();
        rows.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(rows)
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Set {
    /// A name or an account id
    tenant: String,
    /// Such as 500GiB, or none
    #[arg(long, value_name = "SIZE")]
    quota_bytes: Option<String>,
    /// A number, or none
    #[arg(long, value_name = "COUNT")]
    quota_objects: Option<String>,
    /// Whether the tenant's objects may be queried with S3 Select
    #[arg(long, value_name = "true|false", hide_possible_values = true)]
    select: Option<bool>,
}

fn limit<T: FromStr>(text: &str, what: &str) -> Result<Option<T>, ApiError> {
    let parse = || text.parse().map_err(|_| ApiError::Invalid(format!("{text:?} is neither {what} nor none")));
    (text != "none").then(parse).transpose()
}

impl Operation for Set {
    const PATH: &'static str = "tenant/set";
    type Reply = Row;

    async fn run(self, host: &Host) -> Result<Row, ApiError> {
        let mut settings = Vec::from_iter(self.select.map(TenantSetting::SelectAllowed));
        if let Some(text) = &self.quota_bytes {
            settings.push(TenantSetting::QuotaBytes(limit(text, "a size such as 500GiB")?.map(|Size(bytes)| bytes)));
        }
        if let Some(text) = &self.quota_objects {
            settings.push(TenantSetting::QuotaObjects(limit(text, "a whole number")?));
        }
        change(host, &self.tenant, TenantChange::Set(settings)).await?;
        Show(Whose { tenant: self.tenant }).run(host).await
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Delete(Whose);

impl Operation for Delete {
    const PATH: &'static str = "tenant/delete";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        change(host, &self.0.tenant, TenantChange::Delete).await
    }
}

/// How a bucket policy names a user or a group.
pub fn arn(tenant: TenantId, kind: &str, name: &str) -> String {
    format!("arn:aws:iam::{tenant}:{kind}/{name}")
}
