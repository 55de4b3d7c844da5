//! The memory that one core gives to documents: the XML of requests, its trees, and replies that wait to be read.
//!
//! A request that finds no room is refused at once, since one that waited would hold a connection as well.

use crate::error::{Code, Result};
use ballast_types::TenantId;
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
};

/// What a request may hold uncounted, as a stream does. So slow clients that hold the whole budget stop no small one.
pub const FREE_BYTES: usize = 256 << 10;
const MAX_CORE_BYTES: usize = 128 << 20;
/// Anonymous callers count as one tenant.
const MAX_TENANT_BYTES: usize = MAX_CORE_BYTES / 2;

#[derive(Default)]
pub struct Budget(Rc<RefCell<Held>>);

#[derive(Default)]
struct Held {
    bytes: usize,
    bytes_by_tenant: BTreeMap<Option<TenantId>, usize>,
}

/// One request's part of the budget. Dropping it gives that back.
pub struct Share {
    held: Rc<RefCell<Held>>,
    tenant: Option<TenantId>,
    bytes: Cell<usize>,
}

impl Budget {
    pub fn empty_share(&self, tenant: Option<TenantId>) -> Share {
        Share { held: self.0.clone(), tenant, bytes: Cell::new(0) }
    }
}

impl Share {
    /// A refusal leaves the share as it was.
    pub fn grow_to(&self, bytes: usize) -> Result<()> {
        let more = bytes.saturating_sub(FREE_BYTES + self.bytes.get());
        let mut held = self.held.borrow_mut();
        let of_tenant = held.bytes_by_tenant.get(&self.tenant).copied().unwrap_or(0) + more;
        if of_tenant > MAX_TENANT_BYTES || held.bytes + more > MAX_CORE_BYTES {
            return Err(Code::SlowDown.because("Too many large documents are being sent or received. Try again."));
        }
        held.bytes += more;
        held.bytes_by_tenant.insert(self.tenant, of_tenant);
        self.bytes.set(self.bytes.get() + more);
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut held = self.held.borrow_mut();
        held.bytes -= self.bytes.get();
        let left = held.bytes_by_tenant.remove(&self.tenant).unwrap_or(0) - self.bytes.get();
        if left > 0 {
            held.bytes_by_tenant.insert(self.tenant, left);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenant_gets_half_of_a_core_and_all_of_it_comes_back() {
        let budget = Budget::default();
        let [first, again, second, third] = [1, 1, 2, 3].map(|id| budget.empty_share(Some(TenantId(id))));
        let most = FREE_BYTES + MAX_TENANT_BYTES;
        assert!(first.grow_to(most + 1).is_err() && first.grow_to(most / 2).is_ok() && first.grow_to(most).is_ok());
        assert!(again.grow_to(FREE_BYTES + 1).is_err() && second.grow_to(most).is_ok());
        assert!(third.grow_to(FREE_BYTES + 1).is_err() && third.grow_to(FREE_BYTES).is_ok());
        drop(first);
        assert!(third.grow_to(most).is_ok());
        drop((second, third, again));
        let held = budget.0.borrow();
        assert!(held.bytes == 0 && held.bytes_by_tenant.is_empty());
    }
}
