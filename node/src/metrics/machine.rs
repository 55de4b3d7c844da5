//! The process, its data directory, its certificate and its audit log.

use super::page::Page;
use crate::serve::ServedCertificate;
use anyhow::{Context, Result};
use ballast_io::{Worker, lock::Mutex};
use ballast_observe::audit::{AuditLog, Stream, Totals};
use ballast_types::Timestamp;
use rustix::process::{Resource, getrlimit};
use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use x509_parser::parse_x509_certificate;

/// Linux's USER_HZ, the unit of the times in /proc.
const TICK: Duration = Duration::from_millis(10);

pub struct Machine {
    data_dir: PathBuf,
    cores: usize,
    certificate: Option<ServedCertificate>,
    audit: Option<AuditLog>,
    started: Timestamp,
    worker: Worker,
    /// Held by the worker's job, so that jobs do not pile up behind a file system that hangs.
    turn: Arc<Mutex<()>>,
}

impl Machine {
    pub fn new(
        data_dir: &Path,
        cores: usize,
        certificate: Option<ServedCertificate>,
        audit: Option<AuditLog>,
    ) -> Result<Self> {
        let (started, worker) = (ballast_io::wall_clock(), Worker::new("metrics", 1)?);
        Ok(Self { data_dir: data_dir.into(), cores, certificate, audit, started, worker, turn: Arc::default() })
    }

    /// What needs no system call.
    pub(super) fn write_at_hand(&self, page: &mut Page) {
        page.gauge("process_start_time_seconds", "When the node started, since 1970.").value(self.started.as_secs());
        page.gauge("process_cores", "The CPUs that the node runs on.").value(self.cores);
        let mut by_stream = |name, help, count: fn(Totals) -> u64| {
            let of_log = |log: &AuditLog| Stream::ALL.map(|stream| (stream.name(), count(log.totals(stream))));
            page.counter(name, help).each("stream", self.audit.iter().flat_map(of_log));
        };
        by_stream("audit_records_total", "Written to the audit log and flushed.", |totals| totals.written);
        by_stream("audit_dropped_records_total", "Left out of the audit log.", |totals| totals.dropped);
    }

    pub(super) async fn collect(&self) -> Result<Page> {
        let (turn, data_dir, certificate) =
            (self.turn.lock_arc().await, self.data_dir.clone(), self.certificate.clone());
        let read = move || {
            let (_turn, mut page) = (turn, Page::default());
            write_process(&mut page)?;
            let space = rustix::fs::statvfs(&data_dir).context("cannot measure the data directory")?;
            let bytes = |blocks: u64| blocks.saturating_mul(space.f_frsize);
            page.gauge("data_directory_size_bytes", "Of the file system that holds the metadata.")
                .value(bytes(space.f_blocks));
            page.gauge("data_directory_free_bytes", "What is left of it.").value(bytes(space.f_bavail));
            let expiry =
                page.gauge("certificate_expiry_timestamp_seconds", "When the chain that HTTPS serves runs out.");
            if let Some(seconds) = certificate.as_ref().and_then(first_expiry) {
                expiry.value(seconds as f64);
            }
            Ok(page)
        };
        self.worker.run(read).await
    }
}

fn first_expiry(certificate: &ServedCertificate) -> Option<i64> {
    certificate
        .chain()
        .iter()
        .filter_map(|der| Some(parse_x509_certificate(der).ok()?.1.validity().not_after.timestamp()))
        .min()
}

fn write_process(page: &mut Page) -> Result<()> {
    let stat = fs::read_to_string("/proc/self/stat").context("cannot read /proc/self/stat")?;
    // Numbered as in proc_pid_stat(5). The second field is the program's name, which may hold spaces.
    let after_name: Vec<_> = stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
    let field = |number: usize| {
        after_name.get(number - 3).and_then(|text| text.parse::<u64>().ok()).context("/proc/self/stat is malformed")
    };
    let cpu_seconds = (field(14)? + field(15)?) as f64 * TICK.as_secs_f64();
    page.counter("process_cpu_seconds_total", "CPU time, in the program and in the kernel.").value(cpu_seconds);
    page.gauge("process_threads", "Cores and their helpers.").value(field(20)?);
    page.gauge("process_resident_memory_bytes", "Memory in use.").value(resident_bytes()?);
    let open = fs::read_dir("/proc/self/fd").context("cannot read /proc/self/fd")?.count();
    page.gauge("process_open_fds", "Open connections and files.").value(open);
    page.gauge("process_max_fds", "The limit on those.").value(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX));
    Ok(())
}

fn resident_bytes() -> Result<u64> {
    let status = fs::read_to_string("/proc/self/status").context("cannot read /proc/self/status")?;
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<u64>().ok());
    Ok(kib.context("/proc/self/status has no VmRSS")? << 10)
}
