//! `user`: the people and programs within a tenant, and the groups that they are in.

use super::tenant::{self, Done};
use crate::admin::{ApiError, Host, Operation, Routes, Session, output::Table};
use ballast_catalog::TenantChange;
use serde::{Deserialize, Serialize};

/// Make, list and delete a tenant's users, and put them in groups
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin user create acme ann
  ballast admin user join acme ann readers")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Make a user, who has no key and no rights yet
    Create(Named),
    /// List a tenant's users with their groups
    List(List),
    /// Put a user in a group
    Join(Membership),
    /// Take a user out of a group
    Leave(Membership),
    /// Delete a user, and revoke their keys
    Delete(Named),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Create(named) => {
                session.run(&Create(named), |_| "Made the user. `key create --user` gives them a key.")
            }
            Verb::List(list) => session.run(&list, |rows| {
                let cells = |row: &Row| [row.name.clone(), row.arn.clone(), row.groups.join(", ")];
                Table::new(["NAME", "ARN", "GROUPS"], rows.iter().map(cells))
            }),
            Verb::Join(membership) => session.run(&Join(membership), |_| "The user is in the group."),
            Verb::Leave(membership) => session.run(&Leave(membership), |_| "The user is not in the group."),
            Verb::Delete(named) => {
                session.confirm(&format!("This deletes user {}, and revokes their keys.", named.name))?;
                session.run(&Delete(named), |_| "Deleted the user.")
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Create>().add::<List>().add::<Join>().add::<Leave>().add::<Delete>();
}

#[derive(clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Named {
    /// A name or an account id
    pub tenant: String,
    pub name: String,
}

#[derive(clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Membership {
    /// A name or an account id
    tenant: String,
    user: String,
    group: String,
}

/// Declares an operation that makes one change to the tenant that its request names.
macro_rules! tenant_change {
    ($name:ident($request:ty), $path:literal, |$fields:ident| $change:expr) => {
        #[derive(Serialize, Deserialize)]
        struct $name($request);

        impl Operation for $name {
            const PATH: &'static str = $path;
            type Reply = Done;

            async fn run(self, host: &Host) -> Result<Done, ApiError> {
                let $fields = self.0;
                tenant::change(host, &$fields.tenant, $change).await
            }
        }
    };
}
pub(super) use tenant_change;

tenant_change!(Create(Named), "user/create", |named| TenantChange::CreateUser(named.name));
tenant_change!(Delete(Named), "user/delete", |named| TenantChange::DeleteUser(named.name));
tenant_change!(Join(Membership), "user/join", |asked| {
    TenantChange::SetMembership { user: asked.user, group: asked.group, member: true }
});
tenant_change!(Leave(Membership), "user/leave", |asked| {
    TenantChange::SetMembership { user: asked.user, group: asked.group, member: false }
});

#[derive(clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct List {
    /// A name or an account id
    tenant: String,
}

#[derive(Serialize, Deserialize)]
struct Row {
    name: String,
    arn: String,
    groups: Vec<String>,
}

impl Operation for List {
    const PATH: &'static str = "user/list";
    type Reply = Vec<Row>;

    async fn run(self, host: &Host) -> Result<Vec<Row>, ApiError> {
        let snapshot = host.catalog.current().await?;
        let rows = snapshot.users(tenant::find(&snapshot, &self.tenant)?.id).map(|user| Row {
            name: user.name.clone(),
            arn: tenant::arn(user.tenant, "user", &user.name),
            groups: user.groups.iter().cloned().collect(),
        });
        Ok(rows.collect())
    }
}
