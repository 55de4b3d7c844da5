//! Hashes passwords with PBKDF2-HMAC-SHA256, on a helper thread.

use crate::admin::ApiError;
use ballast_catalog::PasswordHash;
use ballast_io::Worker;
use ring::pbkdf2;
use std::{
    num::NonZeroU32,
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
};
use zeroize::Zeroizing;

const ITERATIONS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();
const CHARACTERS: RangeInclusive<usize> = 12..=256;
const MAX_WAITING: usize = 8;

/// Each check holds a reference until it has run, whatever becomes of its request, so the count bounds the queue.
static HASHER: LazyLock<std::io::Result<Arc<Worker>>> = LazyLock::new(|| Worker::new("passwords", 1).map(Arc::new));

fn hasher() -> Result<&'static Arc<Worker>, ApiError> {
    HASHER.as_ref().map_err(|error| ApiError::Unavailable(format!("cannot start a thread: {error}")))
}

/// Only those who are known may call it, so it is not turned away by strangers' guesses.
pub async fn hash(password: Zeroizing<String>) -> Result<PasswordHash, ApiError> {
    if !CHARACTERS.contains(&password.chars().count()) {
        return Err(ApiError::Invalid("a password has from 12 to 256 characters".into()));
    }
    let mut hash = PasswordHash { iterations: ITERATIONS, salt: [0; 16], digest: [0; 32] };
    ballast_io::fill_random(&mut hash.salt);
    let derive = move || {
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, hash.iterations, &hash.salt, password.as_bytes(), &mut hash.digest);
        hash
    };
    Ok(hasher()?.run(derive).await)
}

/// With no hash it takes as long, so that the time does not tell which names exist.
pub async fn verify(password: Zeroizing<String>, stored: Option<PasswordHash>) -> Result<bool, ApiError> {
    let PasswordHash { iterations, salt, digest } =
        stored.unwrap_or(PasswordHash { iterations: ITERATIONS, salt: [0; 16], digest: [0; 32] });
    let place = hasher()?.clone();
    if Arc::strong_count(&place) > MAX_WAITING {
        return Err(ApiError::TooOften("too many passwords are being checked: try again".into()));
    }
    let check = move || {
        let _place = place;
        pbkdf2::verify(pbkdf2::PBKDF2_HMAC_SHA256, iterations, &salt, password.as_bytes(), &digest).is_ok()
    };
    Ok(hasher()?.run(check).await)
}
