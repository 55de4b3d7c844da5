//! Waking one task on the same core.

use std::{
    cell::Cell,
    task::{Poll, Waker},
};

#[derive(Default)]
pub(super) struct Signal {
    is_raised: Cell<bool>,
    waiter: Cell<Option<Waker>>,
}

impl Signal {
    pub fn raise(&self) {
        self.is_raised.set(true);
        self.waiter.take().into_iter().for_each(Waker::wake);
    }

    /// Returns at once if the signal was raised since the last wait.
    pub async fn wait(&self) {
        std::future::poll_fn(|context| {
            if self.is_raised.take() {
                return Poll::Ready(());
            }
            self.waiter.set(Some(context.waker().clone()));
            Poll::Pending
        })
        .await;
    }
}
