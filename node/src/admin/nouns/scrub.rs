//! `ballast admin scrub`.

use super::{
    repair::{self, GetUpkeep, List},
    status::GetStatus,
};
use crate::admin::{
    ApiError, Host, Operation, Routes, Session,
    output::{Progress, size},
};
use anyhow::{Result, bail};
use ballast_grid::{Casualty, ScrubTally, UpkeepStatus};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{thread, time::Duration};

const POLL_INTERVAL: Duration = Duration::from_millis(300);
/// A range may be between leaders for a while, and the scrub goes on when it has one.
const FAILED_POLLS_ALLOWED: u32 = 30;

/// Check every stored block against its checksum
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ballast admin scrub run --wait
  ballast admin scrub status

A slow scrub also runs by itself. `ballast admin settings set scrub_mib_per_second N` changes its speed.")]
pub struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Start a scrub of the whole cluster now, at the speed of repair
    Run {
        /// Return when what it found is repaired. Exits 1 if something could not be checked or mended
        #[arg(long)]
        wait: bool,
    },
    /// Show how far the latest scrub is, and what it found
    Status,
}

impl Command {
    pub fn run(self, session: &Session) -> Result<()> {
        match self.verb {
            Verb::Run { wait: false } => {
                session.run(&Run {}, |()| "Started. `ballast admin scrub status` shows how far it is.")
            }
            Verb::Run { wait: true } => session.call(&Run {}).and_then(|()| report(session, wait(session)?)),
            Verb::Status => session.run(&GetUpkeep {}, describe),
        }
    }
}

pub fn routes(routes: &mut Routes) {
    routes.add::<Run>();
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Run {}

impl Operation for Run {
    const PATH: &'static str = "scrub/run";
    type Reply = ();

    async fn run(self, host: &Host) -> Result<(), ApiError> {
        Ok(host.grid.start_scrub().await?)
    }
}

fn wait(session: &Session) -> Result<UpkeepStatus> {
    let shards = session.call(&GetStatus {})?.disks.iter().map(|disk| disk.shards).sum();
    let (mut progress, mut failures) = (Progress::default(), 0);
    loop {
        match session.call(&GetUpkeep {}) {
            Ok(status) if !is_checking(&status) && status.mending + status.ranges_moving == 0 => return Ok(status),
            Ok(status) => {
                failures = 0;
                let (tally, to_mend) = (&status.scrubbed, status.mending + status.out_of_place);
                progress.bar(tally.intact + tally.damaged, shards, &format!("{}; {to_mend} to mend", found(tally)));
            }
            Err(error) if failures == FAILED_POLLS_ALLOWED => return Err(error),
            Err(_) => failures += 1,
        }
        thread::sleep(POLL_INTERVAL);
    }
}

#[derive(Serialize)]
struct Findings {
    #[serde(flatten)]
    tally: ScrubTally,
    unmended: Vec<Casualty>,
}

fn report(session: &Session, status: UpkeepStatus) -> Result<()> {
    let findings = Findings { tally: status.scrubbed, unmended: session.call(&List::default())? };
    session.show(&findings, |findings| match (&findings.unmended[..], findings.tally.damaged) {
        ([], 0) => format!("{}.", found(&findings.tally)),
        ([], _) => format!("{}, and now mended.", found(&findings.tally)),
        (unmended, _) => format!("{}.\n\n{}", found(&findings.tally), repair::table(unmended)),
    })?;
    if let Some(first) = findings.unmended.first() {
        bail!("some objects could not be mended, such as {first}");
    }
    if findings.tally.unchecked > 0 {
        bail!(
            "{} shards were on disks that are down, and were not checked: see `ballast admin status`",
            findings.tally.unchecked
        );
    }
    Ok(())
}

fn is_checking(status: &UpkeepStatus) -> bool {
    status.ranges_scrubbing + status.disks_scrubbing > 0
}

fn found(tally: &ScrubTally) -> String {
    format!("Checked {} in {} shards: {} damaged", size(tally.bytes), tally.intact + tally.damaged, tally.damaged)
}

fn describe(status: &UpkeepStatus) -> String {
    let began = status.oldest_scrub.map_or("not yet".into(), |began| began.to_string());
    let state = if is_checking(status) {
        format!("running in {} of {} ranges", status.ranges_scrubbing, status.ranges)
    } else {
        "finished".into()
    };
    format!("Began  {began}\nState  {state}\n{}; {} out of reach.", found(&status.scrubbed), status.scrubbed.unchecked)
}
