//! `ballast admin backup`. The node gives pages in the clear and the command seals them, so the passphrase never
//! reaches a node.

use crate::{
    admin::{
        ApiError, Host, Operation, Routes, Session,
        output::{Progress, size},
    },
    backup::{BackupFile, Verified, verify},
};
use anyhow::{Context, Result, bail};
use ballast_catalog::Change;
use ballast_cluster::backup::{ArchiveWriter, BackupError, Passphrase};
use base64::{Engine, engine::general_purpose::STANDARD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

/// Progress is shown in steps of this size.
const STEP_BYTES: u64 = 64 << 20;

/// Back up the metadata and the cluster key, or accept a restore
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin backup create /safe/monday.backup --passphrase-file /safe/passphrase
  ballast admin backup accept

A backup holds no object data. `ballast backup restore` makes a node from it and the disks.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Write a backup to a new file while clients carry on, and read it back
    Create(BackupFile),
    /// Settle on a restore: erase what it could not recover, and let deletes, lifecycle rules and ILM free space again
    Accept,
}

impl Command {
    pub fn run(self, session: &Session) -> Result<()> {
        match self.verb {
            Verb::Create(backup) => session.show(&create(session, &backup)?, |made| {
                format!("Backed up cluster {} as of {} to {}.", made.cluster, made.backup_time, backup.file.display())
            }),
            Verb::Accept => {
                session.confirm("This erases the data of every write that the restore did not recover.")?;
                session.run(&Accept {}, |()| "The restore is accepted. Take a new backup now.")
            }
        }
    }
}

/// The file has its name only once it is whole and durable, and never replaces another.
fn create(session: &Session, backup: &BackupFile) -> Result<Verified> {
    let (path, passphrase) = (&backup.file, backup.passphrase()?);
    let check_name = || match path.symlink_metadata() {
        Ok(_) => bail!("{} exists: give each backup a name of its own", path.display()),
        Err(_) => Ok(()),
    };
    check_name()?;
    let cannot_write = || format!("cannot write {}", path.display());
    let draft = path.with_added_extension(format!("{:08x}.partial", ballast_io::random() as u32));
    let file = File::options().write(true).create_new(true).mode(0o600).open(&draft).with_context(cannot_write)?;
    let made = download(session, file, path, &passphrase).and_then(|()| verify(&draft, &passphrase)).and_then(|made| {
        check_name()?;
        let directory = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        fs::rename(&draft, path).and_then(|()| File::open(directory)?.sync_all()).with_context(cannot_write)?;
        Ok(made)
    });
    made.inspect_err(|_| _ = fs::remove_file(&draft))
}

fn download(session: &Session, file: File, name: &Path, passphrase: &Passphrase) -> Result<()> {
    let cannot_write = || format!("cannot write {}", name.display());
    let mut archive = ArchiveWriter::new(file, passphrase).with_context(cannot_write)?;
    let (mut cursor, mut bytes, mut progress) = (None, 0, Progress::default());
    loop {
        let Page { data, next } = session.call(&Read { cursor })?;
        let page = STANDARD.decode(data).context("cannot read the node's reply")?;
        bytes += page.len() as u64;
        archive.append(page).with_context(cannot_write)?;
        if bytes >= STEP_BYTES {
            progress.show(&format!("{} so far", size(bytes - bytes % STEP_BYTES)));
        }
        cursor = next;
        if cursor.is_none() {
            return archive.finish().and_then(|file| file.sync_all()).with_context(cannot_write);
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Read>().add::<Accept>();
}

/// Read the next page of a backup. Pages are not encrypted, and one holds the cluster key
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Read {
    /// The `next` of the page before, within a minute of it. Without one, a new backup begins.
    cursor: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "BackupPage")]
struct Page {
    /// In base64.
    data: String,
    /// Null on the last page.
    next: Option<String>,
}

impl Operation for Read {
    const PATH: &'static str = "backup/read";
    type Reply = Page;

    async fn run(self, host: &Host) -> Result<Page, ApiError> {
        let cursor = self.cursor.map(|text| STANDARD.decode(text)).transpose();
        let cursor = cursor.map_err(|_| ApiError::Invalid("the cursor is not one that a page gave".into()))?;
        match host.read_backup(cursor.as_deref()).await {
            Ok(page) => Ok(Page { data: STANDARD.encode(page.bytes), next: page.next.map(|it| STANDARD.encode(it)) }),
            Err(error @ BackupError::Cursor(_)) => Err(ApiError::Invalid(error.to_string())),
            Err(error) => Err(ApiError::Unavailable(error.to_string())),
        }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Accept {}

impl Operation for Accept {
    const PATH: &'static str = "backup/accept";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        if host.catalog.current().await?.restore_hold().is_none() {
            return Err(ApiError::Refused("no restore is waiting to be accepted".into()));
        }
        Ok(host.catalog.change(Change::AcceptRestore).await.map(drop)?)
    }
}
