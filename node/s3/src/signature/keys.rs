//! SigV4 signing keys, and each core's cache of them. Deriving one costs an unwrapping and four HMACs.

use ballast_catalog::AccessKey;
use ring::hmac;
use std::{cell::RefCell, collections::HashMap, rc::Rc, sync::Arc};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

const MAX_CACHED_KEYS: usize = 8192;

#[derive(Clone)]
pub struct SigningKey(Rc<Zeroizing<[u8; 32]>>);

impl SigningKey {
    /// `scope` is `date/region/service/aws4_request`.
    pub fn derive(secret: &[u8], scope: &str) -> Self {
        let mut parts = scope.split('/');
        let seed = Zeroizing::new([b"AWS4", secret].concat());
        let dated = sign(&seed, &[parts.next().unwrap_or_default()]);
        Self(Rc::new(parts.fold(dated, |key, part| sign(&*key, &[part]))))
    }

    /// In hexadecimal.
    pub fn sign(&self, text: &str) -> String {
        hex::encode(sign(&**self.0, &[text]))
    }

    /// Whether `signature`, in hexadecimal, is that of the joined `parts`. It takes the same time wherever they differ.
    pub fn has_signed(&self, parts: &[&str], signature: &str) -> bool {
        let mut provided = [0; 32];
        hex::decode_to_slice(signature, &mut provided).is_ok() && sign(&**self.0, parts).ct_eq(&provided).into()
    }
}

fn sign(key: &[u8], parts: &[&str]) -> Zeroizing<[u8; 32]> {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, key));
    parts.iter().for_each(|part| context.update(part.as_bytes()));
    let mut signature = Zeroizing::new([0; 32]);
    signature.copy_from_slice(context.sign().as_ref());
    signature
}

/// By credential, which is the access key's id and the scope.
#[derive(Default)]
pub struct SigningKeys(RefCell<HashMap<String, (Arc<AccessKey>, SigningKey)>>);

impl SigningKeys {
    /// An entry counts only for the very record that it came from, so an id that is given a new secret misses.
    pub(super) fn get(&self, credential: &str, record: &Arc<AccessKey>) -> Option<SigningKey> {
        self.0.borrow().get(credential).filter(|(source, _)| Arc::ptr_eq(source, record)).map(|(_, key)| key.clone())
    }

    pub(super) fn insert(&self, credential: &str, record: &Arc<AccessKey>, key: SigningKey) {
        let mut keys = self.0.borrow_mut();
        if keys.len() >= MAX_CACHED_KEYS {
            keys.clear();
        }
        keys.insert(credential.into(), (record.clone(), key));
    }
}

/// A SHA-256 as it stands in a string to sign.
pub struct HexDigest([u8; 64]);

impl HexDigest {
    pub fn new(digest: [u8; 32]) -> Self {
        let mut digits = [0; 64];
        // It fails only on a wrong length.
        _ = hex::encode_to_slice(digest, &mut digits);
        Self(digits)
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}
