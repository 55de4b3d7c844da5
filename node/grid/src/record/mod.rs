//! What the grid stores in the metadata ranges. Every type here is a stored format.
//!
//! All that belongs to one object key lies in one row, and so in one range:
//!
//! ```text
//! Version ─► Content ─┬─► one piece ───────────► Segment, Segment, … ─► Placement ─► shards on disks
//!                     └─► Part, Part, … ─► piece ─► Segment, …
//! ```

mod attributes;
mod content;
mod garbage;
mod row;
mod tiering;
mod upload;
mod version;

pub use attributes::{Attributes, Checksum, ChecksumAlgorithm, ChecksumKind, ETag, Lock, Retention};
pub use content::{Content, ContentId, Encryption, Extent, Placement, Segment, SegmentAddress, SegmentKey, ShardRef};
pub(crate) use garbage::{Garbage, GarbageKey, Relic, Remains};
pub use row::Row;
pub use tiering::{CloudCopy, CloudState, Placed, Restore, RestoreTier, Tiering};
pub use upload::{Part, Upload};
pub use version::{Replication, Stamp, Summary, Version, VersionId};
