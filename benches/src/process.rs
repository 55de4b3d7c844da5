//! What processes on this machine have used, from /proc.

use anyhow::{Context, Result};
use std::time::Duration;

/// The unit of CPU time in /proc, which Linux keeps the same for user space.
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub cpu: Duration,
    pub resident_bytes: u64,
}

impl Usage {
    /// The sum over these processes and their descendants.
    pub fn of(pids: &[u32]) -> Result<Self> {
        pids.iter().try_fold(Self::default(), |sum, pid| {
            Ok(sum.plus(Self::of_family(*pid).with_context(|| format!("cannot read the usage of process {pid}"))?))
        })
    }

    fn of_family(pid: u32) -> Option<Self> {
        let threads = std::fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten();
        let children: String =
            threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("children")).ok()).collect();
        let families = children.split_whitespace().filter_map(|child| Self::of_family(child.parse().ok()?));
        Some(families.fold(Self::read(pid)?, Self::plus))
    }

    fn plus(self, other: Self) -> Self {
        Self { cpu: self.cpu + other.cpu, resident_bytes: self.resident_bytes + other.resident_bytes }
    }

    fn read(pid: u32) -> Option<Self> {
        let read = |file| std::fs::read_to_string(format!("/proc/{pid}/{file}")).ok();
        let (stat, status) = (read("stat")?, read("status")?);
        // User and system time are the 14th and 15th fields. The second, the name, may hold spaces.
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        let ticks: u32 = times.map(|field| field.parse::<u32>().ok()).sum::<Option<_>>()?;
        let resident_kib: u64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
        Some(Self { cpu: TICK * ticks, resident_bytes: resident_kib << 10 })
    }
}
