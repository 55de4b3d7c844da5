//! Taking a cluster through an upgrade: one node at a time, the leader last, and no further after any trouble.
//!
//! Nothing here is needed for safety once it is cut short. Begun again, it skips the nodes that are done.

use super::{
    Reboot, StageBundle, Upgrades, Upload,
    machine::Report,
    steps::{ask, look, survey},
};
use crate::admin::ApiError;
use anyhow::{Context, Result, anyhow, bail, ensure};
use ballast_cluster::Health;
use ballast_io::{now, sleep, spawn, wall_clock};
use ballast_types::{NodeId, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{rc::Rc, time::Duration};

const POLL: Duration = Duration::from_secs(2);
/// A moment of bad health, such as a late heartbeat, does not stop a rollout.
const PASSING_TROUBLE: Duration = Duration::from_secs(60);
/// For a slow boot, a trial, a fall back and a second boot; and for the repairs that follow.
const LONG_WAIT: Duration = Duration::from_secs(3 * 3600);

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Rollout {
    pub release: String,
    pub led_by: NodeId,
    pub started: Timestamp,
    pub state: Stage,
    /// What it is doing, or why it stopped.
    pub message: String,
    /// Set when the leader's own turn comes: the boot that it then ends.
    leaves_boot: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Running,
    Done,
    Stopped,
}

impl Upgrades {
    /// Begins with the bundle that was uploaded, unless that or the cluster is unfit.
    pub async fn begin(self: &Rc<Self>) -> Result<(), ApiError> {
        let refused = |error: anyhow::Error| ApiError::Refused(format!("nothing was changed: {error:#}"));
        let release = self.machine.check().await.map_err(|error| refused(error.into()))?;
        self.is_healthy().await.map_err(refused)?;
        self.others().await.map_err(refused)?;
        if self.is_leading() {
            return Err(refused(anyhow!("this node is leading an upgrade already")));
        }
        let (led_by, started, message) = (self.core.peers.local(), wall_clock(), "Beginning.".into());
        let rollout =
            Rollout { release: release.clone(), led_by, started, state: Stage::Running, message, leaves_boot: None };
        self.rollout.replace(Some(rollout));
        self.lead(async move |this| this.upgrade_all(&release).await);
        Ok(())
    }

    pub(super) fn resume(self: &Rc<Self>) {
        let Some(rollout) = self.rollout.borrow().clone().filter(|_| self.is_leading()) else { return };
        self.lead(async move |this| {
            let node = rollout.led_by;
            let boot_id = this.wait(PASSING_TROUBLE, async || Ok(this.machine.report().await?.boot_id)).await?;
            let has_rebooted = rollout.leaves_boot.as_ref().is_some_and(|left| *left != boot_id);
            ensure!(has_rebooted, "node {node}, which led it, has restarted");
            this.see_back(node, &rollout.release, None).await.with_context(|| format!("at node {node}"))
        });
    }

    pub(super) async fn halt(&self) -> Result<(), ApiError> {
        if !self.is_leading() {
            return Err(ApiError::Refused("this node is not leading an upgrade".into()));
        }
        self.leading.take();
        self.end(Err(anyhow!("an operator asked for it"))).await
    }

    fn lead(self: &Rc<Self>, work: impl AsyncFnOnce(&Self) -> Result<()> + 'static) {
        let this = self.clone();
        self.leading.replace(Some(spawn(async move {
            if let Err(error) = this.end(work(&this).await).await {
                tracing::warn!("{error}");
            }
        })));
    }

    async fn end(&self, outcome: Result<()>) -> Result<(), ApiError> {
        self.record(|rollout| {
            (rollout.state, rollout.message) = match outcome {
                Ok(()) => (Stage::Done, format!("Every node runs {}.", rollout.release)),
                Err(error) => (Stage::Stopped, format!("Stopped: {error:#}")),
            }
        })
        .await
    }

    async fn tell(&self, message: String) -> Result<()> {
        Ok(self.record(|rollout| rollout.message = message).await?)
    }

    /// The other members, if all are appliances and none leads an upgrade.
    async fn others(&self) -> Result<Vec<NodeId>> {
        let mut others = Vec::new();
        for (node, local) in survey(&self.core).await.into_iter().filter(|(node, _)| *node != self.core.peers.local()) {
            let rollout = local.with_context(|| format!("node {node}"))?.rollout;
            ensure!(rollout.is_none_or(|it| it.state != Stage::Running), "node {node} is leading an upgrade");
            others.push(node);
        }
        Ok(others)
    }

    async fn upgrade_all(&self, release: &str) -> Result<()> {
        // Asked again now that this node shows as a leader: of two that begin at once, one at least sees the other.
        for node in self.others().await?.into_iter().chain([self.core.peers.local()]) {
            self.upgrade(node, release).await.with_context(|| format!("at node {node}"))?;
        }
        // Only a leader that had the release already comes here.
        Ok(self.machine.discard().await?)
    }

    async fn upgrade(&self, node: NodeId, release: &str) -> Result<()> {
        let before = self.wait(PASSING_TROUBLE, async || Ok(look(&self.core, node).await?.machine)).await?;
        if before.release == release {
            return self.see_back(node, release, None).await;
        }
        self.wait(PASSING_TROUBLE, async || self.is_healthy().await).await?;
        if node != self.core.peers.local() {
            self.tell(format!("Sending the bundle to node {node}.")).await?;
            self.send_bundle(node).await?;
        }
        self.stage(node, release).await?;
        let still_healthy = self.wait(PASSING_TROUBLE, async || self.is_healthy().await).await;
        still_healthy.context("the release is staged, and the machine was not rebooted")?;

        let leaves_boot = (node == self.core.peers.local()).then(|| before.boot_id.clone());
        let message = format!("Rebooting node {node}, and waiting for it to confirm the release.");
        self.record(|rollout| (rollout.message, rollout.leaves_boot) = (message, leaves_boot)).await?;
        // The node may go down before it answers. The wait finds out whether it rebooted.
        if let Err(refusal @ ApiError::Refused(_)) = ask(&self.core, node, &Reboot {}).await {
            bail!(refusal);
        }
        self.see_back(node, release, Some(&before)).await
    }

    async fn send_bundle(&self, node: NodeId) -> Result<()> {
        let mut offset = 0;
        while let chunk @ [_, ..] = &self.machine.read(offset).await?[..] {
            let upload = Upload::new(offset, chunk);
            self.wait(PASSING_TROUBLE, async || Ok(ask(&self.core, node, &upload).await?)).await?;
            offset += chunk.len() as u64;
        }
        Ok(())
    }

    async fn stage(&self, node: NodeId, release: &str) -> Result<()> {
        self.tell(format!("Writing the release into the idle slot of node {node}.")).await?;
        ask(&self.core, node, &StageBundle {}).await?;
        let staged = async || {
            let local = look(&self.core, node).await?;
            ensure!(!local.is_staging, "it is still staging");
            Ok(local)
        };
        let local = self.wait(LONG_WAIT, staged).await?;
        if let Some(failure) = local.staging_failure {
            bail!(failure);
        }
        ensure!(local.machine.staged.as_deref() == Some(release), "it has not staged {release}");
        Ok(())
    }

    /// Waits until the node has left the boot `before` and settled on a release, and then for health.
    async fn see_back(&self, node: NodeId, release: &str, before: Option<&Report>) -> Result<()> {
        let settled = async || {
            let report = look(&self.core, node).await?.machine;
            ensure!(before.is_none_or(|before| before.boot_id != report.boot_id), "it has not rebooted");
            ensure!(report.confirmed, "its boot is not confirmed");
            Ok(report)
        };
        let after = self.wait(LONG_WAIT, settled).await?;
        let cause = after.failure.as_deref().unwrap_or("the new release did not start");
        ensure!(after.release == release, "it fell back to {}: {cause}", after.release);
        self.tell(format!("Node {node} runs the release. Waiting for the cluster to be healthy.")).await?;
        self.wait(LONG_WAIT, async || self.is_healthy().await).await
    }

    async fn is_healthy(&self) -> Result<()> {
        let status = self.core.status().await;
        ensure!(status.health == Health::Ok, "the cluster is not healthy: {}", status.problems.join("; "));
        Ok(())
    }

    async fn wait<T>(&self, limit: Duration, attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
        let started = now();
        loop {
            match attempt().await {
                Err(_) if started.elapsed() < limit => sleep(POLL).await,
                outcome => return outcome.with_context(|| format!("after {} seconds", limit.as_secs())),
            }
        }
    }
}
