//! Finds the bucket and the key, in path style or in virtual-host style.

use super::url;
use crate::error::{Code, Error, Result};
use std::borrow::Cow;

pub const MAX_KEY_BYTES: usize = 1024;

/// An empty name means that the request has none. Keys are never normalised: `a//b` and `..` are keys like any other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target<'r> {
    pub bucket: Cow<'r, str>,
    pub key: Cow<'r, str>,
    pub is_virtual_host: bool,
}

impl<'r> Target<'r> {
    pub fn parse(host: &str, path: &'r str, domains: &[String]) -> Result<Self> {
        let path = path.strip_prefix('/').ok_or(Code::InvalidURI)?;
        let target = match bucket_in_host(host, domains) {
            Some(bucket) => Self { bucket: bucket.into(), key: url::decode_path(path)?, is_virtual_host: true },
            None => {
                let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
                Self { bucket: url::decode_path(bucket)?, key: url::decode_path(key)?, is_virtual_host: false }
            }
        };
        if target.bucket.is_empty() && !target.key.is_empty() {
            return Err(Code::InvalidBucketName.because("The path names a key but no bucket."));
        }
        check_key_length(&target.key)?;
        Ok(target)
    }
}

pub fn check_key_length(key: &str) -> Result<()> {
    if key.len() <= MAX_KEY_BYTES {
        return Ok(());
    }
    Err(Error::from(Code::KeyTooLongError).with_detail("Size", key.len()).with_detail("MaxSizeAllowed", MAX_KEY_BYTES))
}

/// The longest domain wins, so `s3.example.com` is not taken for the bucket `s3` under `example.com`.
fn bucket_in_host(host: &str, domains: &[String]) -> Option<String> {
    let name = host.split(':').next()?.trim_end_matches('.');
    let before = |domain: &String| {
        let (before, end) = name.split_at_checked(name.len().checked_sub(domain.len())?)?;
        let before = if before.is_empty() { before } else { before.strip_suffix('.')? };
        end.eq_ignore_ascii_case(domain).then_some(before)
    };
    let bucket = domains.iter().filter_map(before).min_by_key(|bucket| bucket.len())?;
    (!bucket.is_empty()).then(|| bucket.to_ascii_lowercase())
}
