//! The headers of SSE and SSE-C. No error or log here ever holds a customer's key.

use crate::{
    call::Call,
    error::{Code, Error, Result},
};
use ballast_grid::{Cipher, CustomerKey, Encrypt, Encryption, Target};
use ballast_http::Response;
use base64::prelude::*;
use md5::{Digest, Md5};
use zeroize::Zeroizing;

pub const SSE: &str = "x-amz-server-side-encryption";
const AES256: &str = "AES256";

/// The names of the algorithm, the key and the key's MD5.
pub struct CustomerHeaders([&'static str; 3]);

pub const OWN_KEY: CustomerHeaders = CustomerHeaders([
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-server-side-encryption-customer-key-md5",
]);
pub const SOURCE_KEY: CustomerHeaders = CustomerHeaders([
    "x-amz-copy-source-server-side-encryption-customer-algorithm",
    "x-amz-copy-source-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key-md5",
]);

impl CustomerHeaders {
    pub fn parse(&self, call: &Call<'_>) -> Result<Option<CustomerKey>> {
        let invalid = |message| Err(Code::InvalidArgument.because(message));
        let (algorithm, encoded, md5) = match self.0.map(|name| call.headers.get(name)) {
            [None, None, None] => return Ok(None),
            [Some(algorithm), Some(key), Some(md5)] => (algorithm, key, md5),
            _ => return invalid("A customer's key needs three headers: the algorithm, the key and the key's MD5."),
        };
        if !call.http.client().is_secure {
            return invalid("A customer's key must be sent over HTTPS.");
        }
        if algorithm != AES256 {
            return Err(Code::InvalidEncryptionAlgorithmError.into());
        }
        let mut key = CustomerKey(Zeroizing::default());
        if BASE64_STANDARD.decode_slice(encoded, key.0.as_mut_slice()) != Ok(key.0.len()) {
            return invalid("A customer's key must be 32 bytes, in base64.");
        }
        if BASE64_STANDARD.encode(Md5::digest(key.0.as_slice())) != md5 {
            return invalid("The customer's key does not match its MD5.");
        }
        Ok(Some(key))
    }

    /// The key as sent, to tell whether two are the same.
    pub fn text<'c>(&self, call: &'c Call<'_>) -> Option<&'c str> {
        call.headers.get(self.0[1])
    }
}

/// The key for a new object or upload, by the request's headers or else the defaults.
pub fn new_cipher(call: &Call<'_>, target: &Target) -> Result<Option<Cipher>> {
    let customer = OWN_KEY.parse(call)?;
    let encrypt = match (call.headers.get(SSE), &customer) {
        (None, None) => Encrypt::ByDefault,
        (None, Some(_)) if target.bucket.replication.sends() => {
            return Err(
                Code::InvalidRequest.because("A bucket that replicates takes no customer's key, as none is kept.")
            );
        }
        (None, Some(key)) => Encrypt::Customer(key),
        (Some(_), Some(_)) => {
            return Err(Code::InvalidArgument.because(format!("{SSE} and a customer's key exclude each other.")));
        }
        (Some(AES256), None) => Encrypt::Managed,
        (Some(kms @ ("aws:kms" | "aws:kms:dsse")), None) => {
            return Err(Error::not_implemented(format_args!("Encryption by {kms}")));
        }
        (Some(other), None) => return Err(Error::invalid_argument(SSE, other, AES256)),
    };
    Ok(call.s3.grid.new_cipher(target, encrypt)?)
}

/// The customer's key of a request that reads an object.
pub fn key_for_reading(call: &Call<'_>) -> Result<Option<CustomerKey>> {
    match call.headers.get(SSE) {
        Some(value) => Err(Error::invalid_argument(SSE, value, "absent when an object is read")),
        None => OWN_KEY.parse(call),
    }
}

/// Says how an object is encrypted. Encryption by the cluster's default alone is not shown.
pub fn add_headers(response: &mut Response, call: &Call<'_>, encryption: Option<&Encryption>) {
    let [algorithm, _, key_md5] = OWN_KEY.0;
    match encryption {
        Some(Encryption::Managed { requested: true, .. }) => response.add_header(SSE, AES256),
        Some(Encryption::Customer { .. }) => {
            response.add_header(algorithm, AES256);
            if let Some(md5) = call.headers.get(key_md5) {
                // The one header whose name Amazon does not write in lower case.
                response.add_header("x-amz-server-side-encryption-customer-key-MD5", md5);
            }
        }
        Some(Encryption::Managed { requested: false, .. }) | None => {}
    }
}
