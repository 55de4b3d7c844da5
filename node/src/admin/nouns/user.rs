//! `user`: the people and programs within a tenant, and the groups that they are in.

use super::tenant::{self, Whose, tenant_change, tenant_query};
use crate::admin::{ApiError, Callers, Host, Operation, Routes, Session, output::Table};
use ballast_catalog::TenantChange;
use schemars::JsonSchema;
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
    List(Whose),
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
            Verb::List(whose) => session.run(&List(whose), |rows| {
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

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Named {
    /// A name or an account id
    pub tenant: String,
    pub name: String,
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Membership {
    /// A name or an account id
    tenant: String,
    user: String,
    group: String,
}

tenant_change!(Create(Named), "user/create", |named| TenantChange::CreateUser(named.name));
tenant_change!(Delete(Named), "user/delete", |named| TenantChange::DeleteUser(named.name));
tenant_change!(Join(Membership), "user/join", |asked| {
    TenantChange::SetMembership { user: asked.user, group: asked.group, member: true }
});
tenant_change!(Leave(Membership), "user/leave", |asked| {
    TenantChange::SetMembership { user: asked.user, group: asked.group, member: false }
});

#[derive(Serialize, Deserialize, JsonSchema)]
struct Row {
    name: String,
    arn: String,
    groups: Vec<String>,
}

tenant_query!(List, "user/list", |snapshot, tenant| -> Vec<Row> {
    let rows = snapshot.users(tenant.id).map(|user| Row {
        name: user.name.clone(),
        arn: tenant::arn(user.tenant, "user", &user.name),
        groups: user.groups.iter().cloned().collect(),
    });
    rows.collect()
});
