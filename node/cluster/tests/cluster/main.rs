//! Whole clusters in the simulator.

mod idling;
mod joining;
mod leaving;
mod mishaps;
mod moving;
mod recovering;
mod starting;
mod stock;
mod upgrading;
