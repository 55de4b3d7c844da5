//! Working through segments a batch at a time, which bounds memory, and resting after each, which bounds the rate.

use crate::Segment;
use ballast_io as io;
use futures::future::join_all;
use std::time::Duration;

const BATCH_SEGMENTS: usize = 64;
const BATCH_BYTES: u64 = 16 << 20;
/// A small segment costs a disk about as much time as this many bytes do.
const LEAST_COST_BYTES: u64 = 64 << 10;

pub fn cost_bytes(segment: &Segment) -> u64 {
    u64::from(segment.stored_len).max(LEAST_COST_BYTES)
}

/// Splits the next batch off `items`.
pub fn next_batch<'a, T>(items: &mut &'a [T], cost: impl Fn(&T) -> u64) -> Option<&'a [T]> {
    let mut bytes = 0;
    let has_room = |item: &&T| {
        let before = bytes;
        bytes += cost(item);
        before < BATCH_BYTES
    };
    let count = items.iter().take(BATCH_SEGMENTS).take_while(has_room).count();
    items.split_off(..count).filter(|batch| !batch.is_empty())
}

/// Does a batch's work together, and then rests until the bytes that it says it handled fit the rate.
pub async fn run<T>(work: impl Iterator<Item = impl Future<Output = (T, u64)>>, mib_per_second: u32) -> Vec<T> {
    let began = io::now();
    // However small each item is, a batch that started at once would be a burst in front of clients' reads.
    let work = work.map(async |item| {
        io::make_way(io::BULK_BYTES).await;
        item.await
    });
    let (outcomes, bytes): (Vec<T>, Vec<u64>) = join_all(work).await.into_iter().unzip();
    let seconds = bytes.iter().sum::<u64>() as f64 / f64::from(mib_per_second.max(1)) / f64::from(1 << 20);
    if seconds > 0.0 {
        io::sleep_until(began + Duration::from_secs_f64(seconds)).await;
    }
    io::yield_if_needed().await;
    outcomes
}
