//! `/metrics`, in Prometheus's text format. docs/monitoring.md lists what it holds.
//!
//! Anyone who can reach the admin address may read it, so no label holds anything that a tenant chose. Each node tells
//! of its own requests, its own disks and the ranges that it leads, so that a sum over the nodes counts nothing twice.

mod background;
mod cluster;
mod machine;
mod page;
mod requests;

pub use machine::Machine;

use ballast_cluster::Core;
use ballast_http::{Response, Status};
use ballast_io::{Instant, lock::Mutex, now, timeout};
use futures::future::join3;
use page::Page;
use std::time::Duration;

pub const PATH: &str = "/metrics";
/// Half of Prometheus's usual patience, so that one part that hangs does not cost the others.
const COLLECTOR_TIMEOUT: Duration = Duration::from_secs(5);
/// The costly parts are reused for this many times as long as they took, so no rate of scrapes can load a node.
const REST_RATIO: u32 = 10;
const REST: std::ops::Range<Duration> = Duration::from_secs(1)..Duration::from_secs(15);

pub struct Metrics {
    machine: Machine,
    /// With when it goes stale.
    costly: Mutex<Option<(Instant, Page)>>,
}

impl Metrics {
    pub fn new(machine: Machine) -> Self {
        Self { machine, costly: Mutex::new(None) }
    }

    pub async fn serve(&self, core: &Core) -> Response {
        let mut page = self.costly_part(core).await;
        requests::write(&mut page, core).await;
        background::write_totals(&mut page, core).await;
        self.machine.write_at_hand(&mut page);
        Response::new(Status::Ok)
            .with_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            .with_header("Cache-Control", "no-store")
            .with_body(page.into_text())
    }

    async fn costly_part(&self, core: &Core) -> Page {
        let mut kept = self.costly.lock().await;
        if let Some((_, page)) = kept.as_ref().filter(|(stale, _)| now() < *stale) {
            return page.clone();
        }
        let (began, mut page) = (now(), Page::default());
        let (cluster, backlogs, machine) = join3(
            collect("cluster", async { Ok(cluster::collect(core).await) }),
            collect("backlogs", background::collect_backlogs(core)),
            collect("machine", self.machine.collect()),
        )
        .await;
        let parts = [cluster, backlogs, machine];
        let mut family = page.gauge("collector_up", "Whether this group of metrics could be gathered.");
        parts.iter().for_each(|(name, part)| family.labelled(&[("collector", name)], part.is_some()));
        parts.into_iter().filter_map(|(_, part)| part).for_each(|part| page.append(part));
        *kept = Some((now() + (began.elapsed() * REST_RATIO).clamp(REST.start, REST.end), page.clone()));
        page
    }
}

/// A part that fails is left out whole: a zero in its place would read as good news.
async fn collect(name: &str, part: impl Future<Output = anyhow::Result<Page>>) -> (&str, Option<Page>) {
    let outcome = timeout(COLLECTOR_TIMEOUT, part).await.map_err(anyhow::Error::from).flatten();
    (name, outcome.inspect_err(|error| tracing::warn!(collector = name, %error, "some metrics are left out")).ok())
}
