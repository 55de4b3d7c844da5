//! A beat that wakes a core again and again, even if none of its tasks gets to run.
//!
//! If a thread is kept off its CPU for a whole turn just after glommio arms the preemption timer, glommio runs no
//! task, concludes that none is ready, and sleeps until the next event, which may never come. A task that sleeps in a
//! loop cannot be that event: it may be among those left unrun, and then it has no timer.
//!
//! So the beat is kept up by wakers alone. A timer's waker cannot set a timer, as glommio has its timers borrowed
//! then. Instead it polls a channel that never connects, whose waker glommio calls next, and that sets the timer.
//!
//! Only a task can start the beat, and the very first turn can be lost too. Until then a thread does the waking.

use futures::{FutureExt, future::LocalBoxFuture};
use glommio::{LocalExecutor, channels::shared_channel, timer::Timer};
use std::{
    cell::RefCell,
    io,
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    task::{Context, Poll, Wake, Waker},
    thread::{self, JoinHandle},
    time::Duration,
};

const NUDGE_PAUSE: Duration = Duration::from_millis(5);

thread_local! {
    static PULSE: RefCell<Option<Pulse>> = const { RefCell::new(None) };
}

struct Pulse {
    beat: Box<dyn FnMut() -> Duration>,
    timer: Option<Timer>,
    connecting: LocalBoxFuture<'static, ()>,
}

/// A waker that takes the pulse through one of its two steps.
struct Step(fn(&mut Pulse));

impl Wake for Step {
    fn wake(self: Arc<Self>) {
        PULSE.with_borrow_mut(|pulse| pulse.as_mut().map(self.0));
    }
}

fn then(step: fn(&mut Pulse)) -> Waker {
    Arc::new(Step(step)).into()
}

impl Pulse {
    fn poll_channel(&mut self) {
        _ = self.connecting.poll_unpin(&mut Context::from_waker(&then(Self::set_timer)));
    }

    fn set_timer(&mut self) {
        let (pause, waker) = ((self.beat)(), then(Self::poll_channel));
        // A timer that is due by its first poll wakes nobody.
        while self.timer.insert(Timer::new(pause)).poll_unpin(&mut Context::from_waker(&waker)).is_ready() {}
    }
}

/// Keeps the beat going until it is dropped, which must be before the executor is.
pub struct Beating(());

impl Drop for Beating {
    fn drop(&mut self) {
        PULSE.take();
    }
}

/// `beat` returns the pause until its next call, a millisecond or more. It may wake tasks, but not use glommio.
pub fn start(beat: impl FnMut() -> Duration + 'static) -> Beating {
    let connecting = Box::pin(async {
        let (sender, _never_connected) = shared_channel::new_bounded::<()>(1);
        sender.connect().await;
    });
    PULSE.set(Some(Pulse { beat: Box::new(beat), timer: None, connecting }));
    then(Pulse::poll_channel).wake();
    Beating(())
}

/// A thread that wakes an executor which may not have run any task yet.
pub struct Nudging {
    _woken: glommio::Task<()>,
    stop: mpsc::Sender<()>,
    thread: JoinHandle<()>,
}

impl Nudging {
    pub fn start(executor: &LocalExecutor) -> io::Result<Self> {
        let (tell, told) = mpsc::sync_channel(1);
        // glommio polls it before `spawn` returns.
        let _woken = executor.spawn(std::future::poll_fn(move |context| {
            _ = tell.try_send(context.waker().clone());
            Poll::Pending
        }));
        let (waker, (stop, stopped)) = (told.try_recv().map_err(io::Error::other)?, mpsc::channel());
        let thread = thread::Builder::new().name("nudge".into()).spawn(move || {
            while stopped.recv_timeout(NUDGE_PAUSE) == Err(RecvTimeoutError::Timeout) {
                waker.wake_by_ref();
            }
        })?;
        Ok(Self { _woken, stop, thread })
    }

    /// Call it from a task. The thread has ended by the return, so it cannot outlive the executor.
    pub fn stop(self) {
        drop(self.stop);
        _ = self.thread.join();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::oneshot;

    #[test]
    fn the_beat_goes_on_while_no_task_runs() {
        let (done, all_beaten) = oneshot::channel();
        let (mut done, mut beats) = (Some(done), 0);
        let beat = move || {
            beats += 1;
            _ = done.take_if(|_| beats == 20).map(|done| done.send(()));
            Duration::from_millis(1)
        };
        let only_task = async {
            let _beating = start(beat);
            // Nothing else is due before this limit, so the executor sleeps unless the beat wakes it.
            let limit = Timer::new(Duration::from_secs(60));
            matches!(futures::future::select(limit, all_beaten).await, futures::future::Either::Right(_))
        };
        assert!(LocalExecutor::default().run(only_task));
    }

    #[test]
    fn an_executor_is_woken_from_before_its_first_task() {
        let executor = LocalExecutor::default();
        let nudging = Nudging::start(&executor).unwrap();
        let sees_another_task_run = async {
            for _ in 0..600 {
                Timer::new(NUDGE_PAUSE * 20).await;
                // The count starts afresh at each reading.
                if glommio::executor().executor_stats().tasks_executed() > 2 {
                    return true;
                }
            }
            false
        };
        assert!(executor.run(sees_another_task_run.inspect(|_| nudging.stop())));
    }
}
