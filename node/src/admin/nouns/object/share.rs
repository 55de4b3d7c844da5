//! Presigned links to one object.

use crate::{
    admin::{ApiError, Callers, Host, Operation, nouns::key},
    config::Span,
};
use ballast_catalog::CatalogError;
use ballast_io::wall_clock;
use ballast_s3::ShareLink;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Share {
    bucket: String,
    key: String,
    /// [default: the latest]
    #[arg(long, value_name = "ID")]
    version_id: Option<String>,
    /// The link has this key's rights, and ends with it
    #[arg(long, value_name = "ID")]
    access_key: String,
    /// The S3 address as the recipient reaches it, such as https://s3.example.com
    #[arg(long, value_name = "URL")]
    s3_url: String,
    /// Up to 7d
    #[arg(long, value_name = "SPAN", default_value = "1h")]
    expires: String,
    /// If given, the key must be this tenant's.
    #[arg(skip)]
    tenant: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Shared {
    pub url: String,
}

/// The scheme, and the host as a client sends it.
fn origin(url: &str) -> Option<(&str, String)> {
    let (scheme, host) = url.trim_end_matches('/').split_once("://")?;
    let usual_port = [("http", ":80"), ("https", ":443")].into_iter().find(|(known, _)| *known == scheme)?.1;
    let is_host = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._:[]".contains(c));
    is_host.then(|| (scheme, host.strip_suffix(usual_port).unwrap_or(host).to_ascii_lowercase()))
}

impl Operation for Share {
    const PATH: &'static str = "object/share";
    const CALLERS: Callers = Callers::Tenants;
    type Reply = Shared;

    async fn run(self, host: &Host) -> Result<Shared, ApiError> {
        let invalid = |text: &str, wanted| ApiError::Invalid(format!("{text:?} is not {wanted}"));
        let (scheme, authority) =
            origin(&self.s3_url).ok_or_else(|| invalid(&self.s3_url, "an address such as https://s3.example.com"))?;
        let valid_for = self.expires.parse().ok().map(|Span(span)| span);
        let valid_for = valid_for.filter(|span| span.as_secs() > 0 && *span <= ShareLink::MAX_VALIDITY);
        let snapshot = host.catalog.current().await?;
        let link = ShareLink {
            scheme,
            host: &authority,
            region: &snapshot.settings().region,
            bucket: &self.bucket,
            // With no key, the link would list the bucket.
            key: Some(&*self.key).filter(|key| !key.is_empty()).ok_or_else(|| invalid("", "an object's key"))?,
            version_id: self.version_id.as_deref(),
            valid_for: valid_for.ok_or_else(|| invalid(&self.expires, "a span from 1s to 7d"))?,
        };
        let key = key::find(&snapshot, &self.access_key, self.tenant.as_deref())?;
        let secret = snapshot.keyring().and_then(|keyring| key.secret(keyring)).map_err(CatalogError::from)?;
        Ok(Shared { url: link.sign(&key.id, &secret, wall_clock()) })
    }
}
