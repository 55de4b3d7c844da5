//! `endpoint`: the other services that nodes may call. Only the operator registers them.

use super::tenant;
use crate::admin::{ApiError, Host, Operation, Routes, Session, output::Table};
use anyhow::Context;
use ballast_catalog::{
    CatalogError, Change, CloudPool, CloudService, Connection, Endpoint, EndpointChange, EndpointRole, Snapshot,
};
use ballast_grid::{GridError, open_cloud_store, open_s3_client};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{path::PathBuf, sync::Arc};
use zeroize::Zeroize;

const SECRET_VARIABLE: &str = "BALLAST_ENDPOINT_SECRET";

/// Register cloud pools, and the services that buckets may replicate to
#[derive(clap::Args)]
#[command(after_help = "The secret key is read from BALLAST_ENDPOINT_SECRET, so that it stays out of the process list.

Examples:
  ballast admin endpoint add cold --kind s3-pool --url https://s3.eu-west-1.amazonaws.com --region eu-west-1 \\
      --access-key AKIA... --bucket cold-data --storage-class GLACIER
  ballast admin endpoint add blue --kind azure-pool --url https://myaccount.blob.core.windows.net \\
      --access-key myaccount --bucket cold-data
  ballast admin endpoint add offsite --kind mirror --tenant acme --url https://s3.example.com --access-key AKIA...")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Register an endpoint. A cloud pool is tried first, by writing and deleting a small object
    Add(Add),
    /// Give an endpoint a new address or new credentials. At the same address, its region and authorities stay
    Update(Update),
    /// List the endpoints, without their secrets
    List,
    /// Forget an endpoint. A cloud pool that a policy has named stays
    Remove(Remove),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Add(mut add) => add.access.complete().and_then(|()| session.run(&add, |rows| table(rows))),
            Verb::Update(mut update) => {
                update.access.complete().and_then(|()| session.run(&update, |rows| table(rows)))
            }
            Verb::List => session.run(&List {}, |rows| table(rows)),
            Verb::Remove(remove) => {
                session.confirm(&format!("Nothing more will be sent to {}.", remove.name))?;
                session.run(&remove, |rows| table(rows))
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Add>().add::<Update>().add::<List>().add::<Remove>();
}

pub fn find<'s>(snapshot: &'s Snapshot, name: &str) -> Result<&'s Arc<Endpoint>, ApiError> {
    snapshot.endpoint_named(name).ok_or_else(|| ApiError::NotFound(format!("there is no endpoint {name:?}")))
}

#[derive(Clone, Copy, clap::ValueEnum, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    /// A Cloud Storage Pool in an S3 service
    S3Pool,
    /// A Cloud Storage Pool in Azure Blob Storage
    AzurePool,
    /// An S3 service that a tenant's buckets may be mirrored to
    Mirror,
    /// Another Ballast cluster that a tenant's buckets may be replicated to
    Federation,
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Access {
    #[arg(long)]
    url: String,
    /// [default: us-east-1]
    #[arg(long)]
    region: Option<String>,
    /// In Azure, the account's name
    #[arg(long, value_name = "ID")]
    access_key: String,
    #[arg(skip)]
    secret_key: String,
    /// Trust the authorities in this PEM file, in place of the public ones
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    trust: Option<PathBuf>,
    #[arg(skip)]
    authorities: Option<String>,
}

impl Drop for Access {
    fn drop(&mut self) {
        self.secret_key.zeroize();
    }
}

impl Access {
    /// Fills in what the command line only points to.
    fn complete(&mut self) -> anyhow::Result<()> {
        self.secret_key =
            std::env::var(SECRET_VARIABLE).ok().with_context(|| format!("put the secret key in {SECRET_VARIABLE}"))?;
        let read = |path: &PathBuf| {
            std::fs::read_to_string(path).with_context(|| format!("cannot read --trust {}", path.display()))
        };
        self.authorities = self.trust.as_ref().map(read).transpose()?;
        Ok(())
    }

