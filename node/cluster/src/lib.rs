//! A node assembled from its layers, and the cluster that nodes form. The host and the simulator run the same code.
//!
//! Each core makes a [`Seat`], and one of them calls [`Node::start`] with all the seats. Every seat then holds its
//! [`Core`]: that core's services, and the operations on members. [`testing::SimCluster`] does all this for a test.

pub mod backup;
mod bays;
mod config;
mod error;
mod feeds;
mod formats;
mod identity;
mod join;
mod keeper;
mod membership;
mod mirror;
mod node;
mod patience;
mod record;
mod recovery;
mod report;
mod status;
mod survey;
pub mod testing;
mod token;

pub use config::{Founding, Metadata, NodeConfig, Tuning};
pub use error::{MembershipError, StartError};
pub use formats::Formats;
pub use membership::DataLoss;
pub use node::{Core, Node, Seat};
pub use patience::once_released;
pub use record::{RecordStore, cluster_of, is_established};
pub use recovery::{Recovery, RescuedRange};
pub use status::*;
pub use survey::Offer;
pub use token::{Token, TokenError};

use ballast_catalog::{MemberState, Snapshot};
use std::sync::Arc;

fn member_nodes(snapshot: &Snapshot) -> impl Iterator<Item = &Arc<ballast_catalog::Node>> {
    snapshot.nodes().filter(|node| node.state != MemberState::Removed)
}

fn member_disks(snapshot: &Snapshot) -> impl Iterator<Item = &Arc<ballast_catalog::Disk>> {
    snapshot.disks().filter(|disk| disk.state != MemberState::Removed)
}
