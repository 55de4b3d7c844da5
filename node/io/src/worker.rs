//! Helper threads, for calls that would block a core.

use crate::{channel, host, oneshot, sim};
use std::{io, panic, time::Duration};

type Job = Box<dyn FnOnce() + Send>;

/// A queue of blocking jobs and the threads that take from it. With one thread, jobs run in the order given.
/// The threads end once every clone is dropped and the queue is empty.
#[derive(Clone)]
pub struct Worker {
    /// Bounded by its callers, each of which waits for its job.
    jobs: channel::Sender<Job>,
}

impl Worker {
    pub fn new(name: &str, threads: usize) -> io::Result<Self> {
        Self::start(name, threads, host::cores::become_helper_thread)
    }

    /// For long computations: its threads get about a tenth of a CPU that a core is busy on.
    pub fn background(name: &str, threads: usize) -> io::Result<Self> {
        Self::start(name, threads, || {
            host::cores::become_helper_thread();
            // On Linux this is the calling thread's alone. It only tunes scheduling, so a refusal is harmless.
            _ = rustix::process::nice(10);
        })
    }

    fn start(name: &str, threads: usize, prepare_thread: fn()) -> io::Result<Self> {
        let (jobs, queue) = channel::unbounded::<Job>();
        for _ in 0..threads {
            let queue = queue.clone();
            if sim::is_running() {
                crate::spawn(async move {
                    while let Ok(job) = queue.recv().await {
                        crate::sleep(Duration::from_micros(crate::random_below(200))).await;
                        job();
                    }
                })
                .detach();
            } else {
                std::thread::Builder::new().name(name.into()).spawn(move || {
                    prepare_thread();
                    while let Ok(job) = queue.recv_blocking() {
                        job();
                    }
                })?;
            }
        }
        Ok(Self { jobs })
    }

    /// Queues the job at once. It runs even if the returned future is dropped; its panic surfaces in the caller.
    pub fn run<T, F>(&self, job: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (answer, answered) = oneshot::channel();
        _ = self.jobs.try_send(Box::new(move || _ = answer.send(panic::catch_unwind(panic::AssertUnwindSafe(job)))));
        host::helpers::note_job();
        async move {
            match answered.await {
                Ok(Ok(output)) => output,
                Ok(Err(panic)) => panic::resume_unwind(panic),
                // Only a simulated machine's death drops a job.
                Err(oneshot::Canceled) => std::future::pending().await,
            }
        }
    }
}
