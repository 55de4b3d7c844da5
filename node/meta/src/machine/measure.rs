//! Finding a range's size, and the row that halves it.

use super::records::{Holding, LocalRecord};
use crate::{LogicError, key, range::RangeId, store::Store};

const SAMPLES: u64 = 256;

pub(crate) struct Measurement {
    pub size_bytes: u64,
    /// A row with others before it, and how many bytes those take.
    pub middle: Option<(Vec<u8>, u64)>,
}

/// `expected_bytes` is no less than the true size.
pub(crate) fn measure(store: &dyn Store, range: RangeId, expected_bytes: u64) -> Result<Measurement, LogicError> {
    let snapshot = store.snapshot();
    let holding = Holding::require(&*snapshot, range.0)?;
    let pairs = snapshot.export_span(holding.space, &holding.descriptor.span);
    drop(snapshot);
    // Each table has its own order, so rows are sampled from all and then sorted.
    let (mut samples, mut size_bytes, mut sampled_bytes) = (Vec::new(), 0, 0);
    for pair in pairs {
        let (key, value) = pair?;
        size_bytes += (key.len() + value.len()) as u64;
        if size_bytes - sampled_bytes > expected_bytes.max(size_bytes) / SAMPLES {
            samples.extend(key::decode(&key).map(|(row, _)| (row, size_bytes - sampled_bytes)));
            sampled_bytes = size_bytes;
        }
    }
    samples.sort();
    let mut bytes_before = 0;
    let cuts = samples.windows(2).filter_map(|pair| {
        bytes_before += pair[0].1;
        (pair[0].0 != pair[1].0).then(|| (pair[1].0.clone(), bytes_before))
    });
    // One huge row would otherwise have slivers cut from it for ever.
    let middle = cuts.min_by_key(|(_, before)| before.abs_diff(size_bytes / 2));
    let is_worthwhile = |before: u64| before.min(size_bytes - before) > size_bytes / 8;
    Ok(Measurement { size_bytes, middle: middle.filter(|(_, before)| is_worthwhile(*before)) })
}
