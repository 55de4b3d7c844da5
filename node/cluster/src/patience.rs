//! Waiting out a node that has just been killed.

use std::{thread, time::Duration};

const ATTEMPTS: u32 = 100;
const PAUSE: Duration = Duration::from_millis(20);

/// Tries `take` for two seconds while it fails as busy. The kernel tears a process's io_uring down after the process
/// has gone, and until then its ports and devices are still held. It blocks.
pub fn once_released<T, E>(take: impl Fn() -> Result<T, E>, is_busy: impl Fn(&E) -> bool) -> Result<T, E> {
    for _ in 1..ATTEMPTS {
        match take() {
            Err(error) if is_busy(&error) => thread::sleep(PAUSE),
            outcome => return outcome,
        }
    }
    take()
}
