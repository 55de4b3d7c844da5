//! The monotonic clock, the wall clock, and waiting.

use crate::sim;
use ballast_types::Timestamp;
use futures::FutureExt;
use std::{
    ops::Add,
    sync::LazyLock,
    time::{Duration, SystemTime},
};

/// A reading of this machine's monotonic clock. It means nothing on another machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    /// Zero when `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }

    pub fn elapsed(self) -> Duration {
        now().since(self)
    }

    pub(crate) fn as_micros(self) -> u64 {
        self.0.as_micros() as u64
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span))
    }
}

pub fn now() -> Instant {
    static FIRST_READING: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
    Instant(if sim::is_running() { sim::monotonic_clock() } else { FIRST_READING.elapsed() })
}

/// May jump either way. Use [`now`] to measure a span.
pub fn wall_clock() -> Timestamp {
    if sim::is_running() {
        return sim::wall_clock();
    }
    Timestamp::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub async fn sleep(span: Duration) {
    // Far enough to mean "never", and near enough that no clock overflows.
    let span = span.min(Duration::from_secs(100 * 365 * 86_400));
    if sim::is_running() { sim::sleep(span).await } else { crate::host::timers::sleep(span).await }
}

pub async fn sleep_until(deadline: Instant) {
    sleep(deadline.since(now())).await;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("timed out")]
pub struct TimedOut;

/// Drops `work` if it takes longer than `limit`. Work that is ready at once costs no timer.
pub fn timeout<T>(limit: Duration, work: impl Future<Output = T>) -> impl Future<Output = Result<T, TimedOut>> {
    // An `async fn` would hold `work` twice, and requests nest several of these.
    futures_lite::future::or(work.map(Ok), sleep(limit).map(|()| Err(TimedOut)))
}
