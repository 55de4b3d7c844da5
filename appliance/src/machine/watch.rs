//! Runs beside the node: keeps the console up to date, and deals with disks that are plugged in.

use super::{
    Boot, console,
    disks::{self, Scope},
    hardware, mirror,
    node::{self, DATA_DIR, ESTABLISHED, Status},
    sources,
};
use crate::{
    config::Config,
    files::{self, PRIVATE},
    tool::{Run, command},
};
use anyhow::Result;
use std::{
    collections::BTreeSet,
    net::IpAddr,
    thread,
    time::{Duration, Instant},
};

const TICK: Duration = Duration::from_secs(2);
const PAUSE_WHILE_SERVING: Duration = Duration::from_secs(30);
/// Present during the boot in which the node first served.
const FIRST_BOOT: &str = "/run/ballast/first-boot";

pub fn watch() -> Result<()> {
    let config = sources::current_config()?;
    let (mut shown, mut arrivals) = (String::new(), BTreeSet::new());
    loop {
        let asked = Instant::now();
        let status = Status::ask().ok();
        let serving = status.as_ref().filter(|status| status.is_serving());
        let is_first_start = serving.is_some() && !files::exists(ESTABLISHED)?;
        if is_first_start {
            files::write(FIRST_BOOT, "", PRIVATE)?;
        }
        if serving.is_some() && arrivals != hardware::arrivals()? {
            arrivals = hardware::arrivals()?;
            welcome_new_disks(&config)?;
        }
        let screen = match serving {
            Some(status) => banner(&config, status)?,
            None => not_serving(status.as_ref(), asked.elapsed()),
        };
        if screen != shown && !screen.is_empty() {
            console::say(&screen);
            shown = screen;
        }
        // Only now, so that a power cut cannot keep the keys from ever being shown.
        if is_first_start {
            files::write(ESTABLISHED, "", PRIVATE)?;
        }
        if serving.is_none() {
            // On a slow machine, asking must not starve the node that is starting.
            thread::sleep(TICK.max(asked.elapsed() * 2).min(PAUSE_WHILE_SERVING));
            continue;
        }
        let since = Instant::now();
        while since.elapsed() < PAUSE_WHILE_SERVING && arrivals == hardware::arrivals()? {
            thread::sleep(TICK);
        }
    }
}

fn welcome_new_disks(config: &Config) -> Result<()> {
    hardware::settle(Duration::from_secs(1))?;
    if sources::refusal()?.is_none() {
        mirror::mend(config)?;
    }
    let handed = disks::hand_over(config, node::blanks(config)?, Scope::NewArrivals)?;
    for path in handed.formatted.iter().chain(&handed.to_take) {
        let outcome = node::admin().args(["disk", "add"]).arg(path).run().unwrap_or_else(|error| format!("{error:#}"));
        console::announce(&format!("{}: {outcome}", path.display()));
    }
    Ok(())
}

/// Empty while there is nothing to tell.
fn not_serving(status: Option<&Status>, waited: Duration) -> String {
    let cause = status.map_or_else(node::last_complaint, |status| status.problems.first().cloned());
    let cause = cause.or((waited >= node::ADMIN_TIMEOUT).then(|| "the node does not answer".into()));
    cause.map(|cause| format!("Ballast is not serving: {cause}")).unwrap_or_default()
}

fn banner(config: &Config, status: &Status) -> Result<String> {
    let (release, hostname) = (Boot::current()?.release, files::read("/proc/sys/kernel/hostname")?);
    let shows_keys = config.appliance.show_keys.unwrap_or(files::exists(FIRST_BOOT)?);
    let kept = |name| files::read_unless_linked(format!("{DATA_DIR}/{name}"));
    let mut lines = vec![String::new()];
    if let Some(authority) = kept("tls-ca.pem")?.filter(|_| shows_keys && config.appliance.tls.is_none()) {
        lines.push(format!("Clients that use HTTPS need this authority:\n{authority}\n"));
    }
    lines.push(format!("Ballast {release} is serving on {hostname}, as node {}.", status.node));
    lines.extend(urls(&kept("addresses.json")?.unwrap_or_default())?);
    if shows_keys {
        lines.extend(kept("root-keys.env")?.iter().flat_map(|keys| keys.lines()).map(|line| format!("  {line}")));
        lines.extend(kept("admin-token")?.map(|token| format!("  export BALLAST_ADMIN_TOKEN={token}")));
        lines.push("  That token also makes the first login, on the console's front page.".into());
    }
    let refusal = sources::refusal()?.map(|mistake| format!("the new configuration is refused: {mistake}"));
    lines.extend(refusal.iter().chain(&status.warnings).take(5).map(|warning| format!("  Warning: {warning}")));
    lines.push(format!("  Health: {}", status.health));
    Ok(lines.join("\n"))
}

/// Two lines for each of the machine's addresses, with the ports that the node has published.
fn urls(published: &str) -> Result<Vec<String>> {
    let published: serde_json::Value = serde_json::from_str(published)?;
    let url = |listener: &str, host: &str| {
        let (scheme, address) = published[listener].as_str()?.split_once("://")?;
        Some(format!("{scheme}://{host}:{}", address.rsplit_once(':')?.1))
    };
    let line = |address| {
        let host = if let IpAddr::V6(address) = address { format!("[{address}]") } else { address.to_string() };
        let [s3, s3_tls, admin] = ["s3", "s3_tls", "admin"].map(|listener| url(listener, &host).unwrap_or_default());
        format!("  S3 {s3} {s3_tls}\n  Console and admin API {admin}")
    };
    let addresses = command!("hostname", "--all-ip-addresses").run()?;
    let lines: Vec<_> = addresses.split_whitespace().filter_map(|address| address.parse().ok()).map(line).collect();
    Ok(if lines.is_empty() { vec!["  It has no network address yet.".into()] } else { lines })
}
