//! The real back end: glommio executors, and io_uring for the disks.

pub mod cores;
pub mod file;
mod pulse;
pub mod queues;
pub mod ring;
pub mod timers;
