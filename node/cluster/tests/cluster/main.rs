//! Whole clusters in the simulator.

mod joining;
mod leaving;
mod moving;
mod starting;
mod stock;
