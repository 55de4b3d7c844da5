//! Starting executors, and choosing the CPUs that threads run on.

use super::{bulk, helpers, pulse::Nudging, queues, ring};
use glommio::{LocalExecutorBuilder, Placement};
use rustix::{
    process::{self, Resource},
    thread::{self, CpuSet},
};
use std::{io, thread::JoinHandle, time::Duration};

/// What glommio asks for, for each executor.
const MEMLOCK_BYTES_PER_CORE: u64 = 512 << 10;
/// How long a task queue runs before sockets are polled and the other queue gets its turn.
const TURN: Duration = Duration::from_millis(1);
/// Request handlers are large futures, and unoptimised builds copy them on the stack.
const STACK_BYTES: usize = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum RuntimeError {
    #[error(
        "io_uring is not available ({0}): use Linux 5.15 or later, set the sysctl kernel.io_uring_disabled to 0, \
         and in a container allow the io_uring system calls in its seccomp profile"
    )]
    NoIoUring(io::Error),
    #[error(
        "the locked-memory limit is {limit_kib} KiB, and io_uring needs {needed_kib} KiB: raise it with `ulimit -l`, \
         or LimitMEMLOCK= in a systemd unit"
    )]
    LowMemlock { limit_kib: u64, needed_kib: u64 },
    #[error("CPU {cpu} is not one that this process may use: choose among {allowed:?}")]
    NoSuchCpu { cpu: usize, allowed: Vec<usize> },
    #[error("could not start a core: {0}")]
    Start(String),
}

/// Finds, before glommio does so obscurely, what would stop `cores` executors from running. Also lifts the soft
/// limits on locked memory and open files to the hard ones.
pub fn check_runtime(cores: usize) -> Result<(), RuntimeError> {
    for resource in [Resource::Memlock, Resource::Nofile] {
        let maximum = process::getrlimit(resource).maximum;
        // If this is refused, the old limit stands and is judged below.
        _ = process::setrlimit(resource, process::Rlimit { current: maximum, maximum });
    }
    let needed = MEMLOCK_BYTES_PER_CORE * cores as u64;
    if let Some(limit) = process::getrlimit(Resource::Memlock).current.filter(|limit| *limit < needed) {
        return Err(RuntimeError::LowMemlock { limit_kib: limit >> 10, needed_kib: needed >> 10 });
    }
    io_uring::IoUring::new(2).map(drop).map_err(RuntimeError::NoIoUring)
}

/// The CPUs of the process, as its main thread has them.
pub fn allowed_cpus() -> Vec<usize> {
    let set = thread::sched_getaffinity(Some(process::getpid())).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|cpu| set.is_set(*cpu)).collect()
}

/// Holds the process to `cpus`, helper threads included. Call it from the main thread, before any other starts.
pub fn confine_to_cpus(cpus: &[usize]) -> Result<(), RuntimeError> {
    let allowed = allowed_cpus();
    if let Some(&cpu) = cpus.iter().find(|cpu| !allowed.contains(cpu)) {
        return Err(RuntimeError::NoSuchCpu { cpu, allowed });
    }
    run_on(cpus).map_err(|error| RuntimeError::Start(error.to_string()))
}

fn run_on(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|cpu| set.set(*cpu));
    Ok(thread::sched_setaffinity(None, &set)?)
}

/// Frees the thread from the pin of the core that started it. As a batch thread it does not preempt a core when it
/// is woken, so its jobs gather and share one context switch.
#[allow(unsafe_code)]
pub fn become_helper_thread() {
    // Both only tune scheduling, so a refusal is harmless.
    _ = run_on(&allowed_cpus());
    // SAFETY: the parameter outlives the call, and pid 0 is the calling thread.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &libc::sched_param { sched_priority: 0 }) };
}

/// Runs `main` on a new thread with an executor pinned to `cpu`. Its other tasks end when `main` does.
pub fn start_core<F, T>(
    cpu: usize,
    main: impl FnOnce() -> F + Send + 'static,
) -> io::Result<JoinHandle<Result<T, RuntimeError>>>
where
    F: Future<Output = T>,
    T: Send + 'static,
{
    let thread = std::thread::Builder::new().name(format!("core-{cpu}")).stack_size(STACK_BYTES);
    thread.spawn(move || run(Placement::Fixed(cpu), async { main().await }))
}

/// Runs `main` on the calling thread, unpinned: for tools and tests.
pub fn block_on<T>(main: impl Future<Output = T>) -> Result<T, RuntimeError> {
    check_runtime(1)?;
    run(Placement::Unbound, main)
}

fn run<T>(placement: Placement, main: impl Future<Output = T>) -> Result<T, RuntimeError> {
    // Disk I/O has its own ring and buffers, so glommio's registered memory would lie unused.
    let builder = LocalExecutorBuilder::new(placement).io_memory(0).ring_depth(512).preempt_timer(TURN);
    let executor = builder.make().map_err(|error| RuntimeError::Start(error.to_string()))?;
    let nudging = Nudging::start(&executor).map_err(|error| RuntimeError::Start(error.to_string()))?;
    executor.run(async {
        let _pulse = queues::create();
        nudging.stop();
        helpers::start();
        bulk::start().map_err(|error| RuntimeError::Start(error.to_string()))?;
        let _ring = ring::start().map_err(RuntimeError::NoIoUring)?;
        Ok(main.await)
    })
}
