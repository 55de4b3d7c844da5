//! `cluster-key`: the key without which no encrypted object and no access secret can be read.

use crate::admin::{ApiError, Host, Operation, Routes, Session};
use anyhow::Context;
use ballast_catalog::CatalogError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{
    fs::File,
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};
use zeroize::Zeroize;

/// Export or rotate the key that protects all other keys
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin cluster-key export /safe/cluster.key
  ballast admin cluster-key rotate")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Show the id of the key in force
    Show,
    /// Write the key to a new file, for safe keeping away from the cluster
    Export { file: PathBuf },
    /// Replace the key on every node. No object is rewritten
    Rotate,
}

impl Command {
    pub fn run(self, session: &Session) -> anyhow::Result<()> {
        match self.verb {
            Verb::Show => session.run(&Show {}, |key| format!("Cluster key {} is in force.", key.id)),
            Verb::Export { file } => {
                let exported = session.call(&Export {})?;
                write_new(&file, &exported.text).with_context(|| format!("cannot make {}", file.display()))?;
                let named = KeyId { id: exported.id.clone() };
                session.show(&named, |key| format!("Wrote cluster key {} to {}.", key.id, file.display()))
            }
            Verb::Rotate => {
                session.confirm("This replaces the cluster key, and the copies exported so far stop working.")?;
                session.run(&Rotate {}, |key| format!("Cluster key {} is in force. Export it now.", key.id))
            }
        }
    }
}

/// Never over an older export, which a backup of the metadata may still need.
fn write_new(path: &Path, text: &str) -> std::io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Show>().add::<Export>().add::<Rotate>();
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct KeyId {
    id: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Show {}

impl Operation for Show {
    const PATH: &'static str = "cluster-key/show";
    const READ_ONLY: bool = true;
    type Reply = KeyId;

    async fn run(self, host: &Host) -> Result<KeyId, ApiError> {
        let snapshot = host.catalog.current().await?;
        Ok(KeyId { id: snapshot.keyring().map_err(CatalogError::from)?.cluster_key().id.to_string() })
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Export {}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Exported {
    id: String,
    text: String,
}

impl Drop for Exported {
    fn drop(&mut self) {
        self.text.zeroize();
    }
}

impl Operation for Export {
    const PATH: &'static str = "cluster-key/export";
    type Reply = Exported;

    async fn run(self, host: &Host) -> Result<Exported, ApiError> {
        let snapshot = host.catalog.current().await?;
        let key = snapshot.keyring().map_err(CatalogError::from)?.cluster_key();
        tracing::info!(id = %key.id, "the cluster key was exported");
        Ok(Exported { id: key.id.to_string(), text: key.export().as_str().into() })
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rotate {}

impl Operation for Rotate {
    const PATH: &'static str = "cluster-key/rotate";
    type Reply = KeyId;

    async fn run(self, host: &Host) -> Result<KeyId, ApiError> {
        let id = host.catalog.rotate_cluster_key().await?;
        tracing::info!(%id, "the cluster key was rotated");
        Ok(KeyId { id: id.to_string() })
    }
}
