//! The state machine: everything that reads or writes the store. All of it runs on helper threads.

pub(crate) mod apply;
pub(crate) mod directory;
pub(crate) mod lifecycle;
pub(crate) mod measure;
pub(crate) mod query;
pub(crate) mod records;

use crate::LogicError;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// A bug in a logic costs a replica or a query, and not the core that waits for it.
fn contain_panic<T>(work: impl FnOnce() -> Result<T, LogicError>) -> Result<T, LogicError> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(LogicError::new("the state machine panicked")))
}
