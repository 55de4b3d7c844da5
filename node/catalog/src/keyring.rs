//! The keys that protect other keys.
//!
//! The cluster key lies only in each node's data directory. It seals the wrapping keys, which the system range holds,
//! and those wrap object keys and access secrets. A rotation seals the wrapping keys under a new cluster key and adds
//! one more, so nothing that was wrapped is rewritten.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use serde::{Deserialize, Serialize};
use std::fmt;
use zeroize::Zeroizing;

const KEY_BYTES: usize = 32;
const NONCE_BYTES: usize = 12;
const TAG_BYTES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("this node has not loaded the cluster's keys yet")]
    NotLoaded,
    #[error("this node does not have wrapping key {0} yet")]
    UnknownGeneration(u32),
    #[error("a wrapped key is damaged, or belongs to something else")]
    Damaged,
    #[error("neither this node nor a peer has cluster key {0}: put its exported copy in the data directory")]
    ClusterKeyMissing(ClusterKeyId),
    #[error("cannot keep the cluster key: {0}")]
    Store(String),
    #[error("the key file is damaged: each line must be a cluster key as it was exported")]
    BadText,
}

/// On the heap, so that moving it leaves no copy behind.
#[derive(Clone)]
struct SecretKey(Box<Zeroizing<[u8; KEY_BYTES]>>);

impl SecretKey {
    fn zero() -> Self {
        Self(Box::default())
    }

    fn random() -> Self {
        let mut key = Self::zero();
        ballast_io::fill_random(key.0.as_mut_slice());
        key
    }

    fn copy_of(bytes: &[u8]) -> Result<Self, KeyError> {
        let mut key = Self::zero();
        **key.0 = bytes.try_into().map_err(|_| KeyError::Damaged)?;
        Ok(key)
    }

    /// Random GCM nonces are safe for only 2^32 messages a key, fewer than a cluster has objects. So each message has
    /// a key of its own: the key stream that this key gives for a random salt.
    fn cipher_for(&self, salt: [u8; NONCE_BYTES]) -> Aes256Gcm {
        let mut derived = Zeroizing::new([0; KEY_BYTES]);
        Aes256Gcm::new((&**self.0).into())
            .encrypt_inout_detached(&salt.into(), &[], derived.as_mut_slice().into())
            .expect("a key is far below GCM's limit");
        Aes256Gcm::new((&*derived).into())
    }

    fn seal(&self, plain: &[u8], context: &[u8]) -> Sealed {
        let mut drawn = [[0; NONCE_BYTES]; 2];
        ballast_io::fill_random(drawn.as_flattened_mut());
        let [salt, nonce] = drawn;
        let mut text = plain.to_vec();
        let tag = (self.cipher_for(salt))
            .encrypt_inout_detached(&nonce.into(), context, text.as_mut_slice().into())
            .expect("a secret is far below GCM's limit");
        Sealed { salt, nonce, tag: tag.into(), text }
    }

    fn open(&self, sealed: &Sealed, context: &[u8]) -> Result<Zeroizing<Vec<u8>>, KeyError> {
        let mut plain = Zeroizing::new(sealed.text.clone());
        self.cipher_for(sealed.salt)
            .decrypt_inout_detached(&sealed.nonce.into(), context, plain.as_mut_slice().into(), &sealed.tag.into())
            .map_err(|_| KeyError::Damaged)?;
        Ok(plain)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Sealed {
    salt: [u8; NONCE_BYTES],
    nonce: [u8; NONCE_BYTES],
    tag: [u8; TAG_BYTES],
    text: Vec<u8>,
}

/// A secret, encrypted by one of the wrapping keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wrapped {
    generation: u32,
    sealed: Sealed,
}

/// Names a cluster key without telling anything of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterKeyId {
    /// 1 for the cluster's first key, and one more after each rotation.
    pub generation: u32,
    /// Tells apart the keys of rotations that raced, and of other clusters.
    random: u64,
}

impl fmt::Display for ClusterKeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:016x}", self.generation, self.random)
    }
}

#[derive(Clone)]
pub struct ClusterKey {
    pub id: ClusterKeyId,
    key: SecretKey,
}

impl ClusterKey {
    const LABEL: &str = "ballast-cluster-key-v1";

    pub(crate) fn random(generation: u32) -> Self {
        Self { id: ClusterKeyId { generation, random: ballast_io::random() }, key: SecretKey::random() }
    }

    /// One line, as it stands in the key file.
    pub fn export(&self) -> Zeroizing<String> {
        // Large enough never to grow, which would leave a copy behind.
        let mut line = Zeroizing::new(String::with_capacity(160));
        line.push_str(&format!("{} {} ", Self::LABEL, self.id));
        let digits = self.key.0.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        line.extend(digits.filter_map(|digit| char::from_digit(digit.into(), 16)));
        line.push('\n');
        line
    }

