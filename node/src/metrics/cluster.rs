//! The cluster's nodes as this one sees them, and its own disks and metadata replicas.

use super::page::Page;
use ballast_cluster::{Condition, Core, DiskStatus, Health, Status};
use ballast_meta::ReplicaStatus;
use ballast_types::NodeId;

pub async fn collect(core: &Core) -> Page {
    let (mut page, status) = (Page::default(), core.status().await);
    let states = [("ok", Health::Ok), ("degraded", Health::Degraded), ("unavailable", Health::Unavailable)];
    let help = "1 for the health that `ballast admin status` gives on this node, and 0 for the others.";
    page.gauge("health", help).each("state", states.map(|(name, health)| (name, status.health == health)));
    write_nodes(&mut page, &status, core);
    write_disks(&mut page, &status);
    write_replicas(&mut page, &core.meta.status().await.replicas, status.node);
    page
}

fn write_nodes(page: &mut Page, status: &Status, core: &Core) {
    let site = status.nodes.iter().find(|node| node.id == status.node).map_or("", |node| &node.site);
    let mut info = page.gauge("node_info", "Which node this is.");
    info.labelled(&[("node", &status.node), ("site", &site), ("release", &env!("CARGO_PKG_VERSION"))], true);

    let (nodes, view) = (|| status.nodes.iter(), core.peers.view());
    let up = nodes().map(|node| (node.id, node.state == Condition::Up));
    page.gauge("node_up", "Whether each node of the cluster answers this one, and can serve.").each("node", up);
    let draining = nodes().map(|node| (node.id, node.draining));
    page.gauge("node_draining", "Whether each node is being emptied.").each("node", draining);
    let offsets = nodes()
        .filter(|node| node.state != Condition::Down)
        .map(|node| (node.id, view.node(node.id).map_or(0.0, |health| health.clock_offset_millis as f64 / 1000.0)));
    page.gauge("node_clock_offset_seconds", "How far each node's clock is from this one's.").each("node", offsets);
}

fn write_disks(page: &mut Page, status: &Status) {
    let mut by_disk = |name, help, value: fn(&DiskStatus) -> u64| {
        let mut family = page.gauge(name, help);
        for disk in status.disks.iter().filter(|disk| disk.node == status.node) {
            family.labelled(&[("node", &disk.node), ("disk", &disk.id)], value(disk));
        }
    };
    by_disk("disk_up", "0 if the disk has failed or is missing.", |disk| (disk.state == Condition::Up).into());
    by_disk("disk_draining", "Whether the disk is being emptied.", |disk| disk.draining.into());
    by_disk("disk_capacity_bytes", "Raw space for shards.", |disk| disk.capacity_bytes);
    by_disk("disk_used_bytes", "Raw space in use.", |disk| disk.used_bytes);
    by_disk("disk_shards", "Copies and erasure-coded shards on the disk.", |disk| disk.shards);
}

fn write_replicas(page: &mut Page, replicas: &[ReplicaStatus], node: NodeId) {
    let mut count = |name, help, is_counted: &dyn Fn(&ReplicaStatus) -> bool| {
        page.gauge(name, help).value(replicas.iter().filter(|replica| is_counted(replica)).count());
    };
    let is_led = |replica: &ReplicaStatus| replica.leader == Some(node);
    count("metadata_ranges_led", "Ranges that this node leads.", &is_led);
    count("metadata_ranges_unsettled", "Of those, short of a replica or being moved.", &|it| {
        is_led(it) && !it.is_settled
    });
    count("metadata_replicas", "Replicas of ranges on this node.", &|_| true);
    count("metadata_replicas_leaderless", "Of those, knowing no leader.", &|it| {
        it.leader.is_none() && it.failure.is_none()
    });
    count("metadata_replicas_failed", "Of those, stopped for good.", &|it| it.failure.is_some());
    let size_bytes: u64 = replicas.iter().map(|replica| replica.size_bytes).sum();
    page.gauge("metadata_size_bytes", "An estimate of the size of this node's replicas.").value(size_bytes);
}
