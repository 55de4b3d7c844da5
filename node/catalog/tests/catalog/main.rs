//! The catalog on the simulator, over real ranges and real peers.

mod changes;
mod clocks;
mod keys;
mod leases;
mod world;