    pub fn import(line: &str) -> Result<Self, KeyError> {
        let parse = || {
            let (id, digits) = line.strip_prefix(Self::LABEL)?.trim().split_once(' ')?;
            let (generation, random) = id.split_once('-')?;
            let id =
                ClusterKeyId { generation: generation.parse().ok()?, random: u64::from_str_radix(random, 16).ok()? };
            let mut key = SecretKey::zero();
            hex::decode_to_slice(digits, key.0.as_mut_slice()).ok()?;
            Some(Self { id, key })
        };
        parse().ok_or(KeyError::BadText)
    }
}

/// The wrapping keys, oldest first, as the system range holds them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SealedKeys {
    pub cluster_key: ClusterKeyId,
    keys: Vec<Sealed>,
}

/// Every wrapping key that the cluster has had. Never empty.
pub struct Keyring {
    cluster_key: ClusterKey,
    newest: SecretKey,
    older: Vec<SecretKey>,
}

impl Keyring {
    /// The keys of a new cluster.
    pub fn random() -> Self {
        Self { cluster_key: ClusterKey::random(1), newest: SecretKey::random(), older: Vec::new() }
    }

    pub fn cluster_key(&self) -> &ClusterKey {
        &self.cluster_key
    }

    /// `context` names what the secret belongs to. It is not stored, and unwrapping needs the same.
    pub fn wrap(&self, plain: &[u8], context: &[u8]) -> Wrapped {
        Wrapped { generation: self.cluster_key.id.generation, sealed: self.newest.seal(plain, context) }
    }

    pub fn unwrap(&self, wrapped: &Wrapped, context: &[u8]) -> Result<Zeroizing<Vec<u8>>, KeyError> {
        let key = self.keys().find(|(generation, _)| *generation == wrapped.generation);
        key.ok_or(KeyError::UnknownGeneration(wrapped.generation))?.1.open(&wrapped.sealed, context)
    }

    pub(crate) fn knows(&self, wrapped: &Wrapped) -> bool {
        wrapped.generation <= self.cluster_key.id.generation
    }

    fn keys(&self) -> impl Iterator<Item = (u32, &SecretKey)> {
        (1..).zip(self.older.iter().chain([&self.newest]))
    }

    pub(crate) fn rotated(&self) -> Self {
        Self {
            cluster_key: ClusterKey::random(self.cluster_key.id.generation.saturating_add(1)),
            newest: SecretKey::random(),
            older: self.keys().map(|(_, key)| key.clone()).collect(),
        }
    }

    pub(crate) fn seal(&self) -> SealedKeys {
        let seal = |(generation, key): (u32, &SecretKey)| {
            self.cluster_key.key.seal(key.0.as_slice(), &generation.to_be_bytes())
        };
        SealedKeys { cluster_key: self.cluster_key.id, keys: self.keys().map(seal).collect() }
    }

    pub(crate) fn open(sealed: &SealedKeys, cluster_key: ClusterKey) -> Result<Self, KeyError> {
        let open = |(generation, key): (u32, &Sealed)| {
            SecretKey::copy_of(&cluster_key.key.open(key, &generation.to_be_bytes())?)
        };
        let mut older = (1..).zip(&sealed.keys).map(open).collect::<Result<Vec<_>, _>>()?;
        let newest = older.pop().ok_or(KeyError::Damaged)?;
        Ok(Self { cluster_key, newest, older })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_opens_only_whole_and_in_its_own_context() {
        let keyring = Keyring::random();
        let wrapped = keyring.wrap(b"secret", b"here");
        assert_eq!(*keyring.unwrap(&wrapped, b"here").unwrap(), b"secret");
        assert_eq!(keyring.unwrap(&wrapped, b"there"), Err(KeyError::Damaged));
        assert_eq!(Keyring::random().unwrap(&wrapped, b"here"), Err(KeyError::Damaged));
        let stored = postcard::to_stdvec(&wrapped).unwrap();
        for index in 0..stored.len() {
            let mut changed = stored.clone();
            changed[index] ^= 1;
            assert!(postcard::from_bytes(&changed).ok().is_none_or(|it| keyring.unwrap(&it, b"here").is_err()));
        }
    }

    #[test]
    fn after_a_rotation_only_the_new_cluster_key_opens_old_and_new_secrets() {
        let old = Keyring::random();
        let new = old.rotated();
        let (before, after) = (old.wrap(b"before", b""), new.wrap(b"after", b""));
        assert_eq!(old.unwrap(&after, b""), Err(KeyError::UnknownGeneration(2)));
        assert!(Keyring::open(&new.seal(), old.cluster_key().clone()).is_err());
        let reopened = Keyring::open(&new.seal(), ClusterKey::import(&new.cluster_key().export()).unwrap()).unwrap();
        assert_eq!(*reopened.unwrap(&before, b"").unwrap(), b"before");
        assert_eq!(*reopened.unwrap(&after, b"").unwrap(), b"after");
    }
}
