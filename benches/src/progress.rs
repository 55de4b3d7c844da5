//! A line on standard error that shows how a phase is going, and Ctrl-C.

use std::{
    io::{IsTerminal, stderr},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::{self, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// The first SIGINT or SIGTERM ends the load, so that the clean-up runs. The second ends the process.
pub fn catch_interrupts() -> std::io::Result<()> {
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, INTERRUPTED.clone())?;
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Relaxed)
}

#[derive(Default)]
pub struct Progress {
    done: AtomicU64,
    errors: AtomicU64,
}

impl Progress {
    pub fn count(&self, done: u64, errors: u64) {
        self.done.fetch_add(done, Relaxed);
        self.errors.fetch_add(errors, Relaxed);
    }

    /// Runs `work`. A terminal sees its counts as they grow, and a log only its title.
    pub fn show<T>(title: &str, work: impl FnOnce(&Arc<Self>) -> T) -> T {
        let progress = &Arc::<Self>::default();
        if !stderr().is_terminal() {
            eprintln!("{title}");
            return work(progress);
        }
        let (_running, ended) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            let (_running, start) = (_running, Instant::now());
            scope.spawn(move || {
                while ended.recv_timeout(Duration::from_millis(250)) == Err(RecvTimeoutError::Timeout) {
                    let (done, errors) = (progress.done.load(Relaxed), progress.errors.load(Relaxed));
                    let seconds = start.elapsed().as_secs_f64();
                    let rate = done as f64 / seconds;
                    eprint!("\r\x1b[K{title}: {seconds:.0} s, {done} done, {rate:.0} a second, {errors} errors");
                }
                eprint!("\r\x1b[K");
            });
            work(progress)
        })
    }
}
