//! The Raft log that the groups of a core share.
//!
//! The file is only read at a start. While the node runs, each group's entries are in a [`RangeLog`] in memory.

mod entries;
mod journal;
mod ring;
#[cfg(test)]
mod tests;

pub(crate) use entries::{HardState, LogEntry, Position, RangeLog, SharedLog};
pub(crate) use journal::{Frame, Journal, Ticket, replay};
pub use ring::LogError;
pub(crate) use ring::{Ring, Room};
