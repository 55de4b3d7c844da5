//! A core's two task queues: one for client requests, and one for everything that can wait.

use futures::future::LocalBoxFuture;
use glommio::{Latency, Shares, TaskQueueHandle};
use std::{cell::Cell, task::Poll};

/// Against the 1,000 shares of glommio's default queue, which serves clients.
const BACKGROUND_SHARES: usize = 100;

thread_local! {
    static BACKGROUND: Cell<Option<TaskQueueHandle>> = const { Cell::new(None) };
}

/// Call once on each new executor.
pub fn create() {
    let shares = Shares::Static(BACKGROUND_SHARES);
    BACKGROUND.set(Some(glommio::executor().create_task_queue(shares, Latency::NotImportant, "background")));
}

pub fn spawn(work: LocalBoxFuture<'static, ()>) {
    spawn_into(TaskQueueHandle::default(), work);
}

pub fn spawn_background(work: LocalBoxFuture<'static, ()>) {
    spawn_into(BACKGROUND.get().unwrap_or_default(), work);
}

fn spawn_into(queue: TaskQueueHandle, mut work: LocalBoxFuture<'static, ()>) {
    // glommio may poll a new task before `spawn` returns, while the caller still holds its borrows.
    let mut deferred = false;
    let work = std::future::poll_fn(move |context| {
        if std::mem::replace(&mut deferred, true) {
            return work.as_mut().poll(context);
        }
        context.waker().wake_by_ref();
        Poll::Pending
    });
    glommio::spawn_local_into(work, queue).expect("a core's queues live as long as the core").detach();
}
