//! A segment's stored bytes in a cloud pool. They leave as they lie on the disks: compressed and encrypted.
//!
//! The object is a version byte, then blocks of 64 KiB, each followed by a CRC32C of the blob's id, the block's number
//! and its bytes. So a range is checked without the rest, and another segment's bytes never pass for it.

use super::rope::Rope;
use crate::{CloudCopy, Grid, GridError, Result};
use bytes::Bytes;
use std::ops::Range;

const HEADER: &[u8] = &[1];
const BLOCK_BYTES: usize = 64 << 10;
const CHECKSUM_BYTES: usize = 4;

fn checksum(copy: CloudCopy, block: usize, bytes: &[Bytes]) -> [u8; CHECKSUM_BYTES] {
    let identity = [HEADER, &copy.blob.to_bytes(), &(block as u64).to_le_bytes()].concat();
    bytes.iter().fold(crc32c::crc32c(&identity), |crc, part| crc32c::crc32c_append(crc, part)).to_le_bytes()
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
