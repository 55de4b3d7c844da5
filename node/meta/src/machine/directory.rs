//! The range directory: a table of the system range, with the latest descriptor that each leader has published.
//!
//! Entries are ordered by where their ranges end, so the first after a row is the one that may hold it. The directory
//! only ever gives hints: a range itself decides which rows it serves.

use crate::{LogicError, SYSTEM_ROW, Txn, View, range::Descriptor};
use ballast_types::Format;
use serde::{Deserialize, Serialize};

pub(crate) const TABLE: u8 = 0;
pub(crate) const MAX_PAGE: usize = 256;

#[derive(Serialize, Deserialize)]
pub(crate) struct Page(pub Vec<Descriptor>);

impl Format for Page {
    const NAME: &'static str = "a page of the range directory";
}

fn suffix(descriptor: &Descriptor) -> Vec<u8> {
    descriptor.span.end.as_ref().map_or(vec![1], |end| [&[0], end.as_slice()].concat())
}

fn ending_after(view: &View, row: &[u8]) -> impl Iterator<Item = Result<Descriptor, LogicError>> {
    view.scan_row(TABLE, SYSTEM_ROW, &[&[0], row, &[0]].concat()).map(|entry| Ok(Descriptor::decode(&entry?.value)?))
}

/// Up to `limit` descriptors, from the one that should hold `row`.
pub(crate) fn page(view: &View, row: &[u8], limit: usize) -> Result<Vec<u8>, LogicError> {
    Ok(Page(ending_after(view, row).take(limit.min(MAX_PAGE)).collect::<Result<_, _>>()?).encode())
}

pub(crate) fn publish(txn: &mut Txn, descriptor: &Descriptor) -> Result<(), LogicError> {
    if !descriptor.is_valid() {
        return Ok(());
    }
    let own_suffix = suffix(descriptor);
    let mut replaced = Vec::new();
    for other in ending_after(txn, &descriptor.span.start) {
        let other = other?;
        if other.span.overlaps(&descriptor.span) && other.version >= descriptor.version {
            return Ok(());
        }
        // One that ends later stays, as the best hint for its remaining rows.
        if suffix(&other) >= own_suffix {
            break;
        }
        replaced.push(suffix(&other));
    }
    replaced.iter().for_each(|suffix| txn.delete(TABLE, SYSTEM_ROW, suffix));
    txn.put(TABLE, SYSTEM_ROW, &own_suffix, descriptor.encode());
    Ok(())
}
