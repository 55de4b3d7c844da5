//! Lets each of many callers have one piece of costly work in progress, and turns away a second.

use super::ApiError;
use std::{cell::RefCell, collections::BTreeSet};

pub struct Turns<Holder>(RefCell<BTreeSet<Holder>>);

/// Ends when it is dropped.
pub struct Turn<'t, Holder: Ord> {
    turns: &'t Turns<Holder>,
    pub holder: Holder,
}

impl<Holder> Default for Turns<Holder> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<Holder: Copy + Ord> Turns<Holder> {
    /// `busy` is the clause that a second is refused with.
    pub fn take(&self, holder: Holder, busy: &str) -> Result<Turn<'_, Holder>, ApiError> {
        if !self.0.borrow_mut().insert(holder) {
            return Err(ApiError::TooOften(format!("{busy}: try again")));
        }
        Ok(Turn { turns: self, holder })
    }
}

impl<Holder: Ord> Drop for Turn<'_, Holder> {
    fn drop(&mut self) {
        self.turns.0.borrow_mut().remove(&self.holder);
    }
}
