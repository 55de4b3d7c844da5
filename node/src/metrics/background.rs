//! Repair, scrub, rebalancing, lifecycle, ILM and replication: what this node has done, and what its ranges await.

use super::page::Page;
use ballast_cluster::Core;
use ballast_grid::{Activity, Backlog, Channel, Grid, Queue, UpkeepStatus};
use ballast_types::Timestamp;
use std::time::Duration;

pub async fn write_totals(page: &mut Page, core: &Core) {
    let cores = core.node.on_each_core(async |core| core.grid.activity()).await;
    let sum = |count: fn(&Activity) -> u64| cores.iter().map(count).sum::<u64>();
    let mut total = |name, help, count| page.counter(name, help).value(sum(count));
    total("damaged_reads_total", "Times that a read met a missing or corrupt shard.", |it| it.damage_met);
    total("repair_written_bytes_total", "Written by repair, drains and rebalancing.", |it| it.moved_bytes);
    total("scrub_read_bytes_total", "Checked by the scrub.", |it| it.scrubbed_bytes);
    total("scrub_damaged_shards_total", "Found missing or corrupt by the scrub.", |it| it.scrub_damaged_shards);
    total("lifecycle_deletions_total", "Versions that lifecycle rules removed or hid.", |it| it.lifecycle_deletions);
    total("lifecycle_aborted_uploads_total", "Unfinished uploads that were aborted.", |it| it.aborted_uploads);
    total("ilm_deletions_total", "Versions that the ILM policy removed or hid.", |it| it.ilm_deletions);
    total("ilm_moves_total", "Versions that were moved to where the ILM policy wants them.", |it| it.ilm_moves);
    page.gauge("ilm_unfinished_versions", "Left out of place by the latest scan.").value(sum(|it| it.ilm_unfinished));
    page.gauge("ilm_failing", "Whether the latest scan met an error.").value(cores.iter().any(|it| it.is_ilm_failing));
}

/// Of the ranges that one core leads.
struct Backlogs {
    upkeep: UpkeepStatus,
    replication: Vec<(Channel, Queue, Backlog)>,
}

impl Backlogs {
    async fn of(grid: &Grid) -> ballast_grid::Result<Self> {
        let mut replication = Vec::new();
        for channel in Channel::ALL {
            for queue in [Queue::Waiting, Queue::Failed] {
                replication.push((channel, queue, grid.led_replication_backlog(channel, queue).await?));
            }
        }
        Ok(Self { upkeep: grid.led_upkeep_status().await?, replication })
    }
}

pub async fn collect_backlogs(core: &Core) -> anyhow::Result<Page> {
    // As background work, so that a long count yields to requests.
    let count = async |core: std::rc::Rc<Core>| {
        ballast_io::spawn_background(async move { Backlogs::of(&core.grid).await }).await
    };
    let cores = core.node.on_each_core(count).await.into_iter().collect::<Result<Vec<_>, _>>()?;
    let mut page = Page::default();
    write_upkeep(&mut page, &cores);
    write_replication(&mut page, &cores);
    Ok(page)
}

fn write_upkeep(page: &mut Page, cores: &[Backlogs]) {
    let each = || cores.iter().map(|core| &core.upkeep);
    let mut sum =
        |name, help, count: fn(&UpkeepStatus) -> u64| page.gauge(name, help).value(each().map(count).sum::<u64>());
    sum("repair_out_of_place_segments", "To be moved since the disks or the protection changed.", |it| it.out_of_place);
    sum("repair_queued_segments", "Damaged, or in an interim place.", |it| it.queued);
    sum("repair_stuck_segments", "Of those queued, tried in vain.", |it| it.stuck);
    sum("scrub_running_ranges", "Ranges whose scrub is under way.", |it| it.ranges_scrubbing);
    let help = "Since the latest round began, in the range where that is longest ago.";
    page.gauge("scrub_age_seconds", help).value(age_of_oldest(each().map(|it| it.oldest_scrub)));
    let help = "What must move to even out the cluster's disks. Every node gives the whole.";
    page.gauge("rebalance_pending_bytes", help).value(each().map(|it| it.bytes_to_rebalance).max().unwrap_or(0));
}

fn write_replication(page: &mut Page, cores: &[Backlogs]) {
    let mut by_kind = |name, help, wanted: Queue, figure: fn(Vec<&Backlog>) -> f64| {
        let of_kind = |kind: Channel| {
            let queues = cores.iter().flat_map(|core| &core.replication);
            let backlogs = queues.filter(|(channel, queue, _)| (*channel, *queue) == (kind, wanted)).map(|it| &it.2);
            let name = match kind {
                Channel::CrossGrid => "cross-grid",
                Channel::Mirror => "mirror",
            };
            (name, figure(backlogs.collect()))
        };
        page.gauge(name, help).each("kind", Channel::ALL.map(of_kind));
    };
    let versions = |backlogs: Vec<&Backlog>| backlogs.iter().map(|it| it.tasks as f64).fold(0.0, |a, b| a + b);
    by_kind("replication_waiting_versions", "Yet to be copied.", Queue::Waiting, versions);
    by_kind("replication_failed_versions", "Refused by the far end, until they are retried.", Queue::Failed, versions);
    by_kind("replication_waiting_bytes", "The size of the waiting versions.", Queue::Waiting, |backlogs| {
        backlogs.iter().map(|it| it.bytes).fold(0, u64::saturating_add) as f64
    });
    by_kind("replication_lag_seconds", "The age of the oldest waiting version.", Queue::Waiting, |backlogs| {
        age_of_oldest(backlogs.iter().map(|it| it.oldest)).as_secs_f64()
    });
}

fn age_of_oldest(times: impl Iterator<Item = Option<Timestamp>>) -> Duration {
    times.flatten().min().map_or(Duration::ZERO, |oldest| ballast_io::wall_clock().since(oldest))
}
