//! Ids, time, text files and the versioned encoding that every layer shares.

mod checksum;
mod format;
mod ids;
mod text;
mod time;

pub use checksum::crc32c_append;
pub use format::{Format, FormatError, FormatLevel};
pub use ids::{BlobId, BucketId, ClusterId, DiskId, NodeId, ShardId, TenantId};
pub use text::{NotText, line_at, look_alike, plain_text};
pub use time::Timestamp;
