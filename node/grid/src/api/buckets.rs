//! Where a bucket's record in the catalog meets its objects in the ranges.
//!
//! A write carries the epoch of the settings that it was decided under. A change of those settings, or a deletion,
//! raises the epoch in each of the bucket's ranges, so a write that was under way cannot slip in afterwards.

use crate::{
    Grid, GridError, Refusal, Result, Row, Target, Usage,
    logic::{
        Command,
        ledger::{FenceBucket, ReadUsage},
    },
    ranges::write_level,
};
use ballast_catalog::{Bucket, BucketChange, BucketSetting, CatalogError, Change};
use ballast_meta::{ReadLevel, WriteLevel};
use ballast_types::BucketId;
use std::sync::Arc;

const STALE_ATTEMPTS: usize = 5;

impl Grid {
    /// Changes a setting. One that object writes depend on changes only while the bucket's ranges can be reached.
    pub async fn reconfigure_bucket(&self, bucket: &Bucket, setting: BucketSetting) -> Result<()> {
        let raises_epoch = setting.raises_epoch();
        if raises_epoch {
            self.fence(bucket, false).await?;
        }
        let changed = self.change_bucket(bucket.id, BucketChange::Set(setting)).await?;
        if raises_epoch { self.fence(&changed, false).await } else { Ok(()) }
    }

    /// Refuses unless it has no version and no marker. Its unfinished uploads are aborted afterwards.
    pub async fn delete_bucket(&self, bucket: &Bucket) -> Result<()> {
        // Most refusals come from here, and disturb no writer.
        self.fence(bucket, true).await?;
        let deleting = self.change_bucket(bucket.id, BucketChange::BeginDeletion).await?;
        let epoch = deleting.epoch;
        if let Err(error) = self.fence(&deleting, true).await {
            // If this fails too, the next writer reopens it.
            _ = self.change_bucket(bucket.id, BucketChange::Reopen { epoch }).await;
            return Err(error);
        }
        self.catalog
            .change(Change::Bucket(bucket.id, BucketChange::FinishDeletion { epoch }))
            .await
            .map_err(refused)?;
        Ok(())
    }

    pub async fn bucket_usage(&self, bucket: BucketId) -> Result<Usage> {
        let (mut total, mut next) = (Usage::default(), Some(Row::bucket_start(bucket)));
        while let Some(row) = next {
            let usage;
            (usage, next) = self.query(&row, ReadLevel::Linearizable, ReadUsage).await?;
            total += usage;
        }
        Ok(total)
    }

    /// Sends a command that depends on the bucket's settings, and makes it anew if they turn out to have changed.
    pub(crate) async fn command_under_terms<C: Command>(
        &self,
        target: &Target,
        command: impl Fn(&Bucket) -> C,
    ) -> Result<C::Reply> {
        let mut bucket = target.bucket.clone();
        for _ in 0..STALE_ATTEMPTS {
            if !bucket.deleting {
                match self.command(&target.row, write_level(target.consistency), command(&bucket)).await {
                    Err(GridError::Refused(Refusal::StaleBucket)) => {}
                    outcome => return outcome,
                }
            }
            // Whatever fails in here, the command has not been applied.
            bucket = Box::pin(self.open_bucket(bucket.id)).await?;
        }
        Err(Refusal::StaleBucket.into())
    }

    /// The bucket as it now is. A writer calls off a deletion, so that one whose node died leaves nothing stuck.
    async fn open_bucket(&self, id: BucketId) -> Result<Arc<Bucket>> {
        let bucket = self.catalog.current().await?.bucket_by_id(id).cloned().ok_or(Refusal::NoSuchBucket)?;
        if !bucket.deleting {
            return Ok(bucket);
        }
        self.change_bucket(id, BucketChange::Reopen { epoch: bucket.epoch }).await
    }

    async fn change_bucket(&self, id: BucketId, change: BucketChange) -> Result<Arc<Bucket>> {
        let outcome = self.catalog.change(Change::Bucket(id, change)).await.map_err(refused)?;
        Ok(outcome.bucket().ok_or(Refusal::NoSuchBucket)?)
    }

    async fn fence(&self, bucket: &Bucket, require_empty: bool) -> Result<()> {
        let mut next = Some(Row::bucket_start(bucket.id));
        while let Some(row) = next {
            next = self.command(&row, WriteLevel::Majority, FenceBucket { epoch: bucket.epoch, require_empty }).await?;
        }
        Ok(())
    }
}

fn refused(error: CatalogError) -> GridError {
    match error {
        CatalogError::Refused(ballast_catalog::Refusal::NoSuchBucket) => Refusal::NoSuchBucket.into(),
        other => other.into(),
    }
}
