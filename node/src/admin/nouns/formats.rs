//! `ballast admin formats`.

use crate::admin::{ApiError, Host, Operation, Routes, Session};
use ballast_cluster::Formats;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Switch on the stored formats that an upgrade has brought
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin formats show
  ballast admin formats enable

Until then an upgraded cluster writes only what the release before can read.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Show the level that is switched on, and the newest that every node reads
    Show,
    /// Switch on the newest level that every node reads. It cannot be undone
    Enable,
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Show => session.run(&Show {}, describe),
            Verb::Enable => {
                session.confirm("No node can then go back to a release that lacks the new formats.")?;
                session.run(&Enable {}, describe)
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Show>().add::<Enable>();
}

fn describe(formats: &Formats) -> String {
    let more = match formats.supported {
        Some(supported) if supported > formats.enabled => format!("Level {} can be switched on.", supported.0),
        Some(_) => "There is no newer one that every node reads.".into(),
        None => "A node is down, so what it reads is not known.".into(),
    };
    format!("Format level {} is on. {more}", formats.enabled.0)
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Show {}

impl Operation for Show {
    const PATH: &'static str = "formats/show";
    const READ_ONLY: bool = true;
    type Reply = Formats;

    async fn run(self, host: &Host) -> Result<Formats, ApiError> {
        Ok(host.formats().await?)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Enable {}

impl Operation for Enable {
    const PATH: &'static str = "formats/enable";
    type Reply = Formats;

    async fn run(self, host: &Host) -> Result<Formats, ApiError> {
        Ok(host.enable_formats().await?)
    }
}
