//! What holds background work back: the rate of moves, and the rests that a failing cloud pool is given.

use crate::{Grid, Segment, upkeep::cost_bytes};
use ballast_catalog::EndpointId;
use ballast_io::{self as io, Instant};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    ops::Range,
    time::Duration,
};

/// Fewer may be the fault of the objects, which must not keep the others from their turn.
const FAILURES_BEFORE_A_REST: u32 = 8;
/// Each rest is twice as long as the last.
const REST: Range<Duration> = Duration::from_secs(2)..Duration::from_secs(300);

/// One core's.
#[derive(Default)]
pub struct Throttle {
    /// When the bytes that have been let through will have fitted the rate.
    paid_until: Cell<Option<Instant>>,
    pub pools: PoolRests,
}

impl Grid {
    /// Returns when the segment may move. All of a core's moves share one rate.
    pub(super) async fn wait_to_move(&self, segment: &Segment) {
        let bytes_per_second =
            f64::from(self.catalog.last_known().settings().repair_mib_per_second.max(1)) * f64::from(1 << 20);
        let paid_until = &self.ilm_throttle.paid_until;
        let start = paid_until.get().into_iter().fold(io::now(), Instant::max);
        paid_until.set(Some(start + Duration::from_secs_f64(cost_bytes(segment) as f64 / bytes_per_second)));
        io::sleep_until(start).await;
    }
}

/// With these, a pool that is down costs a few attempts for each rest, however many objects wait for it.
#[derive(Default)]
pub struct PoolRests(RefCell<BTreeMap<EndpointId, Trouble>>);

#[derive(Default)]
struct Trouble {
    failures: u32,
    rest: Duration,
    rests_until: Option<Instant>,
}

impl Trouble {
    fn is_resting(&self) -> bool {
        self.rests_until.is_some_and(|until| io::now() < until)
    }
}

impl PoolRests {
    pub fn is_resting(&self, pool: EndpointId) -> bool {
        self.0.borrow().get(&pool).is_some_and(Trouble::is_resting)
    }

    pub fn note_success(&self, pool: EndpointId) {
        self.0.borrow_mut().remove(&pool);
    }

    pub fn note_failure(&self, pool: EndpointId) {
        let mut pools = self.0.borrow_mut();
        let trouble = pools.entry(pool).or_default();
        trouble.failures += u32::from(!trouble.is_resting());
        if trouble.failures == FAILURES_BEFORE_A_REST {
            let rest = (trouble.rest * 2).clamp(REST.start, REST.end);
            *trouble = Trouble { failures: 0, rest, rests_until: Some(io::now() + rest) };
        }
    }
}
