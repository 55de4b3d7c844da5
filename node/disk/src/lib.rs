//! One raw disk: superblock, extents, records, recovery and compaction.
