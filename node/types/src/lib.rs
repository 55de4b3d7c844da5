//! Ids, time and the versioned encoding that every layer shares.

mod format;
mod ids;
mod time;

pub use format::{Format, FormatError, FormatLevel};
pub use ids::{BlobId, BucketId, ClusterId, DiskId, NodeId, ShardId, TenantId};
pub use time::Timestamp;
