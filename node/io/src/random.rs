//! Randomness: from the seed in the simulator, from the kernel on the host.

use crate::sim;
use std::cell::RefCell;

thread_local! {
    static QUICK: RefCell<fastrand::Rng> = {
        let mut seed = [0; 8];
        fill_random(&mut seed);
        RefCell::new(fastrand::Rng::with_seed(u64::from_le_bytes(seed)))
    };
}

fn with_generator<T>(draw: impl FnOnce(&mut fastrand::Rng) -> T) -> T {
    if sim::is_running() { sim::with_generator(draw) } else { QUICK.with_borrow_mut(draw) }
}

/// Quick and predictable: for jitter and placement, never for a secret.
pub fn random() -> u64 {
    with_generator(|generator| generator.u64(..))
}

/// As [`random`], in `0..limit`. Zero when `limit` is zero.
pub fn random_below(limit: u64) -> u64 {
    with_generator(|generator| generator.u64(..limit.max(1)))
}

/// Fit for keys and nonces, on the host.
pub fn fill_random(bytes: &mut [u8]) {
    if sim::is_running() {
        sim::with_generator(|generator| generator.fill(bytes));
    } else {
        getrandom::fill(bytes).expect("every kernel with io_uring has getrandom");
    }
}
