//! `login`: who may use the web console.

use super::tenant;
use crate::{
    admin::{ApiError, Host, Operation, Routes, Session, output::Table},
    console::password,
};
use anyhow::Context;
use ballast_catalog::{Change, Credentials, Login, LoginChange, PasswordHash};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::io;
use zeroize::Zeroizing;

const RANDOM_PASSWORD_CHARACTERS: usize = 20;

/// Make, list, reset and delete logins to the web console
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin login create ann
  ballast admin login create acme-admin --tenant acme
  ballast admin login reset ann --password-stdin < password.txt")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Make a login, and show its password, once
    Create {
        #[command(flatten)]
        chosen: Chosen,
        /// Confine it to this tenant [default: it is an operator's]
        #[arg(long)]
        tenant: Option<String>,
    },
    /// List the logins
    List,
    /// Give a login a new password, and end its sessions
    Reset(Chosen),
    /// Delete a login, and end its sessions
    Delete(Delete),
}

#[derive(clap::Args)]
struct Chosen {
    name: String,
    /// Read the password from standard input [default: make a random one]
    #[arg(long)]
    password_stdin: bool,
}

impl Chosen {
    fn password(&self) -> anyhow::Result<Option<String>> {
        let read = || io::stdin().lines().next().context("standard input holds no password")?.context("cannot read it");
        self.password_stdin.then(read).transpose()
    }
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        let describe = |made: &Made| match &made.password {
            Some(password) => format!("Login     {}\nPassword  {password}\nIt cannot be shown again.", made.name),
            None => format!("The password of {} is set.", made.name),
        };
        match self.verb {
            Verb::Create { chosen, tenant } => {
                session.run(&Create { password: chosen.password()?, name: chosen.name, tenant }, describe)
            }
            Verb::List => session.run(&List {}, |rows| {
                let cells = |row: &Row| [row.name.clone(), row.tenant.clone().unwrap_or("(operator)".into())];
                Table::new(["NAME", "TENANT"], rows.iter().map(cells))
            }),
            Verb::Reset(chosen) => session.run(&Reset { password: chosen.password()?, name: chosen.name }, describe),
            Verb::Delete(delete) => {
                session.confirm(&format!("This deletes login {}, and ends its sessions.", delete.name))?;
                session.run(&delete, |_| "Deleted the login.")
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Create>().add::<List>().add::<Reset>().add::<Delete>();
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Made {
    name: String,
    /// Unless the caller chose it.
    password: Option<String>,
}

async fn hash_for(name: &str, chosen: Option<String>) -> Result<(PasswordHash, Made), ApiError> {
    let random = || Credentials::random().secret_key[..RANDOM_PASSWORD_CHARACTERS].to_owned();
    let made = Made { name: name.into(), password: chosen.is_none().then(random) };
    let password = Zeroizing::new(chosen.or_else(|| made.password.clone()).unwrap_or_default());
    Ok((password::hash(password).await?, made))
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Create {
    name: String,
    /// With none, the login is an operator's.
    tenant: Option<String>,
    /// With none, a random one is made.
    password: Option<String>,
}

impl Operation for Create {
    const PATH: &'static str = "login/create";
    type Reply = Made;

    async fn run(self, host: &Host) -> Result<Made, ApiError> {
        let snapshot = host.catalog.current().await?;
        let tenant = self.tenant.map(|name| tenant::find(&snapshot, &name).map(|tenant| tenant.id)).transpose()?;
        let (password, made) = hash_for(&self.name, self.password).await?;
        host.catalog.change(Change::Login(LoginChange::Create(Login { name: self.name, tenant, password }))).await?;
        Ok(made)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Reset {
    name: String,
    password: Option<String>,
}

impl Operation for Reset {
    const PATH: &'static str = "login/reset";
    type Reply = Made;

    async fn run(self, host: &Host) -> Result<Made, ApiError> {
        let (password, made) = hash_for(&self.name, self.password).await?;
        host.catalog
            .change(Change::Login(LoginChange::SetPassword { name: self.name, password, in_place_of: None }))
            .await?;
        Ok(made)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct List {}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Row {
    name: String,
    /// The tenant's name, or none for an operator.
    tenant: Option<String>,
}

impl Operation for List {
    const PATH: &'static str = "login/list";
    const READ_ONLY: bool = true;
    type Reply = Vec<Row>;

    async fn run(self, host: &Host) -> Result<Vec<Row>, ApiError> {
        let snapshot = host.catalog.current().await?;
        let name_of = |id| snapshot.tenant(id).map_or_else(|| format!("{id}"), |tenant| tenant.name.clone());
        let rows = snapshot.logins().map(|login| Row { name: login.name.clone(), tenant: login.tenant.map(name_of) });
        Ok(rows.collect())
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Delete {
    name: String,
}

impl Operation for Delete {
    const PATH: &'static str = "login/delete";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        host.catalog.change(Change::Login(LoginChange::Delete(self.name))).await?;
        Ok(())
    }
}
