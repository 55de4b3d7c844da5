//! What clients saw, and the register that each key must behave as.

use porcupine_rs::{Model, Operation};
use std::cell::{Cell, RefCell};

/// Names the bytes of one PUT.
pub type Value = u32;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Read(Option<Value>),
    /// Of `None`, it is a delete. `only_if` is the state that it was conditional on; `applied` is `None` when the
    /// client never found out.
    Write {
        value: Option<Value>,
        only_if: Option<Option<Value>>,
        applied: Option<bool>,
    },
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Option<Value>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(state: &Self::State, step: &Step) -> (bool, Self::State) {
        match *step {
            Step::Read(seen) => (seen == *state, *state),
            Step::Write { value, only_if, applied } => {
                let holds = only_if.is_none_or(|wanted| wanted == *state);
                (applied.is_none_or(|applied| applied == holds), if holds { value } else { *state })
            }
        }
    }
}

#[derive(Default)]
pub struct History {
    /// Orders events that share a simulated instant.
    ticks: Cell<i64>,
    steps: RefCell<Vec<(usize, Operation<Register>)>>,
}

impl History {
    pub fn tick(&self) -> i64 {
        self.ticks.replace(self.ticks.get() + 1)
    }

    /// A write with no known outcome stays open for ever: it may take effect at any later time, or after everything.
    pub fn record(&self, key: usize, call_time: i64, op: Step) {
        let return_time = if matches!(op, Step::Write { applied: None, .. }) { i64::MAX } else { self.tick() };
        self.steps.borrow_mut().push((key, Operation { client_id: None, call_time, return_time, op, metadata: None }));
    }

    pub fn acknowledged_writes(&self) -> usize {
        self.steps
            .borrow()
            .iter()
            .filter(|(_, step)| matches!(step.op, Step::Write { applied: Some(true), .. }))
            .count()
    }

    pub fn check(&self, keys: usize) {
        for key in 0..keys {
            let steps: Vec<_> =
                self.steps.borrow().iter().filter(|(of, _)| *of == key).map(|(_, step)| step.clone()).collect();
            let shown = || {
                steps
                    .iter()
                    .map(|step| format!("{}..{} {:?}\n", step.call_time, step.return_time, step.op))
                    .collect::<String>()
            };
            assert!(porcupine_rs::check_operations(&steps), "key {key} is not linearizable:\n{}", shown());
        }
    }
}
