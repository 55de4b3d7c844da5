//! The list of nouns. Each module has a `Command` with `run(self, &Session)`, and `routes(&mut Routes)`.

use super::{Routes, Session};

macro_rules! nouns {
    ($($variant:ident => $module:ident,)+) => {
        #[derive(clap::Subcommand)]
        pub enum Noun {
            $($variant($module::Command),)+
        }

        impl Noun {
            pub fn run(self, session: &Session) -> anyhow::Result<()> {
                match self { $(Self::$variant(command) => command.run(session),)+ }
            }
        }

        pub fn routes(routes: &mut Routes) {
            $($module::routes(routes);)+
        }
    };
}

mod backup;
mod cluster_key;
mod disk;
mod endpoint;
mod formats;
mod group;
mod ilm;
pub mod join_token;
mod key;
mod login;
mod node;
mod object;
mod recover;
mod repair;
mod replication;
mod scrub;
mod settings;
pub mod status;
mod tenant;
mod traffic;
mod upgrade;
mod user;

nouns! {
    Status => status,
    JoinToken => join_token,
    Node => node,
    Disk => disk,
    Object => object,
    Tenant => tenant,
    User => user,
    Group => group,
    Key => key,
    Login => login,
    ClusterKey => cluster_key,
    Repair => repair,
    Scrub => scrub,
    Traffic => traffic,
    Settings => settings,
    Ilm => ilm,
    Endpoint => endpoint,
    Replication => replication,
    Upgrade => upgrade,
    Formats => formats,
    Recover => recover,
    Backup => backup,
}
