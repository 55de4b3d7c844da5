//! Passing what the catalog and the heartbeats say down to the layers that cannot see them.

use crate::{Core, member_nodes, record::Stage};
use ballast_catalog::{Consistency, MemberState, Revision, Snapshot};
use ballast_grid::Row;
use ballast_io::timeout;
use ballast_meta::{HomeSpan, RowSpan, Topology};
use ballast_peer::{Liveness, Member, Members, View};
use ballast_types::BucketId;
use futures::future::select;
use std::{pin::pin, time::Duration};

/// How late a node that has been down too long may be noticed.
const RECHECK: Duration = Duration::from_secs(5);

pub(crate) fn members_in(snapshot: &Snapshot) -> Members {
    Members {
        revision: snapshot.nodes().map(|node| node.edition).max().unwrap_or(0),
        nodes: member_nodes(snapshot)
            .filter(|node| !node.shut_out)
            .map(|node| (node.id, Member { address: node.address, key: node.key }))
            .collect(),
    }
}

/// Keeps the mesh's members and the metadata's topology current.
pub(crate) async fn feed_layers(core: &Core) {
    let (mut snapshot, mut fed) = (core.catalog.changed_since(Revision(0)).await, None);
    loop {
        let liveness_changed = core.peers.liveness_changed();
        core.peers.mesh().set_members(members_in(&snapshot));
        let topology = topology_of(&snapshot, &core.peers.view());
        if fed.as_ref() != Some(&topology) {
            core.meta.set_topology(topology.clone());
            fed = Some(topology);
        }
        _ = timeout(RECHECK, select(pin!(liveness_changed), pin!(core.catalog.changed_since(snapshot.revision()))))
            .await;
        snapshot = core.catalog.last_known();
    }
}

pub(crate) fn topology_of(snapshot: &Snapshot, view: &View) -> Topology {
    use ballast_meta::MemberState as Replicas;
    let replace_after = Duration::from_secs(snapshot.settings().rebuild_after_seconds.into());
    let member = |node: &ballast_catalog::Node| {
        let state = match (node.state, view.node(node.id).map(|health| (health.liveness, health.since))) {
            _ if node.shut_out => Replicas::Gone,
            (MemberState::Removed, _) => Replicas::Gone,
            (MemberState::Active, Some((Liveness::Up, _))) => Replicas::Active,
            (MemberState::Draining, Some((Liveness::Up, _))) => Replicas::Draining,
            (MemberState::Draining, Some((Liveness::Down, _))) => Replicas::Gone,
            (_, Some((Liveness::Down, since))) if since.elapsed() >= replace_after => Replicas::Dead,
            _ => Replicas::Down,
        };
        ballast_meta::Member { id: node.id, site: node.site.clone(), state }
    };
    let homes = snapshot.buckets().filter(|bucket| bucket.consistency == Consistency::StrongSite);
    Topology {
        members: snapshot.nodes().map(|node| member(node)).collect(),
        voters: snapshot.settings().voters.into(),
        homes: homes.map(|bucket| HomeSpan { span: rows_of(bucket.id), site: bucket.home_site.clone() }).collect(),
    }
}

fn rows_of(bucket: BucketId) -> RowSpan {
    let start = Row::bucket_start(bucket);
    RowSpan { start: start.to_vec(), end: Some(start.past_prefix().to_vec()) }
}

/// Saves the members as they change, so that a restart can reach them. Returns when this node has been removed.
pub(crate) async fn remember_members(core: &Core) -> std::io::Result<()> {
    let mesh = core.peers.mesh();
    loop {
        let changed = mesh.members_changed();
        let (members, removed) = (mesh.members(), mesh.was_removed());
        let update = core.node.record.update(|member| {
            member.members = Members::clone(&members);
            if removed {
                member.stage = Stage::Removed;
            }
        });
        update.await?;
        if removed {
            return Ok(());
        }
        changed.await;
    }
}
