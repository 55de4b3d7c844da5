//! Whole clusters in the simulator.

#[path = "../common/archive.rs"]
mod archive;
mod joining;
mod leaving;
mod mishaps;
mod moving;
mod racing;
mod recovering;
mod restoring;
mod scaling;
mod starting;
mod stock;
mod upgrading;
