//! ILM in whole clusters, whose own scans do the work while machines fail.

#[path = "../common/archive.rs"]
mod archive;
mod backup;
mod clock;
mod crashes;
mod ingest;
mod rig;
