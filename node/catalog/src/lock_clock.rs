//! The clock by which retentions end. A wall clock that jumps ahead does not take it along.
//!
//! It advances with the monotonic clock, and is steered slowly towards the time that most nodes show. Nodes record its
//! readings in the system range, and a node that starts goes on from the latest. Time that nothing could measure, as
//! when every machine was off, is made up gradually. So after an outage a retention ends late, never at once.

use crate::{Snapshot, records::ClockMark};
use ballast_io::{Instant, boot, now};
use ballast_types::{NodeId, Timestamp};
use std::time::Duration;

/// One part in this many: the most that the kernel lets time discipline change a clock's rate.
const STEER_RATIO: u32 = 2000;
/// One part in this many, while unmeasured time is being made up.
const MAKE_UP_RATIO: u32 = 100;

#[derive(Clone, Copy, Debug)]
pub(crate) struct LockClock {
    read_at: Instant,
    /// Since 1970. Finer than a `Timestamp`, as one step steers by less than a millisecond.
    reading: Duration,
    /// How much of the gap to the wall clocks arose while nothing measured time.
    unmeasured: Duration,
    /// False until the cluster has its first bucket with Object Lock.
    follows_marks: bool,
}

fn since_1970(time: Timestamp) -> Duration {
    time.since(Timestamp::default())
}

impl LockClock {
    pub fn time(&self) -> Timestamp {
        Timestamp::default() + self.reading.saturating_add(self.read_at.elapsed())
    }

    /// Moves a clock on, or starts one. `wall` is the time that most nodes show.
    pub fn step(clock: Option<Self>, snapshot: &Snapshot, wall: Timestamp) -> Self {
        let marks = || snapshot.clock_marks.values();
        match clock.filter(|clock| clock.follows_marks || marks().next().is_none()) {
            Some(clock) => clock.steered(marks().map(|mark| mark.time).max().unwrap_or_default(), wall),
            None => {
                let latest = marks().map(|mark| mark.time + mark.measured_age()).max();
                let start = latest.unwrap_or(wall);
                let follows_marks = latest.is_some();
                Self { read_at: now(), reading: since_1970(start), unmeasured: wall.since(start), follows_marks }
            }
        }
    }

    fn steered(self, latest_mark: Timestamp, wall: Timestamp) -> Self {
        let (read_at, wall) = (now(), since_1970(wall));
        let elapsed = read_at.since(self.read_at);
        let measured = self.reading.saturating_add(elapsed).max(since_1970(latest_mark));
        let unmeasured = self.unmeasured.min(wall.saturating_sub(measured));
        let made_up = unmeasured.min(elapsed / MAKE_UP_RATIO);
        let steer = elapsed / STEER_RATIO;
        let reading = wall.clamp(measured.saturating_sub(steer), measured.saturating_add(steer.max(made_up)));
        Self { read_at, reading, unmeasured: unmeasured - made_up, ..self }
    }
}

impl ClockMark {
    pub fn new(node: NodeId, time: Timestamp) -> Self {
        Self { node, time, boot: boot().map(|boot| (boot.id, boot.uptime)) }
    }

    /// Zero unless the mark was made on this machine since it last booted.
    fn measured_age(&self) -> Duration {
        match (self.boot, boot()) {
            (Some((id, uptime)), Some(boot)) if id == boot.id => boot.uptime.saturating_sub(uptime),
            _ => Duration::ZERO,
        }
    }
}
