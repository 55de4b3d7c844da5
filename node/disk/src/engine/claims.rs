//! Keeps changes to one shard apart. A change holds its shard's claim from its lookup until it is in the index.

use ballast_io::Event;
use ballast_types::ShardId;
use std::{cell::RefCell, collections::BTreeSet, rc::Rc};

#[derive(Default)]
pub struct Claims {
    held: RefCell<BTreeSet<ShardId>>,
    released: Event,
}

pub struct Claim {
    claims: Rc<Claims>,
    shard: ShardId,
}

impl Claims {
    pub fn try_take(self: &Rc<Self>, shard: ShardId) -> Option<Claim> {
        let is_free = self.held.borrow_mut().insert(shard);
        is_free.then(|| Claim { claims: self.clone(), shard })
    }

    pub async fn take(self: &Rc<Self>, shard: ShardId) -> Claim {
        loop {
            match self.try_take(shard) {
                Some(claim) => return claim,
                None => self.released.listen().await,
            }
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.claims.held.borrow_mut().remove(&self.shard);
        self.claims.released.notify(usize::MAX);
    }
}
