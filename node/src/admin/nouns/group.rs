//! `group`: a tenant's groups, and the policies that give their members rights.

use super::{
    tenant::{self, Whose, tenant_change, tenant_query},
    user::Named,
};
use crate::admin::{ApiError, Callers, Host, Operation, Routes, Session, output::Table};
use anyhow::Context;
use ballast_catalog::TenantChange;
use ballast_s3::PolicyKind;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, fs::File, io::Read, path::PathBuf, sync::Arc};

/// Make, list and delete a tenant's groups, and set their policies
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin group create acme readers --policy readers.json
  ballast admin group list acme")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Make a group
    Create(PolicyFile),
    /// List a tenant's groups with their members
    List(Whose),
    /// Print a group's policy
    ShowPolicy(Named),
    /// Replace a group's policy, or without --policy remove it
    SetPolicy(PolicyFile),
    /// Delete a group. Its members stay, without what its policy allowed or denied
    Delete(Named),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Create(file) => session.run(&Create(file.read()?), |_| "Made the group."),
            Verb::List(whose) => session.run(&List(whose), |rows| {
                let policy = |row: &Row| if row.has_policy { "yes" } else { "none" }.into();
                let cells = |row: &Row| [row.name.clone(), row.arn.clone(), policy(row), row.members.join(", ")];
                Table::new(["NAME", "ARN", "POLICY", "MEMBERS"], rows.iter().map(cells))
            }),
            Verb::ShowPolicy(named) => {
                session.run(&ShowPolicy(named), |shown| shown.policy.clone().unwrap_or("It has no policy.".into()))
            }
            Verb::SetPolicy(file) => {
                if file.policy.is_none() {
                    session.confirm(&format!("This removes the policy of group {}.", file.named.name))?;
                }
                session.run(&SetPolicy(file.read()?), |_| "The change is in force.")
            }
            Verb::Delete(named) => {
                session.confirm(&format!("This deletes group {} and its policy.", named.name))?;
                session.run(&Delete(named), |_| "Deleted the group.")
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Create>().add::<List>().add::<ShowPolicy>().add::<SetPolicy>().add::<Delete>();
}

#[derive(clap::Args)]
struct PolicyFile {
    #[command(flatten)]
    named: Named,
    /// A policy in Amazon's grammar, with no Principal
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
}

impl PolicyFile {
    fn read(self) -> anyhow::Result<WithPolicy> {
        let read = |path: PathBuf| {
            // Enough for the node to see that it is too long.
            let text =
                File::open(&path).and_then(|file| std::io::read_to_string(file.take(2 * PolicyKind::MAX_BYTES as u64)));
            text.map(Arc::from).with_context(|| format!("cannot read {}", path.display()))
        };
        Ok(WithPolicy { tenant: self.named.tenant, name: self.named.name, policy: self.policy.map(read).transpose()? })
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct WithPolicy {
    tenant: String,
    name: String,
    /// The JSON, as a string.
    policy: Option<Arc<str>>,
}

fn checked(policy: Option<Arc<str>>) -> Result<Option<Arc<str>>, ApiError> {
    match policy.as_deref().map(|text| PolicyKind::Group.check(text)) {
        Some(Err(error)) => Err(ApiError::Invalid(error.to_string())),
        _ => Ok(policy),
    }
}

tenant_change!(Create(WithPolicy), "group/create", |group| {
    TenantChange::CreateGroup { name: group.name, policy: checked(group.policy)? }
});
tenant_change!(SetPolicy(WithPolicy), "group/set-policy", |group| {
    TenantChange::SetGroupPolicy { name: group.name, policy: checked(group.policy)? }
});
tenant_change!(Delete(Named), "group/delete", |named| TenantChange::DeleteGroup(named.name));

#[derive(Serialize, Deserialize, JsonSchema)]
struct Row {
    name: String,
    arn: String,
    members: Vec<String>,
    has_policy: bool,
}

tenant_query!(List, "group/list", |snapshot, tenant| -> Vec<Row> {
    let mut members = BTreeMap::<&str, Vec<String>>::new();
    for user in snapshot.users(tenant.id) {
        user.groups.iter().for_each(|group| members.entry(group).or_default().push(user.name.clone()));
    }
    let rows = snapshot.groups(tenant.id).map(|group| Row {
        name: group.name.clone(),
        arn: tenant::arn(tenant.id, "group", &group.name),
        members: members.remove(group.name.as_str()).unwrap_or_default(),
        has_policy: group.policy.is_some(),
    });
    rows.collect()
});

#[derive(Serialize, Deserialize, JsonSchema)]
struct ShowPolicy(Named);

#[derive(Serialize, Deserialize, JsonSchema)]
struct Shown {
    /// The JSON, as a string.
    policy: Option<Arc<str>>,
}

impl Operation for ShowPolicy {
    const PATH: &'static str = "group/show-policy";
    const READ_ONLY: bool = true;
    const CALLERS: Callers = Callers::Tenants;
    type Reply = Shown;

    async fn run(self, host: &Host) -> Result<Shown, ApiError> {
        let (snapshot, Named { tenant, name }) = (host.catalog.current().await?, self.0);
        let group = snapshot.group(tenant::find(&snapshot, &tenant)?.id, &name);
        let group = group.ok_or_else(|| ApiError::NotFound(format!("there is no group {name}")))?;
        Ok(Shown { policy: group.policy.clone() })
    }
}
