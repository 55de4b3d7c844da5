//! The operations that act on one machine. The leader of a rollout calls them on nodes of other releases, so their
//! fields may only be added to.

use super::{NOT_AN_APPLIANCE, Rollout, Upgrades, machine::Report};
use crate::admin::{ApiError, Host, Operation, PATH_PREFIX, relay};
use ballast_cluster::Core;
use ballast_io::{spawn, timeout};
use ballast_types::NodeId;
use base64::{Engine, prelude::BASE64_STANDARD};
use futures::future::join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{rc::Rc, time::Duration};

const LOOK_TIMEOUT: Duration = Duration::from_secs(20);

impl Host {
    pub fn upgrades(&self) -> Result<&Rc<Upgrades>, ApiError> {
        self.upgrades.as_ref().ok_or_else(|| ApiError::Refused(NOT_AN_APPLIANCE.into()))
    }
}

pub async fn ask<O: Operation>(core: &Core, node: NodeId, operation: &O) -> Result<O::Reply, ApiError> {
    let garbled = |error| ApiError::Unavailable(format!("node {node} does not speak this {}: {error}", O::PATH));
    let request = serde_json::to_vec(operation).map_err(garbled)?;
    let reply = relay::send(core, node, &format!("{PATH_PREFIX}{}", O::PATH), request).await?;
    serde_json::from_slice(&reply).map_err(garbled)
}

pub async fn look(core: &Core, node: NodeId) -> Result<Local, ApiError> {
    let silent = || ApiError::Unavailable(format!("node {node} does not answer"));
    if !core.peers.view().is_up(node) {
        return Err(silent());
    }
    timeout(LOOK_TIMEOUT, ask(core, node, &Look {})).await.map_err(|_| silent())?
}

/// What each member says of its machine, in the order of their ids.
pub async fn survey(core: &Core) -> Vec<(NodeId, Result<Local, ApiError>)> {
    let view = core.peers.view();
    join_all(view.nodes.keys().map(async |node| (*node, look(core, *node).await))).await
}

/// Show this node's own part in upgrades
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Look {}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Local {
    pub machine: Report,
    pub is_staging: bool,
    /// Why the last bundle could not be staged.
    pub staging_failure: Option<String>,
    /// The last one that this node led.
    pub rollout: Option<Rollout>,
}

impl Operation for Look {
    const PATH: &'static str = "upgrade/machine";
    const READ_ONLY: bool = true;
    type Reply = Local;

    async fn run(self, host: &Host) -> Result<Local, ApiError> {
        let upgrades = host.upgrades()?;
        // Read first: once staging has ended, the machine's report shows its outcome.
        let (is_staging, staging_failure) = (upgrades.is_staging.get(), upgrades.staging_failure.borrow().clone());
        let machine = upgrades.machine.report().await?;
        Ok(Local { machine, is_staging, staging_failure, rollout: upgrades.rollout.borrow().clone() })
    }
}

/// Send this node the next chunk of a bundle. Offset 0 begins a new one
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Upload {
    offset: u64,
    /// At most 512 KiB, in base64.
    data: String,
}

impl Upload {
    pub fn new(offset: u64, chunk: &[u8]) -> Self {
        Self { offset, data: BASE64_STANDARD.encode(chunk) }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Uploaded {
    received_bytes: u64,
}

impl Operation for Upload {
    const PATH: &'static str = "upgrade/upload";
    type Reply = Uploaded;

    async fn run(self, host: &Host) -> Result<Uploaded, ApiError> {
        let upgrades = host.upgrades()?;
        upgrades.refuse_if_staging()?;
        if upgrades.is_leading() {
            return Err(ApiError::Refused("this node is leading an upgrade, and needs the bundle that it has".into()));
        }
        let chunk = BASE64_STANDARD.decode(self.data);
        let chunk = chunk.map_err(|error| ApiError::Invalid(format!("`data` is not base64: {error}")))?;
        Ok(Uploaded { received_bytes: upgrades.machine.write(self.offset, chunk).await? })
    }
}

/// Begin to write the uploaded bundle into this node's idle slot
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct StageBundle {}

impl Operation for StageBundle {
    const PATH: &'static str = "upgrade/stage";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        let upgrades = host.upgrades()?.clone();
        upgrades.refuse_if_staging()?;
        upgrades.is_staging.set(true);
        upgrades.staging_failure.take();
        let stage = async move {
            let failure = upgrades.machine.stage().await.err();
            upgrades.staging_failure.replace(failure.map(|error| error.to_string()));
            upgrades.is_staging.set(false);
        };
        spawn(stage).detach();
        Ok(())
    }
}

/// Reboot this node's machine into the release that is staged
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Reboot {}

impl Operation for Reboot {
    const PATH: &'static str = "upgrade/reboot";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        host.upgrades()?.machine.reboot().await
    }
}

/// Stop the upgrade that this node leads. A machine that is rebooting still confirms or falls back
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Halt {}

impl Operation for Halt {
    const PATH: &'static str = "upgrade/stop";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        host.upgrades()?.halt().await
    }
}
