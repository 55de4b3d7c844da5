//! The clocks by which retentions end and objects age. A wall clock that jumps ahead does not take them along.
//!
//! Each advances with the monotonic clock, and is steered slowly towards the time that most nodes show. Nodes record its
//! readings in the system range, and a node that starts goes on from the latest. Time that nothing could measure, as
//! when every machine was off, is made up gradually. So after an outage things end late, never at once.

use crate::{Snapshot, records::ClockMark};
use ballast_io::{Instant, boot, now};
use ballast_types::{NodeId, Timestamp};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// One part in this many: the most that the kernel lets time discipline change a clock's rate.
const STEER_RATIO: u32 = 2000;
/// One part in this many, while unmeasured time is being made up.
const MAKE_UP_RATIO: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum ClockKind {
    /// For retentions. It starts with the first bucket that has Object Lock, and nobody can set it.
    Lock,
    /// For lifecycle and ILM rules. It starts with the first bucket, and the operator can set it to the present.
    Age,
}

impl ClockKind {
    pub const ALL: [Self; 2] = [Self::Lock, Self::Age];

    /// The most measured time that a power cut can cost the clock.
    pub fn mark_interval(self) -> Duration {
        Duration::from_secs(if self == Self::Lock { 30 } else { 300 })
    }

    /// A longer gap in the age clock may be a wall clock that is wrong, and waits for the operator's word.
    fn most_made_up(self) -> Duration {
        if self == Self::Lock { Duration::MAX } else { Duration::from_secs(3600) }
    }

    pub fn marks(self, snapshot: &Snapshot) -> impl Iterator<Item = &ClockMark> {
        let all = move || snapshot.clock_marks.values().map(|mark| &**mark).filter(move |mark| mark.kind == self);
        let latest = all().map(|mark| mark.setting).max();
        all().filter(move |mark| Some(mark.setting) == latest)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    read_at: Instant,
    /// Since 1970. Finer than a `Timestamp`, as one step steers by less than a millisecond.
    reading: Duration,
    /// How much of the gap to the wall clocks arose while nothing measured time.
    unmeasured: Duration,
    /// Of the marks that it follows. `None` until the cluster has the bucket that starts the clock.
    setting: Option<u32>,
}

fn since_1970(time: Timestamp) -> Duration {
    time.since(Timestamp::default())
}

impl Clock {
    pub fn time(&self) -> Timestamp {
        Timestamp::default() + self.reading.saturating_add(self.read_at.elapsed())
    }

    /// `None` until the clock has been started.
    pub fn mark(&self, kind: ClockKind, node: NodeId) -> Option<ClockMark> {
        Some(ClockMark { setting: self.setting?, ..ClockMark::new(kind, node, self.time()) })
    }

    /// Moves a clock on, or starts one. `wall` is the time that most nodes show.
    pub fn step(clock: Option<Self>, kind: ClockKind, snapshot: &Snapshot, wall: Timestamp) -> Self {
        let marks = || kind.marks(snapshot);
        let setting = marks().next().map(|mark| mark.setting);
        match clock.filter(|clock| clock.setting >= setting) {
            Some(clock) => clock.steered(marks().map(|mark| mark.time).max().unwrap_or_default(), wall),
            None => {
                let start = marks().map(|mark| mark.time + mark.measured_age()).max().unwrap_or(wall);
                let unmeasured = wall.since(start).min(kind.most_made_up());
                Self { read_at: now(), reading: since_1970(start), unmeasured, setting }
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
    pub fn new(kind: ClockKind, node: NodeId, time: Timestamp) -> Self {
        Self { kind, setting: 0, node, time, boot: boot().map(|boot| (boot.id, boot.uptime)) }
    }

    /// Zero unless the mark was made on this machine since it last booted.
    fn measured_age(&self) -> Duration {
        match (self.boot, boot()) {
            (Some((id, uptime)), Some(boot)) if id == boot.id => boot.uptime.saturating_sub(uptime),
            _ => Duration::ZERO,
        }
    }
}
