//! Recording what clients saw, and checking that it is linearizable.

use porcupine_rs::{Model, Operation};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    Get(u64),
    /// `old` is `None` if the outcome is unknown.
    Swap {
        old: Option<u64>,
        new: u64,
    },
}

/// When it was called, and when it returned.
type Timed = (i64, i64, Op);

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = u64;
    type Op = Op;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(state: &u64, op: &Op) -> (bool, u64) {
        match *op {
            Op::Get(seen) => (seen == *state, *state),
            Op::Swap { old, new } => (old.is_none_or(|old| old == *state), new),
        }
    }
}

#[derive(Default)]
pub struct History {
    clock: Cell<i64>,
    by_register: RefCell<BTreeMap<u32, Vec<Timed>>>,
}

impl History {
    /// Later than every earlier reading.
    pub fn now(&self) -> i64 {
        self.clock.update(|clock| clock + 1);
        self.clock.get()
    }

    /// A write with an unknown outcome may take effect at any later time.
    pub fn record(&self, register: u32, called: i64, op: Op) {
        let returned = if matches!(op, Op::Swap { old: None, .. }) { i64::MAX } else { self.now() };
        self.by_register.borrow_mut().entry(register).or_default().push((called, returned, op));
    }

    pub fn all(&self) -> BTreeMap<u32, Vec<Timed>> {
        self.by_register.borrow().clone()
    }

    /// Describes the first register whose history is not linearizable.
    pub fn check(&self) -> Result<(), String> {
        for (register, ops) in self.all() {
            let operation = |(call_time, return_time, op)| Operation::<Register> {
                client_id: None,
                call_time,
                return_time,
                op,
                metadata: None,
            };
            if !porcupine_rs::check_operations(&ops.iter().cloned().map(operation).collect::<Vec<_>>()) {
                return Err(format!("register {register} is not linearizable: {ops:?}"));
            }
        }
        Ok(())
    }
}
