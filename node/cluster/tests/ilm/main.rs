//! ILM in whole clusters, whose own scans do the work while machines fail.

mod clock;
mod crashes;
mod ingest;
mod rig;
