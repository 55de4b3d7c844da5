//! What runs on the appliance: setting the machine up at each boot, and looking after its disks and console.
//!
//! The root is read-only. /state lasts, and /run/ballast holds what one boot has found out.

pub mod console;
mod disks;
mod hardware;
mod install;
mod mirror;
mod mount;
pub mod node;
mod profile;
mod setup;
mod sources;
mod state;
mod watch;

pub use mount::Mount;
pub use node::prepare_node;
pub use setup::setup;
pub use sources::{configure, current_config};
pub use watch::watch;

use crate::{bundle::Release, files, layout::Slot};
use anyhow::{Context, Result};

/// What the initramfs left about this boot.
pub struct Boot {
    /// The kernel's name for the boot disk.
    pub disk: String,
    pub slot: Slot,
    pub release: Release,
}

impl Boot {
    pub fn current() -> Result<Self> {
        let disk = files::read("/run/ballast/boot-disk").context("this command runs on an appliance")?;
        let slot = Slot::named(&files::read("/run/ballast/slot")?).context("the initramfs named no slot")?;
        Ok(Self { disk, slot, release: serde_json::from_str(&files::read("/opt/ballast/release.json")?)? })
    }
}
