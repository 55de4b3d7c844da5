//! A core's two task queues: one for client requests, and one for everything that can wait.

use super::pulse;
use futures::future::LocalBoxFuture;
use glommio::{Latency, Shares, TaskQueueHandle};
use std::{
    cell::Cell,
    task::{Poll, Waker},
    time::Duration,
};

/// Against the 1,000 shares of glommio's default queue, which serves clients.
const BACKGROUND_SHARES: usize = 100;
const BUSY_TICK: Duration = Duration::from_millis(2);
const IDLE_TICK: Duration = Duration::from_millis(25);
const _: () = assert!(IDLE_TICK.as_millis() < super::timers::LAST_MOMENTS.as_millis());

thread_local! {
    static HAS_WORKED: Cell<bool> = const { Cell::new(false) };
    /// Of the task that ends long sleeps, unless it has been woken and has yet to run.
    static TICK: Cell<Option<Waker>> = const { Cell::new(None) };
    static BACKGROUND: Cell<Option<TaskQueueHandle>> = const { Cell::new(None) };
}

/// Call once on each new executor, and keep what it returns.
pub fn create() -> pulse::Beating {
    let shares = Shares::Static(BACKGROUND_SHARES);
    BACKGROUND.set(Some(glommio::executor().create_task_queue(shares, Latency::NotImportant, "background")));
    glommio::spawn_local(std::future::poll_fn(|context| {
        TICK.set(Some(context.waker().clone()));
        super::timers::wake_due();
        Poll::<()>::Pending
    }))
    .detach();
    pulse::start(tick)
}

/// Returns the pause until the next tick, which is the longest that glommio can sleep with tasks ready.
fn tick() -> Duration {
    let was_left_unrun = TICK.take().map(Waker::wake).is_none();
    if HAS_WORKED.take() || was_left_unrun { BUSY_TICK } else { IDLE_TICK }
}

pub fn spawn(work: LocalBoxFuture<'static, ()>) {
    spawn_into(TaskQueueHandle::default(), work);
}

pub fn spawn_background(work: LocalBoxFuture<'static, ()>) {
    spawn_into(BACKGROUND.get().unwrap_or_default(), work);
}

/// Gives `work` a queue of its own, which waits while another has its turn.
pub fn spawn_apart(work: LocalBoxFuture<'static, ()>) {
    spawn_into(glommio::executor().create_task_queue(Shares::default(), Latency::NotImportant, "apart"), work);
}

fn spawn_into(queue: TaskQueueHandle, mut work: LocalBoxFuture<'static, ()>) {
    // glommio may poll a new task before `spawn` returns, while the caller still holds its borrows.
    let mut deferred = false;
    let work = std::future::poll_fn(move |context| {
        if std::mem::replace(&mut deferred, true) {
            HAS_WORKED.set(true);
            return work.as_mut().poll(context);
        }
        context.waker().wake_by_ref();
        Poll::Pending
    });
    glommio::spawn_local_into(work, queue).expect("a core's queues live as long as the core").detach();
}
