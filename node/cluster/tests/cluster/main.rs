//! Whole clusters in the simulator.

mod idling;
mod joining;
mod leaving;
mod moving;
mod recovering;
mod starting;
mod stock;
mod upgrading;
