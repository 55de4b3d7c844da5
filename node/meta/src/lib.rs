//! The ordered key space, as Raft ranges over an embedded LSM.
