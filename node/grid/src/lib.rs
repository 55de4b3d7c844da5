//! Objects over disks and nodes.
