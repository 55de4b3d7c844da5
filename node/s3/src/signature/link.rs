//! Makes a presigned URL for one object.

use super::{keys::SigningKey, v4::ALGORITHM};
use crate::request::url;
use ballast_types::Timestamp;
use sha2::{Digest, Sha256};
use std::time::Duration;

pub struct ShareLink<'a> {
    /// `http` or `https`.
    pub scheme: &'a str,
    /// As the recipient's client will send it.
    pub host: &'a str,
    pub region: &'a str,
    pub bucket: &'a str,
    pub key: &'a str,
    pub version_id: Option<&'a str>,
    pub valid_for: Duration,
}

impl ShareLink<'_> {
    pub const MAX_VALIDITY: Duration = Duration::from_secs(7 * 86_400);

    pub fn sign(&self, access_key: &str, secret: &[u8], now: Timestamp) -> String {
        let Self { scheme, host, region, .. } = self;
        let date = now.to_jiff().strftime("%Y%m%dT%H%M%SZ").to_string();
        let scope = format!("{}/{region}/s3/aws4_request", now.to_jiff().strftime("%Y%m%d"));
        let path = format!("/{}/{}", url::encode(self.bucket), url::encode_path(self.key));
        let (credential, secs) = (format!("{access_key}/{scope}"), self.valid_for.as_secs());
        let version = self.version_id.map(|id| format!("&versionId={}", url::encode(id))).unwrap_or_default();
        // In canonical order. As an attachment, a stored page is saved rather than run.
        let query = format!(
            "X-Amz-Algorithm={ALGORITHM}&X-Amz-Credential={}&X-Amz-Date={date}&X-Amz-Expires={secs}\
             &X-Amz-SignedHeaders=host&response-content-disposition=attachment{version}",
            url::encode(&credential),
        );
        let digest =
            hex::encode(Sha256::digest(format!("GET\n{path}\n{query}\nhost:{host}\n\nhost\nUNSIGNED-PAYLOAD")));
        let signature = SigningKey::derive(secret, &scope).sign(&format!("{ALGORITHM}\n{date}\n{scope}\n{digest}"));
        format!("{scheme}://{host}{path}?{query}&X-Amz-Signature={signature}")
    }
}
