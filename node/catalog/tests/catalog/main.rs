//! The catalog on the simulator, over real ranges and real peers.

mod changes;
mod keys;
mod leases;
mod lock_clock;
mod world;
