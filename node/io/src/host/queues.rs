//! A core's two task queues: one for client requests, and one for everything that can wait.

use futures::future::LocalBoxFuture;
use glommio::{Latency, Shares, TaskQueueHandle};
use std::{cell::Cell, task::Poll, time::Duration};

/// Against the 1,000 shares of glommio's default queue, which serves clients.
const BACKGROUND_SHARES: usize = 100;
const BUSY_TICK: Duration = Duration::from_millis(2);
const IDLE_TICK: Duration = Duration::from_millis(25);
/// The tick may itself be among the tasks left unrun, and then has no timer. Each of these wakes a core on which all
/// the shorter ones were caught too.
const BACKSTOP_MILLIS: [u64; 4] = [53, 251, 2003, 30_011];
const _: () = assert!(IDLE_TICK.as_millis() < super::timers::LAST_MOMENTS.as_millis());

thread_local! {
    static HAS_WORKED: Cell<bool> = const { Cell::new(false) };
    static BACKGROUND: Cell<Option<TaskQueueHandle>> = const { Cell::new(None) };
}

/// Call once on each new executor.
pub fn create() {
    let shares = Shares::Static(BACKGROUND_SHARES);
    BACKGROUND.set(Some(glommio::executor().create_task_queue(shares, Latency::NotImportant, "background")));
    glommio::spawn_local(tick()).detach();
    for millis in BACKSTOP_MILLIS {
        glommio::spawn_local(backstop(Duration::from_millis(millis))).detach();
    }
}

async fn backstop(period: Duration) {
    loop {
        glommio::timer::sleep(period).await;
    }
}

/// If a thread is kept off its CPU for a whole turn just after glommio arms the preemption timer, glommio runs no
/// task, concludes that none is ready, and sleeps until the next event, which may never come. This is that event.
async fn tick() {
    loop {
        glommio::timer::sleep(if HAS_WORKED.take() { BUSY_TICK } else { IDLE_TICK }).await;
        super::timers::wake_due();
    }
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
            HAS_WORKED.set(true);
            return work.as_mut().poll(context);
        }
        context.waker().wake_by_ref();
        Poll::Pending
    });
    glommio::spawn_local_into(work, queue).expect("a core's queues live as long as the core").detach();
}
