//! `ballast-appliance upgrade`, on the operator's machine. It keeps no state: run again, it skips what is done.

use super::Report;
use crate::{
    bundle::{Head, Release},
    files,
    tool::{Run, command},
};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::{
    path::PathBuf,
    process::Command,
    thread,
    time::{Duration, Instant},
};

const POLL: Duration = Duration::from_secs(10);
/// A moment of bad health, such as a late heartbeat, does not stop a rollout.
const PASSING_TROUBLE_SECS: u64 = 60;

#[derive(clap::Args)]
pub struct Rollout {
    /// The FILE.bundle that `build --signing-key` wrote
    #[arg(long, value_name = "FILE")]
    bundle: PathBuf,
    /// A configuration file for ssh, in place of ~/.ssh/config
    #[arg(long, value_name = "FILE")]
    ssh_config: Option<PathBuf>,
    /// How long to wait for a machine to come back, and then for the cluster to be healthy
    #[arg(long, value_name = "SECONDS", default_value = "3600")]
    wait_secs: u64,
    /// The machines, in order, as ssh names them
    #[arg(required = true, value_name = "HOST")]
    hosts: Vec<String>,
}

impl Rollout {
    pub fn run(&self) -> Result<()> {
        let release = Head::read(files::open(&self.bundle)?)?.claimed_release()?;
        for host in &self.hosts {
            self.report(host).with_context(|| format!("cannot reach {host}, so nothing was changed"))?;
        }
        for host in &self.hosts {
            self.upgrade(host, &release).with_context(|| format!("stopped at {host}"))?;
        }
        println!("Every machine runs {release}. When you no longer need a way back: ballast admin formats enable");
        Ok(())
    }

    fn upgrade(&self, host: &str, release: &Release) -> Result<()> {
        let before = self.report(host)?;
        if before.release != *release {
            self.wait(host, PASSING_TROUBLE_SECS, is_healthy)?;
            println!(
                "{host}: {}",
                self.ssh(host, "ballast-appliance stage").run_from(files::open(&self.bundle)?.into())?
            );
            // Sending a bundle takes a while.
            self.wait(host, PASSING_TROUBLE_SECS, is_healthy)
                .context("the upgrade is staged, and the machine was not rebooted")?;
            // The connection may end before the command does. The wait below finds out whether it rebooted.
            _ = self.ssh(host, "systemctl reboot").run();
        }
        let after = self.wait(host, self.wait_secs, |report| {
            ensure!(before.release == *release || report.boot_id != before.boot_id, "it has not rebooted");
            ensure!(report.confirmed, "its boot is not confirmed");
            Ok(())
        })?;
        if after.release != *release {
            let cause = after.upgrade_failure.as_deref().unwrap_or("the new release did not start");
            bail!("it fell back to {}: {cause}", after.release);
        }
        self.wait(host, self.wait_secs, is_healthy)?;
        println!("{host}: runs {release}, and the cluster is healthy.");
        Ok(())
    }

    fn wait(&self, host: &str, limit_secs: u64, check: impl Fn(&Report) -> Result<()>) -> Result<Report> {
        let started = Instant::now();
        loop {
            match self.report(host).and_then(|report| check(&report).map(|()| report)) {
                Ok(report) => return Ok(report),
                Err(cause) if started.elapsed().as_secs() >= limit_secs => {
                    return Err(anyhow!("after {limit_secs} seconds, {cause:#}"));
                }
                Err(_) => thread::sleep(POLL),
            }
        }
    }

    fn report(&self, host: &str) -> Result<Report> {
        serde_json::from_str(&self.ssh(host, "ballast-appliance status").run()?).context("cannot read its status")
    }

    fn ssh(&self, host: &str, remote: &str) -> Command {
        let mut ssh =
            command!("ssh", "-l", "root", "-oBatchMode=yes", "-oConnectTimeout=30", "-oServerAliveInterval=15");
        if let Some(path) = &self.ssh_config {
            ssh.arg("-F").arg(path);
        }
        ssh.args(["--", host, remote]);
        ssh
    }
}

fn is_healthy(report: &Report) -> Result<()> {
    ensure!(report.health == "ok", "the cluster is {}: {}", report.health, report.problems.join("; "));
    Ok(())
}
