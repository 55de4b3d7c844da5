//! Signed requests, in both versions, in a header and in a URL.

use super::{ACCESS_KEY, DATE, NOW, SCOPE, SECRET};
use crate::{
    Config, S3, ShareLink, SigningKey,
    call::{Call, Memo},
    payload::CONTENT_SHA256,
    request::{Headers, Query, Target, url},
    router,
    signature::{self, Scheme},
};
use ballast_catalog::{Catalog, Credentials, Settings, Snapshot, SystemLogic};
use ballast_grid::{Grid, ObjectLogic, Options};
use ballast_http::{Client, Request};
use ballast_io::sim;
use ballast_meta::{Logics, Meta};
use ballast_observe::RequestId;
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use sha2::{Digest, Sha256};
use std::{net::Ipv4Addr, sync::Arc, time::Duration};
use zeroize::Zeroizing;

thread_local! {
    /// Never dropped, since it outlives the simulation that made it. Checking a signature does no I/O.
    static VERIFIER: &'static Verifier = Box::leak(Box::new(Verifier::new()));
}

/// Takes a request's head. Only the samples were ever signed, so whatever is accepted must mean what one of them does.
pub fn signatures(input: &[u8]) -> bool {
    VERIFIER.with(|verifier| {
        let Some(meaning) = verifier.meaning(input) else { return false };
        assert!(verifier.signed.contains(&meaning), "nobody signed {meaning}");
        true
    })
}

pub fn signatures_samples() -> Vec<Vec<u8>> {
    let names = "host;x-amz-content-sha256;x-amz-date;x-amz-meta-a";
    let headers = format!("host:h\nx-amz-content-sha256:UNSIGNED-PAYLOAD\nx-amz-date:{DATE}\nx-amz-meta-a:1\n");
    let canonical = format!("PUT\n/bucket/a%20key\ntagging=\n{headers}\n{names}\nUNSIGNED-PAYLOAD");
    let text = format!("AWS4-HMAC-SHA256\n{DATE}\n{SCOPE}\n{}", hex::encode(Sha256::digest(canonical)));
    let v4_header = format!(
        "PUT /bucket/a%20key?tagging HTTP/1.1\n{headers}Authorization: AWS4-HMAC-SHA256 \
         Credential={ACCESS_KEY}/{SCOPE}, SignedHeaders={names}, Signature={}\n\n",
        SigningKey::derive(SECRET.as_bytes(), SCOPE).sign(&text),
    );

    let link = ShareLink {
        scheme: "http",
        host: "h",
        region: "us-east-1",
        bucket: "bucket",
        key: "é/key",
        version_id: Some("null"),
        valid_for: Duration::from_secs(60),
    };
    let v4_query = format!("GET {} HTTP/1.1\nHost: h\n\n", link.sign(ACCESS_KEY, SECRET.as_bytes(), NOW));

    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, SECRET.as_bytes());
    let sign_v2 = |text: String| BASE64_STANDARD.encode(hmac::sign(&key, text.as_bytes()));
    let (date, expires) = ("Fri, 24 May 2013 00:00:00 GMT", NOW.as_secs() + 60);
    let v2_header = format!(
        "PUT /bucket/key HTTP/1.1\nHost: h\nDate: {date}\nx-amz-meta-a: 1\nAuthorization: AWS {ACCESS_KEY}:{}\n\n",
        sign_v2(format!("PUT\n\n\n{date}\nx-amz-meta-a:1\n/bucket/key")),
    );
    let signature = sign_v2(format!("GET\n\n\n{expires}\n/bucket/key?acl"));
    let v2_query = format!(
        "GET /bucket/key?acl&AWSAccessKeyId={ACCESS_KEY}&Expires={expires}&Signature={} HTTP/1.1\nHost: h\n\n",
        url::encode(&signature),
    );
    [v4_header, v4_query, v2_header, v2_query].map(|head| head.replace('\n', "\r\n").into_bytes()).into()
}

struct Verifier {
    s3: S3,
    snapshot: Arc<Snapshot>,
    /// The meanings of the samples.
    signed: Vec<String>,
}

impl Verifier {
    fn new() -> Self {
        let mut verifier = sim::run(0, async {
            let meta = Meta::simulated(Logics { system: Arc::new(SystemLogic), data: Arc::new(ObjectLogic) }).await;
            let peers = ballast_peer::testing::alone();
            let catalog = Catalog::simulated(meta.clone(), peers.clone(), Settings::default()).await.unwrap();
            let root = Credentials { access_key: ACCESS_KEY.into(), secret_key: Zeroizing::new(SECRET.into()) };
            catalog.create_tenant("tenant", &root).await.unwrap();
            let snapshot = catalog.current().await.unwrap();
            let grid = Grid::start(catalog, meta, peers, Options::default());
            let config = Config { domains: Vec::new(), require_signed_headers: true };
            Self { s3: S3::new(grid, config), snapshot, signed: Vec::new() }
        });
        verifier.signed = signatures_samples().iter().filter_map(|sample| verifier.meaning(sample)).collect();
        verifier
    }

    /// What the request asks for, unless it is refused or anonymous.
    fn meaning(&self, head: &[u8]) -> Option<String> {
        let http = Request::parse(head, Client { address: Ipv4Addr::LOCALHOST.into(), is_secure: false }).ok()?;
        // SigV4 signs `/a%2Fb` as it does `/a/b`, but no bucket can have such a name.
        let target = Target::parse(http.host(), http.path(), &[]).ok().filter(|target| !target.bucket.contains('/'))?;
        let query = Query::parse(http.query()).ok()?;
        let headers = Headers::new(&http, &query);
        let call = Call {
            s3: &self.s3,
            id: RequestId::random(),
            time: NOW,
            http: &http,
            operation: router::route(http.method(), &target, &query, &headers).ok()?,
            target,
            query,
            headers,
            snapshot: self.snapshot.clone(),
            is_leased: true,
            bucket: None,
            caller: None,
            memo: Memo::default(),
        };
        let caller = signature::authenticate(&call).ok()?.0?;
        // A presigned URL may come with this header, if it says what was assumed without it.
        let mut fields: Vec<_> =
            call.headers.iter().filter(|(name, _)| name.starts_with("x-amz-") && *name != CONTENT_SHA256).collect();
        match caller.scheme {
            Scheme::V4 => {
                fields.push(("host", http.host()));
                fields.extend(call.query.iter().filter(|(name, _)| *name != "X-Amz-Signature"));
            }
            // It signs neither the host nor most parameters.
            Scheme::V2 => fields.extend(call.query.get("versionId").map(|id| ("versionId", id))),
        }
        fields.sort_unstable();
        Some(format!("{:?} {:?} {:?} {fields:?}", caller.scheme, call.operation, call.target))
    }
}
