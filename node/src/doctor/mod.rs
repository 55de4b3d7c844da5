//! `ballast doctor`: whether this machine can run a node with these settings, and the cure for each thing in the way.
//!
//! It changes nothing. A failure is what would stop a start or put data at risk, and a warning what would cost speed or
//! cause trouble later.

mod clock;
mod storage;
mod system;

use crate::{admin::output::print, config::Config};
use anyhow::{Result, bail};
use serde::Serialize;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast doctor
  ballast doctor --data-dir /var/lib/ballast --disk /dev/nvme1n1
  runuser -u ballast -- ballast doctor --config /etc/ballast/ballast.toml

It takes the settings of `ballast serve`. Run it as the node's user. It exits with 1 if a check fails.")]
pub struct Command {
    #[command(flatten)]
    config: Config,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Failed,
}

#[derive(Debug, Serialize)]
struct Finding {
    verdict: Verdict,
    found: String,
    /// There is one unless the verdict is `Ok`.
    cure: Option<String>,
}

#[derive(Serialize)]
struct Checked {
    check: &'static str,
    #[serde(flatten)]
    finding: Finding,
}

impl Finding {
    fn ok(found: impl ToString) -> Self {
        Self { verdict: Verdict::Ok, found: found.to_string(), cure: None }
    }

    fn warning(found: impl ToString, cure: impl ToString) -> Self {
        Self { verdict: Verdict::Warning, found: found.to_string(), cure: Some(cure.to_string()) }
    }

    fn failed(found: impl ToString, cure: impl ToString) -> Self {
        Self { verdict: Verdict::Failed, ..Self::warning(found, cure) }
    }

    /// From an error that would stop a start. Those are worded as `cause: cure`.
    fn refusal(error: impl ToString) -> Self {
        let text = error.to_string();
        let (cause, cure) = text.rsplit_once(": ").unwrap_or((&text, "see docs/configuration.md"));
        Self::failed(cause, cure)
    }
}

impl Command {
    pub fn run(self) -> Result<()> {
        let checks = examine(&self.config.load()?);
        match self.json {
            true => print(&serde_json::to_string_pretty(&checks)?)?,
            false => checks.iter().try_for_each(|checked| print(&describe(checked)))?,
        }
        let failed = checks.iter().filter(|checked| checked.finding.verdict == Verdict::Failed).count();
        if failed > 0 {
            bail!("{failed} of {} checks failed", checks.len());
        }
        Ok(())
    }
}

fn examine(config: &Config) -> Vec<Checked> {
    let cpus = config.cpus();
    let mut checks = vec![
        ("kernel", system::kernel(&rustix::system::uname().release().to_string_lossy())),
        ("io_uring", system::io_uring()),
        ("memlock", system::memlock(cpus.len())),
        ("open files", system::open_files()),
        ("cpu", system::cpu(system::has_cpu_feature)),
        ("cores", system::cores(&cpus)),
        ("clock", clock::time(ballast_io::wall_clock(), clock::is_synchronised())),
        ("clock source", clock::source(clock::current_source().as_deref())),
        ("data directory", storage::data_directory(config.data_dir())),
    ];
    checks.extend(storage::disks(config).into_iter().map(|finding| ("disk", finding)));
    checks.into_iter().map(|(check, finding)| Checked { check, finding }).collect()
}

fn describe(Checked { check, finding }: &Checked) -> String {
    let verdict = match finding.verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "WARNING",
        Verdict::Failed => "FAILED",
    };
    let cure = finding.cure.as_ref().map(|cure| format!("\n{:25}Cure: {cure}", "")).unwrap_or_default();
    format!("{verdict:9}{check:16}{}{cure}", finding.found)
}
