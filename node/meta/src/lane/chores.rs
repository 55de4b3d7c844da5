//! The work that a group orders, and how its result gets back.

use super::Lane;
use crate::{
    group::{Chore, TICK},
    machine::measure::measure,
    range::{RangeId, StoreId},
    router::PATIENCE,
    wire::{Call, Reply, Request},
};
use ballast_io::sleep;
use ballast_types::NodeId;
use std::{rc::Rc, time::Duration};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);
const ENLIST_TIMEOUT: Duration = Duration::from_secs(2);

impl Lane {
    pub(super) async fn do_chore(self: Rc<Self>, range: RangeId, chore: Chore) {
        match chore {
            Chore::Enlist(nodes) => {
                let stores = futures::future::join_all(nodes.into_iter().map(|node| self.ask_store_id(node))).await;
                let stores: Vec<_> = stores.into_iter().flatten().collect();
                if stores.is_empty() {
                    sleep(PAUSE_AFTER_FAILURE).await;
                }
                self.with_group(range, |group, _| group.on_enlisted(stores));
            }
            Chore::Measure { expected_bytes } => {
                let measured =
                    self.node.on_store(&self.node.background, move |store| measure(store, range, expected_bytes)).await;
                match &measured {
                    // The new half waits for a flush before it starts, and this leaves that one little to do.
                    Ok(measured) if measured.size_bytes >= self.node.options.split_bytes / 2 => {
                        _ = self.flush_store().await
                    }
                    Ok(_) => {}
                    Err(error) => {
                        tracing::warn!(%range, %error, "cannot measure a metadata range");
                        sleep(PATIENCE).await;
                    }
                }
                self.with_group(range, |group, cx| group.on_measured(cx, measured.ok()));
            }
            Chore::Publish(descriptor) => {
                let published = self.router.send(Request::Publish(vec![(*descriptor).clone()]), PATIENCE).await;
                if published.is_err() {
                    sleep(PAUSE_AFTER_FAILURE).await;
                }
                self.with_group(range, |group, _| group.on_published(published.ok().map(|_| descriptor.version)));
            }
            Chore::SendSnapshot(to) => {
                let sent = self.send_snapshot(range, to).await;
                if let Err(cause) = &sent {
                    tracing::debug!(%range, node = %to.node(), %cause, "a snapshot was not taken");
                    sleep(TICK * 2).await;
                }
                self.with_group(range, |group, _| group.on_snapshot_sent(to, sent.ok()));
            }
            Chore::Destroy(replica) => self.destroy(range, replica).await,
            Chore::GiveUp(cause) => self.give_up(range, cause),
        }
    }

    async fn ask_store_id(&self, node: NodeId) -> Option<(NodeId, StoreId)> {
        match self.router.call(node, &Call::StoreId, ENLIST_TIMEOUT).await {
            Ok(Reply::StoreId(store)) => Some((node, store)),
            _ => None,
        }
    }
}
