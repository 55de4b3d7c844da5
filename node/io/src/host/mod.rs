//! The real back end: glommio executors, and io_uring for the disks.

pub mod bulk;
pub mod cores;
pub mod file;
pub mod helpers;
mod pulse;
pub mod queues;
pub mod ring;
pub mod timers;
