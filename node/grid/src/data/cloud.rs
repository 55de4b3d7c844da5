//! A segment's stored bytes in a cloud pool. They leave as they lie on the disks: compressed and encrypted.
//!
//! The object is a version byte, then blocks of 64 KiB, each followed by a CRC32C of the blob's id, the block's number
//! and its bytes. So a range is checked without the rest, and another segment's bytes never pass for it.

use super::rope::Rope;
use crate::{CloudCopy, Grid, GridError, Result, upkeep::SegmentWalk};
use ballast_catalog::EndpointId;
use ballast_remote::CloudStore;
use bytes::Bytes;
use std::ops::Range;

const HEADER: &[u8] = &[1];
const BLOCK_BYTES: usize = 64 << 10;
const CHECKSUM_BYTES: usize = 4;
const MAX_SAMPLES: usize = 16;

fn checksum(copy: CloudCopy, block: usize, bytes: &[Bytes]) -> [u8; CHECKSUM_BYTES] {
    let identity = [HEADER, &copy.blob.to_bytes(), &(block as u64).to_le_bytes()].concat();
    bytes.iter().fold(crc32c::crc32c(&identity), |crc, part| crc32c::crc32c_append(crc, part)).to_le_bytes()
}

async fn is_in(store: &dyn CloudStore, copy: CloudCopy, stored_len: usize) -> Result<bool> {
    let size = HEADER.len() + stored_len + stored_len.div_ceil(BLOCK_BYTES) * CHECKSUM_BYTES;
    Ok(store.size(&copy.name()).await? == Some(size as u64))
}

impl Grid {
    pub(crate) async fn upload_cloud_copy(&self, copy: CloudCopy, stored: &Rope) -> Result<()> {
        let mut object = vec![Bytes::from_static(HEADER)];
        for block in 0..stored.len().div_ceil(BLOCK_BYTES) {
            let bytes = stored.slice(block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES).into_parts();
            let checksum = Bytes::copy_from_slice(&checksum(copy, block, &bytes));
            object.extend(bytes.into_iter().chain([checksum]));
        }
        Ok(self.cloud_store(copy.pool)?.put(&copy.name(), object).await?)
    }

    /// Whether the pool has an object of the right name and size.
    pub(crate) async fn has_cloud_copy(&self, copy: CloudCopy, stored_len: usize) -> Result<bool> {
        is_in(&*self.cloud_store(copy.pool)?, copy, stored_len).await
    }

    /// Whether `store` is where the pool's objects are, going by the first few. If the pool is empty, this reads every
    /// segment's record.
    pub async fn is_home_of_pool(&self, store: &dyn CloudStore, pool: EndpointId) -> Result<bool> {
        let (mut walk, mut missing) = (SegmentWalk::everywhere(self), 0);
        while let Some(page) = walk.next().await? {
            for (_, segment) in page {
                let Some(copy) = segment.cloud.filter(|copy| copy.pool == pool) else { continue };
                if is_in(store, copy, segment.stored_len as usize).await? {
                    return Ok(true);
                }
                missing += 1;
                if missing == MAX_SAMPLES {
                    return Ok(false);
                }
            }
        }
        Ok(missing == 0)
    }

    pub(super) async fn download(&self, copy: CloudCopy, stored_len: usize, span: Range<usize>) -> Result<Rope> {
        let blocks = span.start / BLOCK_BYTES..span.end.div_ceil(BLOCK_BYTES);
        let offset =
            |block: usize| (HEADER.len() + (block * BLOCK_BYTES).min(stored_len) + block * CHECKSUM_BYTES) as u64;
        let mut object =
            self.cloud_store(copy.pool)?.get(&copy.name(), offset(blocks.start)..offset(blocks.end)).await?;
        let mut stored = Rope::default();
        for block in blocks.clone() {
            let bytes = object.split_to(object.len().saturating_sub(CHECKSUM_BYTES).min(BLOCK_BYTES));
            if object.split_to(object.len().min(CHECKSUM_BYTES))
                != checksum(copy, block, std::slice::from_ref(&bytes))[..]
            {
                return Err(GridError::Unreadable("its copy in the cloud pool does not match its checksum".into()));
            }
            stored.push(bytes);
        }
        let skipped = blocks.start * BLOCK_BYTES;
        Ok(stored.slice(span.start - skipped..span.end - skipped))
    }

    pub(crate) async fn erase_cloud_copy(&self, copy: CloudCopy) -> Result<()> {
        Ok(self.cloud_store(copy.pool)?.delete(&copy.name()).await?)
    }
}
