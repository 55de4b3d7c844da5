//! How long the machine has been up, which unlike the monotonic clock means the same to the next process.

use crate::sim;
use std::{fs, time::Duration};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Boot {
    /// Differs for each machine, and after each boot.
    pub id: u128,
    pub uptime: Duration,
}

/// `None` where `/proc` does not say. The kernel answers from memory, so this does not block.
pub fn boot() -> Option<Boot> {
    if sim::is_running() {
        return Some(Boot { id: sim::boot_id(), uptime: sim::monotonic_clock() });
    }
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().replace('-', "");
    let uptime_secs = fs::read_to_string("/proc/uptime").ok()?.split(' ').next()?.parse().ok()?;
    Some(Boot { id: u128::from_str_radix(&id, 16).ok()?, uptime: Duration::try_from_secs_f64(uptime_secs).ok()? })
}
