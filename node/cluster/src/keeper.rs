//! The node's own housekeeping, on its first core: finishing a first start, following the catalog, ending drains.

use crate::{Core, Founding, MembershipError, StartError, feeds, record::Stage};
use ballast_catalog::{CatalogError, Change, MemberChange, NewNode, Refusal, SiteName};
use ballast_io::{sleep, timeout};
use futures::future::{join, join3, select};
use std::{net::SocketAddr, pin::pin, rc::Rc, time::Duration};

const FIRST_TENANT: &str = "default";
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// How long a start waits to hear from the other nodes, whose disks its first writes need.
const FIRST_HEARTBEATS: Duration = Duration::from_secs(3);

pub(crate) async fn run(core: Rc<Core>, founding: Option<(Founding, SiteName)>, address: SocketAddr) {
    let as_member = async {
        let settle = async {
            if let Some((founding, site)) = founding
                && let Err(failure) = found(&core, &founding, site, address).await
            {
                return core.node.fail(failure);
            }
            join(follow_catalog(&core, address), core.finish_drains()).await;
        };
        let watch_store = async { core.node.fail(StartError::Metadata(core.meta.failed().await.to_string())) };
        join3(settle, feeds::feed_layers(&core), watch_store).await;
    };
    let until_removed = async {
        if let Err(error) = feeds::remember_members(&core).await {
            return core.node.fail(error.into());
        }
        tracing::warn!("this node has been removed from the cluster, and serves nothing more; it can be stopped");
        _ = core.node.removed.set(()).await;
    };
    select(pin!(as_member), pin!(until_removed)).await;
}

async fn found(core: &Core, founding: &Founding, site: SiteName, address: SocketAddr) -> Result<(), StartError> {
    let key = core.peers.mesh().members().nodes.get(&core.node.id()).map(|own| own.key).unwrap_or_default();
    let node = NewNode { site, address, key };
    let attempt = async || {
        core.catalog.found(founding.settings.clone(), MemberChange::AddNode(node.clone())).await?;
        if core.catalog.current().await?.tenants().next().is_none() {
            core.catalog.create_tenant(FIRST_TENANT, &founding.root).await?;
        }
        Ok(())
    };
    loop {
        match attempt().await {
            // An earlier try, whose answer was lost, made the tenant.
            Ok(()) | Err(CatalogError::Refused(Refusal::Exists(_))) => break,
            Err(CatalogError::Meta(_) | CatalogError::NoLease) => sleep(RETRY_PAUSE).await,
            Err(error) => return Err(StartError::Founding(error)),
        }
    }
    Ok(core.node.record.update(|member| member.stage = Stage::Established).await?)
}

/// Keeps this node's address and disks in line with the catalog. The node is ready once they first are.
async fn follow_catalog(core: &Core, address: SocketAddr) {
    loop {
        let seen = core.catalog.last_known().revision();
        let aligned = align(core, address).await;
        let enabled = core.catalog.last_known().settings().format_level;
        if enabled > core.node.tuning.format_level {
            return core.node.fail(StartError::FormatsTooNew(enabled.0));
        }
        if let Err(error) = aligned {
            tracing::debug!(%error, "cannot bring this node into line with the catalog yet");
            sleep(RETRY_PAUSE).await;
            continue;
        }
        if !core.node.ready.is_initialized() {
            _ = timeout(FIRST_HEARTBEATS, hear_from_everyone(core)).await;
            _ = core.node.ready.set(()).await;
        }
        core.catalog.changed_since(seen).await;
    }
}

async fn align(core: &Core, address: SocketAddr) -> Result<(), MembershipError> {
    let id = core.node.id();
    if core.catalog.current().await?.node(id).is_some_and(|node| node.address != address) {
        core.catalog.change(Change::Member(MemberChange::SetAddress(id, address))).await?;
        tracing::info!(%address, "told the cluster this node's new address");
    }
    core.tend_disks().await
}

async fn hear_from_everyone(core: &Core) {
    loop {
        let changed = core.peers.liveness_changed();
        if core.peers.view().nodes.values().all(|node| node.liveness != ballast_peer::Liveness::Unknown) {
            return;
        }
        changed.await;
    }
}
