//! The wall clock, which signatures, locks and lifecycle rules go by, and how quickly it can be read.

use super::Finding;
use ballast_types::Timestamp;

/// The start of 2025. No build of this program is older.
const EARLIEST: Timestamp = Timestamp::from_secs(1_735_689_600);
const CURE: &str = "run chrony or systemd-timesyncd, with a time server that this machine can reach";
/// Reading one of these takes a system call and a trip to a device, several times in each request.
const SLOW_SOURCES: [&str; 5] = ["hpet", "acpi_pm", "xen", "jiffies", "refined-jiffies"];

/// Whether anything keeps the clock right. `None` if the kernel will not say.
#[allow(unsafe_code)]
pub fn is_synchronised() -> Option<bool> {
    // SAFETY: a `timex` is plain integers, and it outlives the call. With `modes` zero, the call only reads the clock.
    let state = unsafe { libc::adjtimex(&mut std::mem::zeroed()) };
    (state >= 0).then_some(state != libc::TIME_ERROR)
}

pub fn time(now: Timestamp, is_synchronised: Option<bool>) -> Finding {
    match is_synchronised {
        _ if now < EARLIEST => {
            Finding::failed(format!("{now} is long past, so every signature would be refused"), CURE)
        }
        Some(true) => Finding::ok(format!("{now}, synchronised")),
        Some(false) => Finding::warning(format!("{now}, and nothing keeps it right"), CURE),
        None => Finding::warning(format!("{now}, and the kernel will not say whether it is synchronised"), CURE),
    }
}

pub fn current_source() -> Option<String> {
    let name = std::fs::read_to_string("/sys/devices/system/clocksource/clocksource0/current_clocksource").ok()?;
    Some(name.trim().into())
}

pub fn source(name: Option<&str>) -> Finding {
    match name {
        Some(name) if SLOW_SOURCES.contains(&name) => Finding::warning(
            format!("{name} is slow to read, which slows every request"),
            "boot with clocksource=tsc, and look in `dmesg` for why the kernel did not choose it",
        ),
        Some(name) => Finding::ok(name),
        None => Finding::warning("unknown", "run this where /sys is mounted"),
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Verdict, *};

    #[test]
    fn a_clock_is_judged_by_its_date_its_keeper_and_its_source() {
        let findings =
            [time(Timestamp::default(), Some(true)), time(EARLIEST, Some(false)), time(EARLIEST, Some(true))];
        assert_eq!(findings.map(|finding| finding.verdict), [Verdict::Failed, Verdict::Warning, Verdict::Ok]);
        assert_eq!(["hpet", "tsc"].map(|name| source(Some(name)).verdict), [Verdict::Warning, Verdict::Ok]);
    }
}