    /// A pool that cannot be written, and deleted from, is refused.
    async fn connect(&self, snapshot: &Snapshot, role: &EndpointRole) -> Result<Connection, ApiError> {
        let (keyring, region) =
            (snapshot.keyring().map_err(CatalogError::from)?, self.region.as_deref().unwrap_or("us-east-1"));
        let mut connection = Connection::new(
            self.url.clone(),
            region.into(),
            self.access_key.clone(),
            self.secret_key.as_bytes(),
            keyring,
        );
        connection.authorities.clone_from(&self.authorities);
        let unusable = |error: GridError| ApiError::Invalid(format!("cannot use {}: {error}", self.url));
        let EndpointRole::CloudPool(pool) = role else {
            return open_s3_client(&connection, keyring).map(|_| connection.clone()).map_err(unusable);
        };
        let (store, name) = (
            open_cloud_store(pool, &connection, keyring).map_err(unusable)?,
            format!("ballast/probe-{:016x}", ballast_io::random()),
        );
        let written = store.put(&name, vec!["Ballast is trying this pool.".into()]).await;
        // A write that is reported as failed may have left its object all the same.
        written.and(store.delete(&name).await).map_err(|error| unusable(error.into()))?;
        Ok(connection)
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Add {
    name: String,
    #[arg(long)]
    kind: Kind,
    #[command(flatten)]
    access: Access,
    /// For a pool: its bucket or container, which must exist
    #[arg(long, value_name = "NAME")]
    bucket: Option<String>,
    /// For a pool: what to write as, such as GLACIER, DEEP_ARCHIVE, or in Azure Cool or Archive
    #[arg(long, value_name = "CLASS")]
    storage_class: Option<String>,
    /// For a mirror or a federation: whose buckets may use it
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
}

impl Add {
    fn role(&self, snapshot: &Snapshot) -> Result<EndpointRole, ApiError> {
        match (self.kind, &self.bucket, &self.tenant) {
            (Kind::S3Pool, Some(bucket), None) => self.pool(CloudService::S3, bucket),
            (Kind::AzurePool, Some(bucket), None) => self.pool(CloudService::Azure, bucket),
            (Kind::Mirror, None, Some(name)) => Ok(EndpointRole::Mirror(tenant::find(snapshot, name)?.id)),
            (Kind::Federation, None, Some(name)) => Ok(EndpointRole::Federation(tenant::find(snapshot, name)?.id)),
            _ => Err(ApiError::Invalid("a pool takes --bucket, and a mirror or a federation takes --tenant".into())),
        }
    }

    /// Only a class that is known to be readable at once, or known not to be, will do.
    fn pool(&self, service: CloudService, bucket: &str) -> Result<EndpointRole, ApiError> {
        let classes: &[&str] = match service {
            CloudService::S3 => &["STANDARD", "STANDARD_IA", "ONEZONE_IA", "GLACIER_IR", "GLACIER", "DEEP_ARCHIVE"],
            CloudService::Azure => &["Hot", "Cool", "Cold", "Archive"],
        };
        if let Some(class) = self.storage_class.as_deref().filter(|class| !classes.contains(class)) {
            return Err(ApiError::Invalid(format!("{class:?} is not one of: {}", classes.join(" "))));
        }
        Ok(EndpointRole::CloudPool(CloudPool {
            service,
            bucket: bucket.into(),
            storage_class: self.storage_class.clone(),
        }))
    }
}

impl Operation for Add {
    const PATH: &'static str = "endpoint/add";
    type Reply = Vec<Row>;

    async fn run(self, host: &Host) -> Result<Vec<Row>, ApiError> {
        let snapshot = host.catalog.current().await?;
        let role = self.role(&snapshot)?;
        let connection = self.access.connect(&snapshot, &role).await?;
        change(host, EndpointChange::Add { name: self.name.clone(), role, connection }).await
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Update {
    name: String,
    #[command(flatten)]
    access: Access,
}

impl Operation for Update {
    const PATH: &'static str = "endpoint/update";
    type Reply = Vec<Row>;

    async fn run(mut self, host: &Host) -> Result<Vec<Row>, ApiError> {
        let snapshot = host.catalog.current().await?;
        let Endpoint { id, role, connection: old, .. } = &**find(&snapshot, &self.name)?;
        let is_moved = self.access.url != old.url;
        if !is_moved {
            self.access.region.get_or_insert_with(|| old.region.clone());
            self.access.authorities = self.access.authorities.take().or(old.authorities.clone());
        }
        let connection = self.access.connect(&snapshot, role).await?;
        if is_moved && let EndpointRole::CloudPool(pool) = role {
            let store = open_cloud_store(pool, &connection, snapshot.keyring().map_err(CatalogError::from)?)?;
            if !host.grid.is_home_of_pool(&*store, *id).await? {
                return Err(ApiError::Refused(format!("the pool's objects are not at {}", connection.url)));
            }
        }
        change(host, EndpointChange::Reconnect(*id, connection)).await
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Remove {
    name: String,
}

impl Operation for Remove {
    const PATH: &'static str = "endpoint/remove";
    type Reply = Vec<Row>;

    async fn run(self, host: &Host) -> Result<Vec<Row>, ApiError> {
        let id = find(&*host.catalog.current().await?, &self.name)?.id;
        change(host, EndpointChange::Remove(id)).await
    }
}

async fn change(host: &Host, change: EndpointChange) -> Result<Vec<Row>, ApiError> {
    host.catalog.change(Change::Endpoint(change)).await?;
    List {}.run(host).await
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct List {}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Row {
    name: String,
    kind: Kind,
    url: String,
    access_key: String,
    bucket: Option<String>,
    storage_class: Option<String>,
    tenant: Option<String>,
}

impl Operation for List {
    const PATH: &'static str = "endpoint/list";
    const READ_ONLY: bool = true;
    type Reply = Vec<Row>;

    async fn run(self, host: &Host) -> Result<Vec<Row>, ApiError> {
        let snapshot = host.catalog.current().await?;
        let row = |endpoint: &Arc<Endpoint>| {
            let (kind, pool, tenant) = match &endpoint.role {
                EndpointRole::CloudPool(pool) if pool.service == CloudService::S3 => (Kind::S3Pool, Some(pool), None),
                EndpointRole::CloudPool(pool) => (Kind::AzurePool, Some(pool), None),
                EndpointRole::Mirror(tenant) => (Kind::Mirror, None, snapshot.tenant(*tenant)),
                EndpointRole::Federation(tenant) => (Kind::Federation, None, snapshot.tenant(*tenant)),
            };
            Row {
                name: endpoint.name.clone(),
                kind,
                url: endpoint.connection.url.clone(),
                access_key: endpoint.connection.access_key.clone(),
                bucket: pool.map(|pool| pool.bucket.clone()),
                storage_class: pool.and_then(|pool| pool.storage_class.clone()),
                tenant: tenant.map(|tenant| tenant.name.clone()),
            }
        };
        Ok(snapshot.endpoints().map(row).collect())
    }
}

fn table(rows: &[Row]) -> Table<6> {
    let cells = |row: &Row| {
        let kind = clap::ValueEnum::to_possible_value(&row.kind).map(|kind| kind.get_name().to_owned());
        let [kind, bucket, class, tenant] =
            [&kind, &row.bucket, &row.storage_class, &row.tenant].map(|cell| cell.clone().unwrap_or("-".into()));
        [row.name.clone(), kind, row.url.clone(), bucket, class, tenant]
    };
    Table::new(["NAME", "KIND", "URL", "BUCKET", "CLASS", "TENANT"], rows.iter().map(cells))
}
