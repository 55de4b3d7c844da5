//! Whole clusters in the simulator.

mod joining;
mod leaving;
mod moving;
mod recovering;
mod starting;
mod stock;
mod upgrading;
