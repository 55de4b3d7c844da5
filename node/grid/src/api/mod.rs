//! What the S3 layer calls. Each operation ends in one command or query of `logic`.

mod buckets;
pub mod listing;
mod multipart;
pub mod objects;
pub mod quota;

use crate::{Origin, Row};
use ballast_catalog::{Bucket, Consistency};
use std::sync::Arc;

/// A key of a bucket, and the consistency that a request for it runs under.
#[derive(Clone)]
pub struct Target {
    pub bucket: Arc<Bucket>,
    pub row: Row,
    pub consistency: Consistency,
    /// Makes the version that is written a replica of another cluster's.
    pub origin: Option<Origin>,
}

impl Target {
    pub fn new(bucket: &Arc<Bucket>, key: &str, consistency: Consistency) -> Self {
        Self { bucket: bucket.clone(), row: Row::new(bucket.id, key), consistency, origin: None }
    }
}
