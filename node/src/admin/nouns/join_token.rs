//! `ballast admin join-token`.

use crate::{
    admin::{ApiError, Host, Operation, Routes, Session},
    config::Span,
};
use ballast_catalog::{Change, JoinPurpose, MemberChange};
use ballast_types::NodeId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Print a token that lets nodes join this cluster
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin join-token
  ballast admin join-token --once --expires-in 10m
  ballast admin join-token --revoke-all

Then, on the new node: ballast serve --peer-listen ADDR --join TOKEN")]
pub struct Command {
    /// How long the token lasts, up to 30d
    #[arg(long, value_name = "TIME", default_value = "1h")]
    expires_in: Span,
    /// Let only one node in with it
    #[arg(long)]
    once: bool,
    /// Make no token, and withdraw those that are still valid
    #[arg(long, conflicts_with_all = ["once", "expires_in"])]
    revoke_all: bool,
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        if self.revoke_all {
            return session.run(&RevokeTokens {}, |()| "No join token is valid any more.");
        }
        let request =
            CreateToken { expires_in_secs: Some(self.expires_in.0.as_secs()), once: self.once, rebuild: None };
        session.run(&request, |made| made.token.clone())
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<CreateToken>().add::<RevokeTokens>();
}

/// Make a token that lets nodes join this cluster
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CreateToken {
    /// An hour, if not given.
    pub expires_in_secs: Option<u64>,
    pub once: bool,
    /// The node that whoever joins will take the place of.
    pub rebuild: Option<NodeId>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct NewToken {
    pub token: String,
    pub expires: String,
}

impl Operation for CreateToken {
    const PATH: &'static str = "join-token/create";
    type Reply = NewToken;

    async fn run(self, host: &Host) -> Result<NewToken, ApiError> {
        let purpose = match self.rebuild {
            Some(node) => JoinPurpose::Rebuild(node),
            None if self.once => JoinPurpose::OneNode,
            None => JoinPurpose::AnyNodes,
        };
        let token = host.make_join_token(Duration::from_secs(self.expires_in_secs.unwrap_or(3600)), purpose).await?;
        Ok(NewToken { token: token.to_string(), expires: token.expires.to_string() })
    }
}

/// Withdraw every join token
#[derive(Serialize, Deserialize, JsonSchema)]
struct RevokeTokens {}

impl Operation for RevokeTokens {
    const PATH: &'static str = "join-token/revoke-all";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        Ok(host.catalog.change(Change::Member(MemberChange::RevokeJoinTokens)).await.map(drop)?)
    }
}
