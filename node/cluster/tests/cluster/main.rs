//! Whole clusters in the simulator.

mod joining;
mod leaving;
mod starting;
mod stock;
