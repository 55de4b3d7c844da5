//! `ballast admin upgrade`.

use crate::{
    admin::{
        ApiError, Host, Operation, Routes, Session,
        output::{Progress, Table},
    },
    upgrade::{CHUNK_BYTES, Halt, Local, Look, NOT_AN_APPLIANCE, Reboot, Rollout, Stage, StageBundle, Upload, survey},
};
use anyhow::{Context, Result, bail, ensure};
use ballast_types::NodeId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// The node that is called reboots too, and twice if it falls back.
const LONGEST_SILENCE: Duration = Duration::from_secs(3600);

/// Upgrade a cluster of appliances from a signed bundle
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin upgrade start ballast.img.bundle --wait
  ballast admin upgrade status

To go back, start with the older bundle. `stop`, `stage` and `reboot` act on the node that is called.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Show each node's release, and the latest upgrade
    Status,
    /// Upgrade and reboot every node, one at a time, and stop at the first trouble
    Start {
        bundle: PathBuf,
        /// Show progress until it is done or has stopped
        #[arg(long)]
        wait: bool,
    },
    /// Stop the upgrade that this node leads
    Stop,
    /// Write a bundle into one node's idle slot, whatever the cluster's health
    Stage { bundle: PathBuf },
    /// Reboot one node into the release that is staged, whatever the cluster's health
    Reboot,
}

impl Command {
    pub fn run(self, session: &Session) -> Result<()> {
        match self.verb {
            Verb::Status => session.run(&GetStatus {}, describe),
            Verb::Start { bundle, wait } => {
                session.confirm("Every node will reboot into this bundle, one at a time.")?;
                upload(session, &bundle)?;
                let begun = session.call(&Start {})?;
                session.show(&if wait { follow(session)? } else { begun }, describe)
            }
            Verb::Stop => session.run(&Halt {}, |()| "The upgrade is stopped."),
            Verb::Stage { bundle } => {
                upload(session, &bundle)?;
                let release = stage(session)?;
                session.show(&release, |release| format!("{release} will be tried at the next boot."))
            }
            Verb::Reboot => {
                session.confirm("The node will be down until its machine has rebooted.")?;
                session.run(&Reboot {}, |()| "The machine is rebooting.")
            }
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<GetStatus>().add::<Start>();
    routes.add::<Look>().add::<Upload>().add::<StageBundle>().add::<Reboot>().add::<Halt>();
}

fn upload(session: &Session, path: &Path) -> Result<()> {
    let unreadable = || format!("cannot read {}", path.display());
    let file = File::open(path).with_context(unreadable)?;
    let (total_bytes, mut offset, mut progress) = (file.metadata()?.len(), 0, Progress::default());
    loop {
        let mut chunk = Vec::new();
        (&file).take(CHUNK_BYTES).read_to_end(&mut chunk).with_context(unreadable)?;
        // An empty file is sent too, or an earlier upload would stand in for it.
        session.call(&Upload::new(offset, &chunk))?;
        offset += chunk.len() as u64;
        progress.bar(offset, total_bytes, "uploading");
        if (chunk.len() as u64) < CHUNK_BYTES {
            return Ok(());
        }
    }
}

fn stage(session: &Session) -> Result<String> {
    session.call(&StageBundle {})?;
    loop {
        match session.call(&Look {})? {
            Local { is_staging: true, .. } => thread::sleep(POLL_INTERVAL),
            Local { staging_failure: Some(failure), .. } => bail!(failure),
            Local { machine, .. } => return machine.staged.context("the node restarted before the bundle was staged"),
        }
    }
}

fn follow(session: &Session) -> Result<Status> {
    let (mut progress, mut heard) = (Progress::default(), Instant::now());
    loop {
        match session.call(&Look {}).map(|local| local.rollout) {
            Ok(Some(Rollout { state: Stage::Running, message, .. })) => {
                heard = Instant::now();
                progress.show(&message);
            }
            Ok(Some(Rollout { state: Stage::Done, .. })) => return session.call(&GetStatus {}),
            Ok(Some(Rollout { state: Stage::Stopped, message, .. })) => bail!(message),
            Ok(None) => bail!("the node knows of no upgrade: is more than one node behind this address?"),
            Err(error) => ensure!(heard.elapsed() < LONGEST_SILENCE, error),
        }
        thread::sleep(POLL_INTERVAL);
    }
}

fn describe(status: &Status) -> String {
    if !status.appliance {
        return format!("Nothing to show: {NOT_AN_APPLIANCE}.");
    }
    let row = |node: &NodeRelease| {
        let on_trial = (node.release.is_some() && !node.confirmed).then(|| "on trial".into());
        let staged = node.staged.as_ref().map(|release| format!("{release} is staged"));
        let note = on_trial.or(staged).or(node.problem.clone());
        [Some(node.id.to_string()), node.release.clone(), node.slot.clone(), note].map(Option::unwrap_or_default)
    };
    let latest = status.rollout.as_ref().map(|Rollout { release, led_by, state, message, .. }| {
        let next = " When you no longer need a way back: ballast admin formats enable";
        format!(
            "Upgrade to {release}, led by node {led_by}: {message}{}",
            if *state == Stage::Done { next } else { "" }
        )
    });
    let table = Table::new(["NODE", "RELEASE", "SLOT", "NOTE"], status.nodes.iter().map(row));
    format!("{table}\n{}", latest.unwrap_or_default())
}

/// Show each node's release, and the latest upgrade
#[derive(Serialize, Deserialize, JsonSchema)]
struct GetStatus {}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "UpgradeStatus")]
struct Status {
    /// Whether the node that answered is one. If not, the rest is empty.
    appliance: bool,
    nodes: Vec<NodeRelease>,
    /// The one that is running, or else the latest.
    rollout: Option<Rollout>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct NodeRelease {
    id: NodeId,
    release: Option<String>,
    slot: Option<String>,
    confirmed: bool,
    staged: Option<String>,
    /// Why the node did not answer, or why its last upgrade failed.
    problem: Option<String>,
}

impl NodeRelease {
    fn new((id, answer): (NodeId, Result<Local, ApiError>)) -> Self {
        match answer {
            Ok(Local { machine, staging_failure, .. }) => Self {
                id,
                release: Some(machine.release),
                slot: Some(machine.slot),
                confirmed: machine.confirmed,
                staged: machine.staged,
                problem: staging_failure.or(machine.failure),
            },
            Err(error) => {
                Self { id, release: None, slot: None, confirmed: false, staged: None, problem: Some(error.to_string()) }
            }
        }
    }
}

impl Operation for GetStatus {
    const PATH: &'static str = "upgrade/status";
    const READ_ONLY: bool = true;
    type Reply = Status;

    async fn run(self, host: &Host) -> Result<Status, ApiError> {
        let appliance = host.upgrades.is_some();
        let answers = if appliance { survey(host).await } else { Vec::new() };
        let rollouts = answers.iter().filter_map(|(_, answer)| answer.as_ref().ok()?.rollout.clone());
        let rollout = rollouts.max_by_key(|rollout| (rollout.state == Stage::Running, rollout.started));
        Ok(Status { appliance, nodes: answers.into_iter().map(NodeRelease::new).collect(), rollout })
    }
}

/// Upgrade every node from the bundle that was uploaded to this one
#[derive(Serialize, Deserialize, JsonSchema)]
struct Start {}

impl Operation for Start {
    const PATH: &'static str = "upgrade/start";
    type Reply = Status;

    async fn run(self, host: &Host) -> Result<Status, ApiError> {
        host.upgrades()?.begin().await?;
        GetStatus {}.run(host).await
    }
}
