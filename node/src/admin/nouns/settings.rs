//! `ballast admin settings`.

use crate::admin::{ApiError, Host, Operation, Routes, Session, output::Table};
use ballast_catalog::{Change, Setting, Settings};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use std::{fmt::Display, str::FromStr};

/// Show and change what holds for the whole cluster
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin settings show
  ballast admin settings set protection ec:4+2
  ballast admin settings set consistency strong-global
  ballast admin settings set voters 5")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// List the settings
    Show,
    /// Change one setting
    Set(Set),
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Show => session.run(&Show {}, table),
            Verb::Set(set) => {
                if matches!(set.parse()?, Setting::Protection(_)) {
                    session.confirm(&format!("Every stored object will be rewritten as {}.", set.value))?;
                }
                session.run(&set, table)
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Show>().add::<Set>();
}

fn table(settings: &Map<String, Value>) -> Table<2> {
    let row =
        |(name, value): (&String, &Value)| [name.clone(), value.as_str().map_or_else(|| value.to_string(), Into::into)];
    Table::new(["SETTING", "VALUE"], settings.iter().map(row))
}

fn by_name(settings: &Settings) -> Map<String, Value> {
    let pairs = [
        ("protection", json!(settings.protection.to_string())),
        ("ingest", json!(settings.ingest.as_str())),
        ("consistency", json!(settings.consistency.as_str())),
        ("voters", json!(settings.voters)),
        ("region", json!(settings.region)),
        ("encrypt_by_default", json!(settings.encrypt_by_default)),
        ("compress", json!(settings.compress)),
        ("object_lock_allowed", json!(settings.object_lock_allowed)),
        ("repair_mib_per_second", json!(settings.repair_mib_per_second)),
        ("scrub_mib_per_second", json!(settings.scrub_mib_per_second)),
        ("rebuild_after_seconds", json!(settings.rebuild_after_seconds)),
    ];
    pairs.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Show {}

impl Operation for Show {
    const PATH: &'static str = "settings/show";
    const READ_ONLY: bool = true;
    type Reply = Map<String, Value>;

    async fn run(self, host: &Host) -> Result<Self::Reply, ApiError> {
        Ok(by_name(host.catalog.current().await?.settings()))
    }
}

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Set {
    /// As `settings show` lists it
    name: String,
    value: String,
}

impl Set {
    fn parse(&self) -> Result<Setting, ApiError> {
        Ok(match self.name.replace('-', "_").as_str() {
            "protection" => Setting::Protection(self.value()?),
            "ingest" => Setting::Ingest(self.value()?),
            "consistency" => Setting::Consistency(self.value()?),
            "voters" => Setting::Voters(self.value()?),
            "region" => Setting::Region(self.value()?),
            "encrypt_by_default" => Setting::EncryptByDefault(self.value()?),
            "compress" => Setting::Compress(self.value()?),
            "object_lock_allowed" => Setting::ObjectLockAllowed(self.value()?),
            "repair_mib_per_second" => Setting::RepairMibPerSecond(self.value()?),
            "scrub_mib_per_second" => Setting::ScrubMibPerSecond(self.value()?),
            "rebuild_after_seconds" => Setting::RebuildAfterSeconds(self.value()?),
            name => {
                let known = by_name(&Settings::default()).keys().cloned().collect::<Vec<_>>().join(", ");
                return Err(ApiError::NotFound(format!("there is no setting {name:?}: choose among {known}")));
            }
        })
    }

    fn value<T: FromStr<Err: Display>>(&self) -> Result<T, ApiError> {
        self.value.parse().map_err(|error| ApiError::Invalid(format!("{}: {error}", self.name)))
    }
}

impl Operation for Set {
    const PATH: &'static str = "settings/set";
    type Reply = Map<String, Value>;

    async fn run(self, host: &Host) -> Result<Self::Reply, ApiError> {
        host.catalog.change(Change::Setting(self.parse()?)).await?;
        Show {}.run(host).await
    }
}
