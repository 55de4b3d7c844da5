//! The appliance under this node, and the bundle that waits in the data directory to be installed on it.
//!
//! The node has no privileges. It asks a program that runs as root, over a socket: a word on a line, then the bundle
//! if the word needs one, and a line of JSON comes back. That program checks the bundle's signature itself.

use crate::{admin::ApiError, data_dir::DataDir};
use anyhow::{Context, Result, anyhow, ensure};
use ballast_io::Worker;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Write},
    net::Shutdown,
    os::unix::{fs::FileExt, net::UnixStream},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

const BUNDLE: &str = "upgrade-bundle";
/// More than a slot and a kernel hold.
const MAX_BUNDLE_BYTES: u64 = 1 << 30;
const MAX_ANSWER_BYTES: u64 = 64 << 10;
/// Only ends a wait for a program that hangs: staging on a slow boot disk takes minutes.
const PATIENCE: Duration = Duration::from_secs(1800);
/// What the operator's file is cut into. In base64, it fits the body of an admin request.
pub const CHUNK_BYTES: u64 = 512 << 10;

/// Other releases read it during an upgrade, so fields may only be added.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Report {
    pub release: String,
    pub slot: String,
    pub boot_id: String,
    /// False during a new release's one try.
    pub confirmed: bool,
    /// The release that the next boot will try.
    pub staged: Option<String>,
    /// Why the last upgrade was given up.
    pub failure: Option<String>,
}

pub struct Machine {
    socket: Arc<Path>,
    bundle: Arc<Path>,
    /// Has the bundle to itself, so an upload never overlaps a reading.
    bundle_worker: Worker,
    question_worker: Worker,
}

impl Machine {
    pub fn new(socket: PathBuf, data_dir: &DataDir) -> io::Result<Self> {
        Ok(Self {
            socket: socket.into(),
            bundle: data_dir.path().join(BUNDLE).into(),
            bundle_worker: Worker::new("bundle", 1)?,
            question_worker: Worker::new("machine", 1)?,
        })
    }

    pub async fn report(&self) -> Result<Report, ApiError> {
        self.ask("report").await
    }

    /// Refused unless a release is staged.
    pub async fn reboot(&self) -> Result<(), ApiError> {
        self.ask("reboot").await
    }

    /// The bundle's release, if the machine would take it.
    pub async fn check(&self) -> Result<String, ApiError> {
        self.with_bundle(|socket, bundle| exchange(socket, "check", open(bundle)?)).await
    }

    pub async fn stage(&self) -> Result<(), ApiError> {
        self.with_bundle(|socket, bundle| exchange::<String>(socket, "stage", open(bundle)?)).await?;
        self.discard().await
    }

    pub async fn discard(&self) -> Result<(), ApiError> {
        self.with_bundle(|_, bundle| fs::remove_file(bundle).context("cannot remove the bundle")).await
    }

    /// Offset 0 begins a new bundle. A chunk may be sent again. Returns the bundle's length so far.
    pub async fn write(&self, offset: u64, chunk: Vec<u8>) -> Result<u64, ApiError> {
        self.with_bundle(move |_, bundle| {
            let file = File::options().write(true).create(true).truncate(offset == 0).open(bundle);
            let file = file.context("cannot keep the bundle")?;
            let (held_bytes, end) = (file.metadata()?.len(), offset.saturating_add(chunk.len() as u64));
            ensure!(offset <= held_bytes, "the bundle has {held_bytes} bytes so far, so a chunk cannot go at {offset}");
            ensure!(end <= MAX_BUNDLE_BYTES, "this is larger than 1 GiB, so it is not a bundle");
            file.write_all_at(&chunk, offset).context("cannot keep the bundle")?;
            Ok(end.max(held_bytes))
        })
        .await
    }

    /// Empty at the bundle's end.
    pub async fn read(&self, offset: u64) -> Result<Vec<u8>, ApiError> {
        self.with_bundle(move |_, bundle| {
            let file = open(bundle)?;
            let mut chunk = vec![0; file.metadata()?.len().saturating_sub(offset).min(CHUNK_BYTES) as usize];
            file.read_exact_at(&mut chunk, offset).context("cannot read the bundle")?;
            Ok(chunk)
        })
        .await
    }

    async fn ask<T: DeserializeOwned + Send + 'static>(&self, word: &'static str) -> Result<T, ApiError> {
        let socket = self.socket.clone();
        self.question_worker.run(move || exchange(&socket, word, io::empty())).await.map_err(refused)
    }

    async fn with_bundle<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Path, &Path) -> Result<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        let (socket, bundle) = (self.socket.clone(), self.bundle.clone());
        self.bundle_worker.run(move || job(&socket, &bundle)).await.map_err(refused)
    }
}

fn refused(error: anyhow::Error) -> ApiError {
    ApiError::Refused(format!("{error:#}"))
}

fn open(bundle: &Path) -> Result<File> {
    File::open(bundle).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => anyhow!("no bundle has been uploaded to this node"),
        _ => anyhow!("cannot read the bundle: {error}"),
    })
}

fn exchange<T: DeserializeOwned>(socket: &Path, word: &str, mut bundle: impl Read) -> Result<T> {
    let mut link = UnixStream::connect(socket).context("cannot reach the appliance's upgrade service")?;
    link.set_read_timeout(Some(PATIENCE))?;
    link.set_write_timeout(Some(PATIENCE))?;
    // A refusal ends the connection early, and its answer says more than the error here would.
    _ = writeln!(link, "{word}").and_then(|()| io::copy(&mut bundle, &mut link));
    _ = link.shutdown(Shutdown::Write);
    let mut line = String::new();
    let read = BufReader::new(link.take(MAX_ANSWER_BYTES)).read_line(&mut line);
    let answer = read.ok().and_then(|_| serde_json::from_str::<Result<T, String>>(&line).ok());
    answer.context("the appliance's upgrade service gave no answer")?.map_err(anyhow::Error::msg)
}
