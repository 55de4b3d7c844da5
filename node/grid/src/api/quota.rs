//! Tenants' quotas.
//!
//! Counting a tenant's usage reads all of its buckets. So after a count, a core admits a small share of the room that
//! was left without counting again. Near the limit that share is nothing, and every write counts; writes that are
//! admitted together can still pass the limit by their own size.

use crate::{Grid, QuotaUnit, Refusal, Result, Usage};
use ballast_catalog::{Bucket, Quota};
use ballast_io::{self as io, Instant};
use ballast_types::TenantId;
use futures::{StreamExt, TryStreamExt, stream};
use std::{cell::RefCell, collections::BTreeMap, ops::Bound, time::Duration};

const ALLOWANCE_LIFE: Duration = Duration::from_secs(5);
/// Of the room left, each node's cores may each admit one part in this many.
const SHARES_PER_NODE: u64 = 128;
const BUCKETS_COUNTED_AT_ONCE: usize = 16;

#[derive(Default)]
pub struct Allowances(RefCell<BTreeMap<TenantId, Allowance>>);

struct Allowance {
    quota: Quota,
    counted: Instant,
    bytes: u64,
    objects: u64,
}

impl Allowances {
    fn spend(&self, tenant: TenantId, quota: Quota, bytes: u64, objects: u64) -> Option<()> {
        let mut allowances = self.0.borrow_mut();
        let left =
            allowances.get_mut(&tenant).filter(|it| it.quota == quota && it.counted.elapsed() < ALLOWANCE_LIFE)?;
        (left.bytes, left.objects) = (left.bytes.checked_sub(bytes)?, left.objects.checked_sub(objects)?);
        Some(())
    }
}

impl Grid {
    /// Refuses a write that would take the bucket's owner past a quota. Every commit asks; a caller may ask earlier
    /// too, to spare a client its upload.
    pub async fn admit(&self, bucket: &Bucket, bytes: u64, objects: u64) -> Result<()> {
        let quota = self.catalog.last_known().tenant(bucket.tenant).map(|tenant| tenant.quota).unwrap_or_default();
        if quota == Quota::default() || self.allowances.spend(bucket.tenant, quota, bytes, objects).is_some() {
            return Ok(());
        }
        Box::pin(self.count_and_admit(bucket.tenant, quota, bytes, objects)).await
    }

    async fn count_and_admit(&self, tenant: TenantId, quota: Quota, bytes: u64, objects: u64) -> Result<()> {
        let (counted, catalog) = (io::now(), self.catalog.last_known());
        let counts =
            stream::iter(catalog.buckets_of(tenant, Bound::Unbounded)).map(|bucket| self.bucket_usage(bucket.id));
        let mut counts = counts.buffer_unordered(BUCKETS_COUNTED_AT_ONCE);
        let mut used = Usage::default();
        while let Some(usage) = counts.try_next().await? {
            used += usage;
        }
        let shares = SHARES_PER_NODE * catalog.nodes().count().max(1) as u64;
        let share_left = |limit: Option<u64>, used: i64, wanted: u64, unit| match limit {
            None => Ok(u64::MAX),
            Some(limit) => match limit.saturating_sub(used.max(0).cast_unsigned()).checked_sub(wanted) {
                Some(room) => Ok(room / shares),
                None => Err(Refusal::QuotaExceeded { limit, unit }),
            },
        };
        let bytes = share_left(quota.bytes, used.bytes.saturating_add(used.upload_bytes), bytes, QuotaUnit::Bytes)?;
        let objects = share_left(quota.objects, used.objects, objects, QuotaUnit::Objects)?;
        self.allowances.0.borrow_mut().insert(tenant, Allowance { quota, counted, bytes, objects });
        Ok(())
    }
}
