//! This core's running totals of S3 requests. Every name in them is the program's own, so their number is bounded.

use crate::{error::Code, router::Operation};
use ballast_http::{Response, Status};
use ballast_observe::{Counter, Histogram};
use std::{cell::RefCell, collections::BTreeMap, ops::AddAssign, rc::Rc};

/// Shown from the start, so that their first request is seen as a rise. Other operations appear once they are used.
const ALWAYS_SHOWN: [&str; 5] = ["GetObject", "HeadObject", "PutObject", "DeleteObject", "ListObjectsV2"];
/// Likewise, for the errors that an operator is alerted to.
const CODES_ALWAYS_SHOWN: [Code; 3] = [Code::InternalError, Code::ServiceUnavailable, Code::InsufficientStorage];

thread_local! {
    static COUNTERS: RefCell<Counters> = RefCell::new(Counters {
        slots: (0..=Operation::NAMES.len()).map(|_| Slot::default()).collect(),
        errors: CODES_ALWAYS_SHOWN.map(|code| (code.as_str(), 0)).into(),
    });
}

struct Counters {
    /// One for each operation, and a last for requests that name none.
    slots: Vec<Slot>,
    errors: BTreeMap<&'static str, u64>,
}

#[derive(Default)]
struct Slot {
    responses: [u64; 4],
    latency: Histogram,
    received: Rc<Counter>,
    output: Rc<Output>,
}

#[derive(Default)]
struct Output {
    bytes: Counter,
    broken: Counter,
}

fn with_slot<T>(operation: Option<Operation>, work: impl FnOnce(&mut Slot) -> T) -> T {
    let index = operation.map_or(Operation::NAMES.len(), |operation| operation as usize);
    COUNTERS.with_borrow_mut(|counters| work(&mut counters.slots[index]))
}

pub fn count(operation: Option<Operation>, status: Status, error: Option<Code>, micros: u64) {
    with_slot(operation, |slot| {
        slot.responses[usize::from(status.code() / 100).clamp(2, 5) - 2] += 1;
        slot.latency.record(micros);
    });
    if let Some(code) = error {
        count_error(code);
    }
}

pub fn count_error(code: Code) {
    COUNTERS.with_borrow_mut(|counters| *counters.errors.entry(code.as_str()).or_default() += 1);
}

pub fn received_meter(operation: Option<Operation>) -> Rc<Counter> {
    with_slot(operation, |slot| slot.received.clone())
}

pub fn meter_response(operation: Option<Operation>, response: &mut Response) {
    let output = with_slot(operation, |slot| slot.output.clone());
    response.watch_body(move |part| match part {
        Ok(bytes) => output.bytes.add(bytes as u64),
        Err(_) => output.broken.add(1),
    });
}

/// What one core has served since it started, or the sum over several. Health checks are left out.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    pub operations: BTreeMap<&'static str, OperationTraffic>,
    /// By S3's error code.
    pub errors: BTreeMap<&'static str, u64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OperationTraffic {
    /// By class of status, from 2xx to 5xx.
    pub responses: [u64; 4],
    /// From the request's head to the response's.
    pub latency: Histogram,
    /// Of bodies, as they stream.
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// Responses whose body the server could not finish.
    pub broken: u64,
}

impl Traffic {
    pub fn of_this_core() -> Self {
        let copy = |slot: &Slot| OperationTraffic {
            responses: slot.responses,
            latency: slot.latency,
            received_bytes: slot.received.get(),
            sent_bytes: slot.output.bytes.get(),
            broken: slot.output.broken.get(),
        };
        let is_shown = |(name, it): &(&str, OperationTraffic)| {
            it.latency.count() > 0 || it.received_bytes > 0 || ALWAYS_SHOWN.contains(name)
        };
        COUNTERS.with_borrow(|counters| {
            let named = Operation::NAMES.iter().copied().chain(["Unknown"]).zip(counters.slots.iter().map(copy));
            Self { operations: named.filter(is_shown).collect(), errors: counters.errors.clone() }
        })
    }

    /// Over every operation.
    pub fn total(&self) -> OperationTraffic {
        let mut total = OperationTraffic::default();
        self.operations.values().for_each(|operation| total += *operation);
        total
    }
}

impl std::iter::Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(cores: I) -> Self {
        let mut sum = Self::default();
        for core in cores {
            core.operations.into_iter().for_each(|(name, it)| *sum.operations.entry(name).or_default() += it);
            core.errors.into_iter().for_each(|(code, count)| *sum.errors.entry(code).or_default() += count);
        }
        sum
    }
}

impl OperationTraffic {
    pub fn server_errors(&self) -> u64 {
        self.responses[3]
    }
}

impl AddAssign for OperationTraffic {
    fn add_assign(&mut self, other: Self) {
        self.responses.iter_mut().zip(other.responses).for_each(|(own, other)| *own += other);
        self.latency += other.latency;
        self.received_bytes += other.received_bytes;
        self.sent_bytes += other.sent_bytes;
        self.broken += other.broken;
    }
}
