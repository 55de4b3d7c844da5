//! Tasks on the current core.

use crate::{host, oneshot, sim};
use futures::{
    FutureExt,
    future::{AbortHandle, Abortable, LocalBoxFuture},
};
use std::{
    pin::Pin,
    task::{Context, Poll},
};

/// Running work. Await it for its output; dropping it cancels the work.
#[must_use = "a dropped task is cancelled: keep it, await it or detach it"]
pub struct Task<T> {
    output: oneshot::Receiver<T>,
    abort: Option<AbortHandle>,
}

impl<T: 'static> Task<T> {
    pub(crate) fn start(
        work: impl Future<Output = T> + 'static,
        schedule: impl FnOnce(LocalBoxFuture<'static, ()>),
    ) -> Self {
        let (sender, output) = oneshot::channel();
        let (abort, registration) = AbortHandle::new_pair();
        schedule(Box::pin(Abortable::new(work, registration).map(|outcome| {
            if let Ok(output) = outcome {
                _ = sender.send(output);
            }
        })));
        Self { output, abort: Some(abort) }
    }

    /// Lets the work run to its end unwatched.
    pub fn detach(mut self) {
        self.abort = None;
    }
}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        match self.output.poll_unpin(context) {
            Poll::Ready(Ok(output)) => Poll::Ready(output),
            // The work vanishes only with its core, or with its simulated machine.
            Poll::Ready(Err(oneshot::Canceled)) | Poll::Pending => Poll::Pending,
        }
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        if let Some(abort) = &self.abort {
            abort.abort();
        }
    }
}

/// Starts work at the priority of client requests. It first runs after the caller next waits.
pub fn spawn<T: 'static>(work: impl Future<Output = T> + 'static) -> Task<T> {
    Task::start(work, |work| if sim::is_running() { sim::spawn(work) } else { host::queues::spawn(work) })
}

/// Starts work that gets a small share of a busy core. Long loops must call [`yield_if_needed`].
pub fn spawn_background<T: 'static>(work: impl Future<Output = T> + 'static) -> Task<T> {
    Task::start(work, |work| if sim::is_running() { sim::spawn(work) } else { host::queues::spawn_background(work) })
}

/// Lets the tasks that are ready run first.
pub async fn yield_now() {
    let mut yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Yields if this task has used up its turn. Cheap enough for every pass of a loop.
pub async fn yield_if_needed() {
    if sim::is_running() { yield_now().await } else { glommio::yield_if_needed().await }
}
