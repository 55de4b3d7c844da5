//! From a rule to disks: the layout that a new object starts in, and the disks of a storage pool.

use super::survey::Destination;
use crate::{Attributes, DiskStatus, Grid, Inventory, Target};
use ballast_catalog::{IlmSubject, Ingest, LayoutId, StoragePool};
use std::{cell::RefCell, rc::Rc};

/// Each pool's share of one inventory of the cluster.
#[derive(Default)]
pub struct Pools(RefCell<Vec<Share>>);

struct Share {
    of: Rc<Inventory>,
    pool: StoragePool,
    inventory: Rc<Inventory>,
}

impl Grid {
    /// The cluster's disks, with those outside the pool as if they were draining.
    pub fn pool_inventory(&self, pool: &StoragePool) -> Rc<Inventory> {
        let (whole, mut shares) = (self.inventory(), self.pools.0.borrow_mut());
        shares.retain(|share| Rc::ptr_eq(&share.of, &whole));
        if let Some(share) = shares.iter().find(|share| share.pool == *pool) {
            return share.inventory.clone();
        }
        let catalog = self.catalog.last_known();
        let is_in_pool =
            |disk: &DiskStatus| catalog.node(disk.node).is_some_and(|node| catalog.ilm().is_in_pool(node, pool));
        let disks =
            whole.disks().map(|disk| DiskStatus { is_active: disk.is_active && is_in_pool(disk), ..disk.clone() });
        let inventory = Rc::new(Inventory::new(disks));
        shares.push(Share { of: whole.clone(), pool: pool.clone(), inventory: inventory.clone() });
        inventory
    }

    /// Bytes of unknown size, such as a part, count as large. The scan puts right whatever this guesses wrong.
    pub(crate) fn layout_at_ingest(
        &self,
        target: &Target,
        attributes: &Attributes,
        size: Option<u64>,
    ) -> (LayoutId, Ingest) {
        let (catalog, bucket) = (self.catalog.last_known(), &target.bucket);
        let verdict = catalog.ilm().policy.as_ref().and_then(|policy| {
            let now = ballast_io::wall_clock();
            let subject = IlmSubject {
                tenant: bucket.tenant,
                bucket: &bucket.name,
                key: target.row.key(),
                size_bytes: size.unwrap_or(u64::MAX),
                metadata: &attributes.user_metadata,
                tags: &attributes.tags,
                ingested: now,
                accessed: bucket.access_tracked_since.and(Some(now)),
                superseded: None,
            };
            policy.verdict(&subject, now)
        });
        let layout = Destination::of(verdict, bucket).without_cloud().layout_id(catalog.ilm());
        (layout.unwrap_or_default(), verdict.map_or(catalog.settings().ingest, |verdict| verdict.rule.ingest))
    }
}
