//! Work that no client waits for. Work on a range follows its leader; work on a disk stays with its node.

mod collector;
mod lifecycle;
mod orphans;
pub(crate) mod walk;

use crate::{Grid, Row, ilm, logic::garbage::Abandon};
use ballast_catalog::Revision;
use ballast_io::{self as io, channel::Receiver};
use ballast_types::Format;
use std::{rc::Rc, time::Duration};

const REPORT_INTERVAL: Duration = Duration::from_millis(250);

pub fn start_for_ranges(grid: &Rc<Grid>, abandoned: Receiver<(Row, Abandon)>) {
    io::spawn_background(collector::run(grid.clone())).detach();
    io::spawn_background(collector::queue_abandoned(grid.clone(), abandoned)).detach();
    if grid.options.scans_ilm {
        io::spawn_background(ilm::scan::run(grid.clone())).detach();
    }
    io::spawn_background(ilm::restore::run(grid.clone())).detach();
    io::spawn_background(lifecycle::run(grid.clone())).detach();
    io::spawn_background(crate::replication::run(grid.clone())).detach();
    io::spawn_background(lifecycle::follow_new_rules(grid.clone())).detach();
}

pub fn start_for_disks(grid: &Rc<Grid>) {
    io::spawn_background(orphans::run(grid.clone())).detach();
    io::spawn_background(orphans::run_for_draining(grid.clone())).detach();
    let grid = grid.clone();
    io::spawn(async move {
        loop {
            grid.peers.publish_report(grid.report().encode().into());
            io::sleep(REPORT_INTERVAL).await;
        }
    })
    .detach();
}

impl Grid {
    /// The first row of each object range that this core leads, and the row that ends it.
    pub(crate) fn led_ranges(&self) -> Vec<(Row, Option<Row>)> {
        let spans = self.meta.led_ranges().into_iter().filter(|span| !span.is_system());
        spans.map(|span| (span.start.into(), span.end.map(Row::from))).collect()
    }

    /// Whether a restore from a backup awaits the operator's word, or this node cannot tell yet.
    pub(crate) fn is_on_hold(&self) -> bool {
        let catalog = self.catalog.last_known();
        catalog.revision() == Revision(0) || catalog.restore_hold().is_some()
    }

    /// The led ranges, for work that erases, expires or overwrites by itself. On hold there are none.
    pub(crate) fn ranges_to_prune(&self) -> Vec<(Row, Option<Row>)> {
        if self.is_on_hold() { Vec::new() } else { self.led_ranges() }
    }
}
