//! The kernel, the process's limits and the CPU.

use super::Finding;
use crate::admin::output::size;
use ballast_io::RuntimeError;
use rustix::process::{Resource, getrlimit};

const OLDEST_KERNEL: (u32, u32) = (5, 15);
const ENOUGH_OPEN_FILES: u64 = 65_536;
/// Each, and what is slow without it.
const HELPFUL_FEATURES: [(&str, &str); 2] = [("aes", "encryption and TLS"), ("pclmulqdq", "checksums")];
/// A node uses these where it finds them.
const OPTIONAL_FEATURES: [&str; 2] = ["sha", "avx512f"];

pub fn kernel(release: &str) -> Finding {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    let cure = format!("use Linux {}.{} or later", OLDEST_KERNEL.0, OLDEST_KERNEL.1);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) if (major, minor) >= OLDEST_KERNEL => {
            Finding::ok(format!("Linux {release}"))
        }
        (Some(Ok(_)), Some(Ok(_))) => Finding::failed(format!("Linux {release} is too old"), cure),
        _ => Finding::warning(format!("the kernel's release, {release:?}, has no version"), cure),
    }
}

/// Runs an executor, as a node would.
pub fn io_uring() -> Finding {
    match ballast_io::block_on(async {}) {
        Ok(()) => Finding::ok("a core starts"),
        Err(RuntimeError::LowMemlock { .. }) => Finding::warning("not tried", "raise the locked-memory limit first"),
        Err(RuntimeError::Start(cause)) => {
            Finding::failed(format!("a core does not start: {cause}"), "use a newer kernel, and allow it io_uring")
        }
        Err(error) => Finding::refusal(error),
    }
}

pub fn memlock(cores: usize) -> Finding {
    if let Err(error @ RuntimeError::LowMemlock { .. }) = ballast_io::check_runtime(cores) {
        return Finding::refusal(error);
    }
    let limit = getrlimit(Resource::Memlock).current.map_or("no limit".into(), size);
    Finding::ok(format!("{limit}, which is enough"))
}

/// A node raises its limit to the hard one.
pub fn open_files() -> Finding {
    match getrlimit(Resource::Nofile).maximum {
        Some(limit) if limit < ENOUGH_OPEN_FILES => Finding::warning(
            format!("at most {limit}, and each connection takes one"),
            format!("raise it to {ENOUGH_OPEN_FILES} or more with `ulimit -n`, or LimitNOFILE= in a systemd unit"),
        ),
        Some(limit) => Finding::ok(format!("at most {limit}")),
        None => Finding::ok("no limit"),
    }
}

pub fn has_cpu_feature(name: &str) -> bool {
    #[cfg(target_arch = "x86_64")]
    match name {
        "avx2" => return is_x86_feature_detected!("avx2"),
        "aes" => return is_x86_feature_detected!("aes"),
        "pclmulqdq" => return is_x86_feature_detected!("pclmulqdq"),
        "sha" => return is_x86_feature_detected!("sha"),
        "avx512f" => return is_x86_feature_detected!("avx512f"),
        _ => {}
    }
    false
}

pub fn cpu(has: impl Fn(&str) -> bool) -> Finding {
    const CURE: &str = "use a newer x86-64 CPU, or have the hypervisor pass on its host's features";
    if !has("avx2") {
        return Finding::failed("no AVX2, which erasure coding needs", CURE);
    }
    if let Some((feature, slowed)) = HELPFUL_FEATURES.iter().find(|(feature, _)| !has(feature)) {
        return Finding::warning(format!("no {}, so {slowed} will be slow", feature.to_uppercase()), CURE);
    }
    let all = ["avx2"].into_iter().chain(HELPFUL_FEATURES.map(|(feature, _)| feature)).chain(OPTIONAL_FEATURES);
    Finding::ok(all.filter(|feature| has(feature)).collect::<Vec<_>>().join(", ").to_uppercase())
}

pub fn cores(cpus: &[usize]) -> Finding {
    match crate::serve::take_cpus(cpus) {
        Ok(()) => Finding::ok(format!("{} to run on", cpus.len())),
        Err(error) => Finding::refusal(error.root_cause()),
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Verdict, *};

    #[test]
    fn kernels_are_compared_by_number() {
        let verdicts = ["5.4.0-216-generic", "5.15.0", "6.1.0-37-amd64", "10.0", "odd"].map(|it| kernel(it).verdict);
        assert_eq!(verdicts, [Verdict::Failed, Verdict::Ok, Verdict::Ok, Verdict::Ok, Verdict::Warning]);
    }

    #[test]
    fn only_avx2_is_needed() {
        let verdicts = ["avx2", "aes", "avx512f"].map(|lacking| cpu(|feature| feature != lacking).verdict);
        assert_eq!(verdicts, [Verdict::Failed, Verdict::Warning, Verdict::Ok]);
    }
}
