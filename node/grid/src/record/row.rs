//! The routing key of an object: `[1] ++ bucket id ++ key`, which sorts a bucket's keys by their bytes.

use ballast_types::BucketId;
use serde::{Deserialize, Serialize};
use std::{fmt, ops::Deref};

const OBJECT_ROWS: u8 = 1;
const KEY_OFFSET: usize = 9;
/// Sorts after every byte of UTF-8 text.
const PAST_TEXT: u8 = 0xff;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Row(#[serde(with = "serde_bytes")] Vec<u8>);

impl Row {
    pub fn new(bucket: BucketId, key: &str) -> Self {
        Self([&[OBJECT_ROWS][..], &bucket.0.to_be_bytes(), key.as_bytes()].concat())
    }

    /// No object has this row, as no key is empty.
    pub fn bucket_start(bucket: BucketId) -> Self {
        Self::new(bucket, "")
    }

    /// `None` for the bounds of a range, when they lie outside every bucket.
    pub fn bucket(&self) -> Option<BucketId> {
        let (&OBJECT_ROWS, rest) = self.0.split_first()? else { return None };
        Some(BucketId(u64::from_be_bytes(*rest.first_chunk()?)))
    }

    pub fn key(&self) -> &str {
        str::from_utf8(self.0.get(KEY_OFFSET..).unwrap_or_default()).unwrap_or_default()
    }

    /// The first row after this one.
    pub fn next(&self) -> Self {
        Self([&self.0[..], &[0]].concat())
    }

    /// Sorts after every row whose key starts with this one's, and before the other keys that follow.
    pub fn past_prefix(&self) -> Self {
        Self([&self.0[..], &[PAST_TEXT]].concat())
    }

    pub(crate) fn into_key(mut self) -> String {
        self.0.drain(..KEY_OFFSET.min(self.0.len()));
        String::from_utf8(self.0).unwrap_or_default()
    }
}

impl<T: Into<Vec<u8>> + AsRef<[u8]>> From<T> for Row {
    fn from(bytes: T) -> Self {
        Self(bytes.into())
    }
}

impl Deref for Row {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bucket() {
            Some(bucket) => write!(f, "key {:?} of bucket {bucket}", self.key()),
            None => write!(f, "row {}", self.0.escape_ascii()),
        }
    }
}
