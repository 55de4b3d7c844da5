//! Passing the CPU to a helper thread that has been given a job.
//!
//! A helper that shares a core's CPU would otherwise wait until the core sleeps, or has used up a slice of several
//! milliseconds. The core is also spared going to sleep and being woken.

use super::queues;
use crate::Event;

thread_local! {
    static JOB_GIVEN: Event = const { Event::new() };
}

/// Call once on each new executor.
pub fn start() {
    // In a queue of its own it runs after the tasks that are ready, so their jobs share one context switch.
    queues::spawn_apart(Box::pin(async {
        loop {
            JOB_GIVEN.with(Event::listen).await;
            std::thread::yield_now();
        }
    }));
}

pub fn note_job() {
    // At a thread's end there is nobody to tell. The first listener may be that of an executor which has ended.
    _ = JOB_GIVEN.try_with(|event| event.notify(usize::MAX));
}
