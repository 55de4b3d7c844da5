//! What every layer uses to say what it has done: request ids, counters and the audit log.
//!
//! All that a request touches here belongs to its own core, so it takes no lock and writes no shared memory.

pub mod audit;
mod counters;
mod request_id;

pub use counters::{Counter, Histogram};
pub use request_id::{InRequest, RequestId};
