//! Object keys: making them, wrapping them, and deriving the key of each piece.

use crate::{ContentId, Encryption, Grid, GridError, Refusal, Result, Target};
use aes_gcm::{
    Aes256Gcm, KeyInit,
    aead::{Aead, Payload},
};
use ballast_io::fill_random;
use ring::{aead, hmac};
use zeroize::Zeroizing;

/// An SSE-C key. It is never stored, and has no `Debug`.
pub struct CustomerKey(pub Zeroizing<[u8; 32]>);

impl CustomerKey {
    fn wrapper(&self) -> Aes256Gcm {
        Aes256Gcm::new((&*self.0).into())
    }
}

/// What a request asks for.
#[derive(Clone, Copy)]
pub enum Encrypt<'a> {
    /// The bucket's default, or else the cluster's.
    ByDefault,
    Managed,
    Customer(&'a CustomerKey),
}

/// An object's key in the clear, with the wrapped form that is stored.
#[derive(Clone)]
pub struct Cipher {
    key: Zeroizing<Vec<u8>>,
    pub encryption: Encryption,
}

impl Cipher {
    /// What stands for the MD5 in an ETag. Under a customer's key it must tell nothing of the plain bytes.
    pub fn public_digest(&self, md5: [u8; 16]) -> [u8; 16] {
        match self.encryption {
            Encryption::Managed { .. } => md5,
            Encryption::Customer { .. } => std::array::from_fn(|index| self.derive(b"etag", &md5)[index]),
        }
    }

    /// Each piece has a key of its own, so a frame's offset is a nonce that never repeats.
    pub(super) fn piece_key(&self, piece: ContentId) -> PieceKey {
        PieceKey::new(&self.derive(b"piece", &piece.0))
    }

    fn derive(&self, purpose: &[u8], subject: &[u8]) -> Zeroizing<[u8; 32]> {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.key), &[purpose, subject].concat());
        Zeroizing::new(std::array::from_fn(|index| tag.as_ref()[index]))
    }
}

fn frame_key(key: &[u8; 32]) -> aead::LessSafeKey {
    aead::LessSafeKey::new(aead::UnboundKey::new(&aead::AES_256_GCM, key).expect("the key has AES-256's length"))
}

pub struct PieceKey(pub(super) Box<aead::LessSafeKey>);

impl PieceKey {
    pub fn new(key: &[u8; 32]) -> Self {
        Self(Box::new(frame_key(key)))
    }
}

impl Drop for PieceKey {
    /// ring does not wipe its key schedule, so another is written over it.
    fn drop(&mut self) {
        *self.0 = frame_key(&[0; 32]);
        std::hint::black_box(&self.0);
    }
}

impl Grid {
    /// A key for a new object or upload. `None` if nothing asks for encryption.
    pub fn new_cipher(&self, target: &Target, encrypt: Encrypt<'_>) -> Result<Option<Cipher>> {
        let requested = !matches!(encrypt, Encrypt::ByDefault) || target.bucket.encrypt_by_default;
        if !requested && !self.catalog.last_known().settings().encrypt_by_default {
            return Ok(None);
        }
        let mut key = Zeroizing::new(vec![0; 32]);
        fill_random(&mut key);
        let encryption = if let Encrypt::Customer(customer) = encrypt {
            let mut nonce = [0; 12];
            fill_random(&mut nonce);
            let wrapped = customer.wrapper().encrypt(&nonce.into(), Payload { msg: &key, aad: &target.row });
            Encryption::Customer { nonce, key: wrapped.expect("a key is far below GCM's length limit") }
        } else {
            Encryption::Managed { key: self.catalog.keyring()?.wrap(&key, &target.row), requested }
        };
        Ok(Some(Cipher { key, encryption }))
    }

    /// The key of a stored object or upload. It refuses a customer's key that is missing, wrong or uncalled for.
    pub async fn open_cipher(
        &self,
        target: &Target,
        encryption: Option<&Encryption>,
        customer: Option<&CustomerKey>,
    ) -> Result<Option<Cipher>> {
        let key = match (encryption, customer) {
            (None, None) => return Ok(None),
            (None | Some(Encryption::Managed { .. }), Some(_)) => Err(Refusal::CustomerKeyUnexpected)?,
            (Some(Encryption::Customer { .. }), None) => Err(Refusal::CustomerKeyMissing)?,
            (Some(Encryption::Managed { key, .. }), None) => {
                self.catalog.keyring_for(key).await?.unwrap(key, &target.row)?
            }
            (Some(Encryption::Customer { nonce, key }), Some(customer)) => {
                let key = customer.wrapper().decrypt(nonce.into(), Payload { msg: key, aad: &target.row });
                Zeroizing::new(key.map_err(|_| GridError::Refused(Refusal::CustomerKeyWrong))?)
            }
        };
        Ok(encryption.map(|encryption| Cipher { key, encryption: encryption.clone() }))
    }
}
