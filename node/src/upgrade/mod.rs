//! Upgrades of a cluster of appliances. Each node can stage a bundle on its own machine; one leads a [`Rollout`]
//! through all of them. The machine itself confirms a new release or falls back.

mod machine;
mod rollout;
mod steps;

pub use machine::CHUNK_BYTES;
pub use rollout::{Rollout, Stage};
pub use steps::{Halt, Local, Look, Reboot, StageBundle, Upload, survey};

use crate::{
    admin::ApiError,
    data_dir::{DataDir, Readers},
};
use ballast_cluster::Core;
use ballast_io::{Task, Worker};
use machine::Machine;
use std::{
    cell::{Cell, RefCell},
    path::PathBuf,
    rc::Rc,
    sync::Arc,
};

/// The last rollout that this node led.
const RECORD: &str = "upgrade.json";
pub const NOT_AN_APPLIANCE: &str =
    "this node is not an appliance: upgrade it by replacing its binary and restarting it, one node at a time";

/// It lives on the first core, and only on an appliance.
pub struct Upgrades {
    core: Rc<Core>,
    machine: Machine,
    data_dir: Arc<DataDir>,
    record_worker: Worker,
    rollout: RefCell<Option<Rollout>>,
    leading: RefCell<Option<Task<()>>>,
    is_staging: Cell<bool>,
    staging_failure: RefCell<Option<String>>,
}

impl Upgrades {
    /// Also takes up a rollout that this node led until it rebooted.
    pub async fn start(core: Rc<Core>, socket: PathBuf, data_dir: Arc<DataDir>) -> anyhow::Result<Rc<Self>> {
        let (record_worker, directory) = (Worker::new("upgrade", 1)?, data_dir.clone());
        let record = record_worker.run(move || directory.read(RECORD)).await?;
        let upgrades = Rc::new(Self {
            core,
            machine: Machine::new(socket, &data_dir)?,
            data_dir,
            record_worker,
            // It only tells the operator what happened, so one that cannot be read must not stop the node.
            rollout: RefCell::new(record.and_then(|bytes| serde_json::from_slice(&bytes).ok())),
            leading: RefCell::default(),
            is_staging: Cell::new(false),
            staging_failure: RefCell::default(),
        });
        upgrades.resume();
        Ok(upgrades)
    }

    fn is_leading(&self) -> bool {
        self.rollout.borrow().as_ref().is_some_and(|rollout| rollout.state == Stage::Running)
    }

    fn refuse_if_staging(&self) -> Result<(), ApiError> {
        if self.is_staging.get() { Err(ApiError::Refused("this node is staging a bundle".into())) } else { Ok(()) }
    }

    /// The change shows at once, and is durable when the future ends.
    fn record(&self, change: impl FnOnce(&mut Rollout)) -> impl Future<Output = Result<(), ApiError>> + 'static {
        let rollout = self.rollout.borrow_mut().as_mut().map(|rollout| {
            change(rollout);
            tracing::info!(release = rollout.release, "upgrade: {}", rollout.message);
            rollout.clone()
        });
        let data_dir = self.data_dir.clone();
        let write = move || data_dir.write(RECORD, &serde_json::to_vec(&rollout)?, Readers::Owner);
        let written = self.record_worker.run(write);
        async { written.await.map_err(|error| ApiError::Unavailable(format!("cannot record the upgrade: {error}"))) }
    }
}
