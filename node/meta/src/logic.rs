//! What the layers above plug in: the meaning of commands and queries.

use crate::{Txn, View};
use ballast_types::FormatError;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// This replica is damaged, or too old for what it was given. A refusal is not an error, but an ordinary reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[error("{0}")]
pub struct LogicError(String);

impl LogicError {
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

impl From<FormatError> for LogicError {
    fn from(error: FormatError) -> Self {
        Self::new(error)
    }
}

/// A state machine over rows. It runs on helper threads of every replica, and must give the same result on each: no
/// clock but [`Txn::time`], and no randomness.
///
/// Tables 0 to 15 are this crate's own.
pub trait Logic: Send + Sync {
    /// An error stops this replica, with none of the command's writes made.
    fn apply(&self, txn: &mut Txn, row: &[u8], command: &[u8]) -> Result<Vec<u8>, LogicError>;

    /// Runs on one consistent snapshot. An error goes to the caller, and the replica carries on.
    fn query(&self, view: &View, row: &[u8], query: &[u8]) -> Result<Vec<u8>, LogicError>;

    /// Runs inside a split, with the old bounds, to copy range-wide state to the half that starts at `at_row`.
    fn split(&self, _txn: &mut Txn, _at_row: &[u8]) -> Result<(), LogicError> {
        Ok(())
    }
}

#[derive(Clone)]
pub struct Logics {
    /// For rows that start with a zero byte.
    pub system: Arc<dyn Logic>,
    pub data: Arc<dyn Logic>,
}

impl Logics {
    /// One logic for every row.
    pub fn same(logic: impl Logic + 'static) -> Self {
        let logic: Arc<dyn Logic> = Arc::new(logic);
        Self { system: logic.clone(), data: logic }
    }

    pub(crate) fn of(&self, span: &crate::RowSpan) -> &dyn Logic {
        if span.is_system() { &*self.system } else { &*self.data }
    }
}
