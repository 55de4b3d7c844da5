//! Ids, time and the versioned encoding that every layer shares.

mod checksum;
mod format;
mod ids;
mod time;

pub use checksum::crc32c_append;
pub use format::{Format, FormatError, FormatLevel};
pub use ids::{BlobId, BucketId, ClusterId, DiskId, NodeId, ShardId, TenantId};
pub use time::Timestamp;
