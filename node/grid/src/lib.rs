//! Objects over disks and nodes.
//!
//! - `api`: what the S3 layer calls. Start at [`Grid::writer`], [`Grid::put_object`] and [`Grid::object`].
//! - `data`: bytes on their way to and from the disks.
//! - `logic`: the state machine that the metadata ranges run.
//! - `record`: what that state machine stores.
//! - `ilm`: the operator's placement rules, cloud pools and restores.
//! - `replication`: copying new versions to other clusters and services.
//! - `background`: garbage, orphans and lifecycle rules.
//! - `upkeep`: repair, scrub, drain and rebalancing.
//! - `activity`: the account that background work gives of itself.
//! - `reconcile`: bringing the metadata of a backup into line with the disks.

mod activity;
mod api;
mod background;
mod data;
mod error;
mod grid;
mod ilm;
mod inventory;
mod logic;
mod placement;
mod ranges;
mod reconcile;
mod record;
mod remotes;
mod replication;
mod upkeep;

pub use activity::Activity;
pub use api::{
    Target,
    listing::{ListRequest, Page},
    objects::{NewObject, Object},
};
pub use data::{
    CHUNK_BYTES,
    cipher::{Cipher, CustomerKey, Encrypt},
    reader::Reader,
    writer::{Piece, Writer},
};
pub use error::{GridError, QuotaUnit, Refusal, Result};
pub use grid::{Grid, Options};
pub use ilm::{
    restore::RestoreOutcome,
    scan::IlmPass,
    survey::{Destination, Fate, Forecast, SurveyPage, Tally},
};
pub use inventory::{DiskReport, DiskStatus, Inventory, Report};
pub use logic::{
    ObjectLogic,
    conditions::{Conditions, ETagMatch, Revision},
    ledger::Usage,
    listing::{Listed, ListedUpload, ListedVersion},
    objects::{Deleted, Update},
    replication::{Channel, Origin, Queue, Task},
    upkeep::ScrubTally,
    uploads::UploadState,
};
pub use placement::Scheme;
pub use reconcile::{Finding, FindingKind, ReconcileError, Reconciled, Witness, reconcile};
pub use record::*;
pub use remotes::{open_cloud_store, open_s3_client};
pub use upkeep::{Casualty, Census, UpkeepStatus};

/// The transformations of bytes on their own, for the micro-benchmarks.
pub mod codec {
    pub use crate::data::{cipher::PieceKey, frames::Framing, rope::Rope, stripe::Codes};
}
pub use replication::{Backlog, REPLICA_HEADER};
