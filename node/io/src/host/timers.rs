//! Long sleeps, which are nearly all timeouts that get cancelled.
//!
//! glommio looks at every one of its timers on each turn of its loop, so thousands of idle connections would slow all
//! the others. A long sleep waits here, in order of deadline, and goes to glommio only for its last moments.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    pin::Pin,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

/// `wake_due` must be called more often than this, or sleeps end late.
pub const LAST_MOMENTS: Duration = Duration::from_millis(100);

/// A time, and a number that tells sleeps of the same time apart.
type Key = (Instant, u64);

#[derive(Default)]
struct Sleepers {
    by_time: BTreeMap<Key, Waker>,
    count: u64,
}

thread_local! {
    static SLEEPERS: RefCell<Sleepers> = RefCell::default();
}

pub async fn sleep(mut span: Duration) {
    if span > LAST_MOMENTS {
        let deadline = Instant::now() + span;
        Coarse { until: deadline - LAST_MOMENTS, key: None }.await;
        span = deadline.saturating_duration_since(Instant::now());
    }
    glommio::timer::sleep(span).await;
}

pub fn wake_due() {
    let now = Instant::now();
    let take_due = |sleepers: &mut Sleepers| {
        sleepers.by_time.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    };
    while let Some(waker) = SLEEPERS.with_borrow_mut(take_due) {
        waker.wake();
    }
}

struct Coarse {
    until: Instant,
    key: Option<Key>,
}

impl Future for Coarse {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let until = self.until;
        // Dropping a waker may drop a task and its sleeps, so the old one outlives the borrow.
        let (poll, _old_waker) = SLEEPERS.with_borrow_mut(|sleepers| match self.key {
            Some(key) => match sleepers.by_time.get_mut(&key) {
                None => (Poll::Ready(()), None),
                Some(waker) if waker.will_wake(context.waker()) => (Poll::Pending, None),
                Some(waker) => (Poll::Pending, Some(std::mem::replace(waker, context.waker().clone()))),
            },
            None => {
                sleepers.count += 1;
                let key = *self.key.insert((until, sleepers.count));
                (Poll::Pending, sleepers.by_time.insert(key, context.waker().clone()))
            }
        });
        poll
    }
}

impl Drop for Coarse {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            // At a thread's end the map may be gone already.
            _ = SLEEPERS.try_with(|sleepers| sleepers.borrow_mut().by_time.remove(&key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_sleep_ends_no_earlier_than_asked_and_a_cancelled_one_leaves_nothing() {
        let check = async {
            let (start, span) = (Instant::now(), LAST_MOMENTS * 2);
            assert!(crate::timeout(span, sleep(Duration::from_secs(3600))).await.is_err());
            assert!(start.elapsed() >= span);
            assert!(SLEEPERS.with_borrow(|sleepers| sleepers.count == 2 && sleepers.by_time.is_empty()));
        };
        crate::block_on(check).unwrap();
    }
}
