//! An Azure Blob container, by Shared Key.

use crate::{
    Address, CloudStore, RemoteError, Request, RestoreTier,
    store::{Call, check_size, size_shown, unless_code},
    transport::{Signer, Transport},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use ring::hmac;
use std::ops::Range;
use zeroize::Zeroizing;

/// The first with the Cold tier.
const API_VERSION: &str = "2021-12-02";
/// Signed by position, in this order.
const STANDARD_HEADERS: [&str; 11] = [
    "content-encoding",
    "content-language",
    "content-length",
    "content-md5",
    "content-type",
    "date",
    "if-modified-since",
    "if-match",
    "if-none-match",
    "if-unmodified-since",
    "range",
];

pub struct AzureStore {
    transport: Transport,
    container: String,
    tier: Option<String>,
}

impl AzureStore {
    /// `key` is in base64, as Azure shows it.
    pub fn new(
        address: &Address,
        account: &str,
        key: &[u8],
        container: &str,
        tier: Option<&str>,
    ) -> Result<Self, RemoteError> {
        let key =
            BASE64_STANDARD.decode(key).map_err(|_| RemoteError::BadSetting("an Azure key is in base64".into()))?;
        let transport = Transport::new(address, SharedKey { account: account.into(), key: Zeroizing::new(key) })?;
        Ok(Self { transport, container: container.into(), tier: tier.map(Into::into) })
    }

    fn request(&self, method: &'static str, name: &str) -> Request {
        Request::new(method, &self.container, name)
    }

    fn set_tier(&self, name: &str, tier: &str) -> Request {
        self.request("PUT", name).query("comp", "tier").header("x-ms-access-tier", tier)
    }
}

struct SharedKey {
    account: String,
    key: Zeroizing<Vec<u8>>,
}

impl Signer for SharedKey {
    fn sign(&self, request: &mut Request, now: jiff::Timestamp) {
        request.headers.insert("x-ms-date".into(), now.strftime("%a, %d %b %Y %H:%M:%S GMT").to_string());
        request.headers.insert("x-ms-version".into(), API_VERSION.into());
        let mut lines = vec![request.method.to_string()];
        // A length of zero is signed as if there were none.
        let standard = STANDARD_HEADERS.map(|name| request.headers.get(name).filter(|value| *value != "0"));
        lines.extend(standard.map(|value| value.cloned().unwrap_or_default()));
        let own = request.headers.iter().filter(|(name, _)| name.starts_with("x-ms-"));
        lines.extend(own.map(|(name, value)| format!("{name}:{value}")));
        lines.push(format!("/{}{}", self.account, request.path));
        lines.extend(request.query.iter().map(|(name, value)| format!("{name}:{value}")));
        let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.key), lines.join("\n").as_bytes());
        let value = format!("SharedKey {}:{}", self.account, BASE64_STANDARD.encode(signature));
        request.headers.insert("authorization".into(), value);
    }
}

impl CloudStore for AzureStore {
    fn put<'a>(&'a self, name: &'a str, data: Vec<Bytes>) -> Call<'a, ()> {
        Box::pin(async move {
            let put = self.request("PUT", name).header("x-ms-blob-type", "BlockBlob");
            let put = self.tier.iter().fold(put, |put, tier| put.header("x-ms-access-tier", tier));
            // Names are never reused, so a blob that is archived already is from an attempt whose answer was lost.
            let answer = unless_code(self.transport.call(put.body(data.clone())).await, "BlobArchived")?;
            if answer.is_some_and(|answer| answer.header("x-ms-version-id").is_some()) {
                let cause = "the account keeps versions of blobs, so deletes would free nothing: switch versioning off";
                return Err(RemoteError::BadSetting(cause.into()));
            }
            check_size(self.size(name).await?, &data)
        })
    }

    fn size<'a>(&'a self, name: &'a str) -> Call<'a, Option<u64>> {
        Box::pin(async move { size_shown(self.transport.call(self.request("HEAD", name)).await) })
    }

    fn get<'a>(&'a self, name: &'a str, span: Range<u64>) -> Call<'a, Bytes> {
        Box::pin(async move { self.transport.call(self.request("GET", name).range(&span)).await?.into_span(&span) })
    }

    fn delete<'a>(&'a self, name: &'a str) -> Call<'a, ()> {
        Box::pin(async move {
            // A blob that has a snapshot is refused unless that goes too.
            let delete = self.request("DELETE", name).header("x-ms-delete-snapshots", "include");
            unless_code(self.transport.call(delete).await, "BlobNotFound").map(drop)
        })
    }

    /// Azure has no temporary copy: the blob moves to the Hot tier, and stays there until `end_restore`.
    fn restore<'a>(&'a self, name: &'a str, _days: u32, _tier: RestoreTier) -> Call<'a, bool> {
        Box::pin(async move {
            let blob = self.transport.call(self.request("HEAD", name)).await?;
            let is_archived = blob.header("x-ms-access-tier") == Some("Archive");
            if is_archived && blob.header("x-ms-archive-status").is_none() {
                unless_code(self.transport.call(self.set_tier(name, "Hot")).await, "BlobBeingRehydrated")?;
            }
            Ok(!is_archived)
        })
    }

    fn end_restore<'a>(&'a self, name: &'a str) -> Call<'a, ()> {
        Box::pin(async move {
            unless_code(self.transport.call(self.set_tier(name, "Archive")).await, "BlobNotFound").map(drop)
        })
    }
}
