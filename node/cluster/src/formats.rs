//! Switching new stored formats on, as a step of its own after an upgrade.

use crate::{Core, MembershipError};
use ballast_catalog::{Change, Setting};
use ballast_types::FormatLevel;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Formats {
    pub enabled: FormatLevel,
    /// The newest that every node reads. `None` while a node is down.
    pub supported: Option<FormatLevel>,
}

impl Core {
    pub async fn formats(&self) -> Result<Formats, MembershipError> {
        let enabled = self.catalog.current().await?.settings().format_level;
        // `None` sorts first.
        let supported = self.status().await.nodes.iter().map(|node| node.format_level).min().flatten();
        Ok(Formats { enabled, supported })
    }

    /// Switches on all that every node reads. Older releases cannot run in the cluster afterwards.
    pub async fn enable_formats(&self) -> Result<Formats, MembershipError> {
        let unknown = || MembershipError::Unknown("a node is down, and may run an older release".into());
        let supported = self.formats().await?.supported.ok_or_else(unknown)?;
        self.catalog.change(Change::Setting(Setting::FormatLevel(supported))).await?;
        self.formats().await
    }
}
