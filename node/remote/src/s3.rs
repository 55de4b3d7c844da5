//! Any S3 service, by SigV4 and path-style addresses.

use crate::{
    Address, CloudStore, RemoteError, Request, Response, RestoreTier,
    store::{Call, check_size, size_shown, unless_code},
    transport::{Signer, Transport},
};
use bytes::Bytes;
use ring::{digest, hmac};
use std::ops::Range;
use zeroize::Zeroizing;

/// A name gets a version for each try of its upload, and a marker for each try of its deletion: far fewer than this.
const MAX_PAGES_OF_VERSIONS: usize = 16;

pub struct S3Client(Transport);

impl S3Client {
    pub fn new(address: &Address, region: &str, access_key: &str, secret_key: &[u8]) -> Result<Self, RemoteError> {
        let secret = Zeroizing::new([b"AWS4", secret_key].concat());
        Transport::new(address, SigV4 { region: region.into(), access_key: access_key.into(), secret }).map(Self)
    }

    /// Any status but 2xx is an error, and so is an error inside a 200. Passing faults are tried again, so the request
    /// must bear being repeated.
    pub async fn call(&self, request: Request) -> Result<Response, RemoteError> {
        self.0.call(request).await
    }
}

struct SigV4 {
    region: String,
    access_key: String,
    secret: Zeroizing<Vec<u8>>,
}

impl Signer for SigV4 {
    fn sign(&self, request: &mut Request, now: jiff::Timestamp) {
        let mut payload = digest::Context::new(&digest::SHA256);
        request.body.iter().for_each(|part| payload.update(part));
        let payload =
            if request.streamed.is_some() { "UNSIGNED-PAYLOAD".into() } else { hex::encode(payload.finish()) };
        let time = now.strftime("%Y%m%dT%H%M%SZ").to_string();
        request.headers.insert("x-amz-content-sha256".into(), payload.clone());
        request.headers.insert("x-amz-date".into(), time.clone());

        let line = |(name, value): (&String, &String)| {
            format!("{name}:{}\n", value.split_ascii_whitespace().collect::<Vec<_>>().join(" "))
        };
        let headers: String = request.headers.iter().map(line).collect();
        let names = request.headers.keys().map(String::as_str).collect::<Vec<_>>().join(";");
        let canonical =
            [request.method, &request.path, &request.encoded_query(), &headers, &names, &payload].join("\n");
        let scope = [&now.strftime("%Y%m%d").to_string(), &self.region, "s3", "aws4_request"].join("/");
        let canonical = hex::encode(digest::digest(&digest::SHA256, canonical.as_bytes()));
        let text = ["AWS4-HMAC-SHA256", &time, &scope, &canonical].join("\n");
        let signature = scope.split('/').chain([text.as_str()]).fold(self.secret.clone(), |key, part| {
            Zeroizing::new(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec())
        });
        let (key, signature) = (&self.access_key, hex::encode(&signature));
        let value = format!("AWS4-HMAC-SHA256 Credential={key}/{scope}, SignedHeaders={names}, Signature={signature}");
        request.headers.insert("authorization".into(), value);
    }
}

pub struct S3Store {
    pub client: S3Client,
    pub bucket: String,
    pub storage_class: Option<String>,
}

impl S3Store {
    fn request(&self, method: &'static str, name: &str) -> Request {
        Request::new(method, &self.bucket, name)
    }

    /// Each page is deleted before the next is asked for, so the listing always starts at its beginning.
    async fn delete_versions(&self, name: &str) -> Result<(), RemoteError> {
        for _ in 0..MAX_PAGES_OF_VERSIONS {
            let page = self.client.call(self.request("GET", "").query("versions", "").query("prefix", name)).await?;
            let is_truncated = page.xml_text("IsTruncated");
            let is_truncated =
                is_truncated.ok_or_else(|| RemoteError::BadAnswer("it is no list of versions".into()))?;
            let entries: Vec<_> = page.xml_texts("Key").zip(page.xml_texts("VersionId")).collect();
            for (_, id) in entries.iter().filter(|(key, _)| key == name) {
                let deleted = self.client.call(self.request("DELETE", name).query("versionId", id)).await;
                unless_code(deleted, "NoSuchVersion")?;
            }
            if is_truncated != "true" || entries.iter().any(|(key, _)| key != name) {
                return Ok(());
            }
        }
        Err(RemoteError::BadAnswer("it still lists versions that it has deleted".into()))
    }

    async fn is_readable(&self, name: &str) -> Result<bool, RemoteError> {
        let head = self.client.call(self.request("HEAD", name)).await?;
        Ok(match head.header("x-amz-restore") {
            Some(restore) => restore.contains("ongoing-request=\"false\""),
            None => !matches!(head.header("x-amz-storage-class"), Some("GLACIER" | "DEEP_ARCHIVE")),
        })
    }
}

impl CloudStore for S3Store {
    fn put<'a>(&'a self, name: &'a str, data: Vec<Bytes>) -> Call<'a, ()> {
        Box::pin(async move {
            let classes = self.storage_class.iter();
            let put = classes.fold(self.request("PUT", name), |put, class| put.header("x-amz-storage-class", class));
            self.client.call(put.body(data.clone())).await?;
            check_size(self.size(name).await?, &data)
        })
    }

    fn size<'a>(&'a self, name: &'a str) -> Call<'a, Option<u64>> {
        Box::pin(async move { size_shown(self.client.call(self.request("HEAD", name)).await) })
    }

    fn get<'a>(&'a self, name: &'a str, span: Range<u64>) -> Call<'a, Bytes> {
        Box::pin(async move { self.client.call(self.request("GET", name).range(&span)).await?.into_span(&span) })
    }

    /// In a bucket that keeps versions, a plain delete would only hide the bytes.
    fn delete<'a>(&'a self, name: &'a str) -> Call<'a, ()> {
        Box::pin(async move {
            let answer = unless_code(self.client.call(self.request("DELETE", name)).await, "NoSuchKey")?;
            if answer.is_some_and(|answer| answer.header("x-amz-delete-marker") == Some("true")) {
                self.delete_versions(name).await?;
            }
            Ok(())
        })
    }

    /// At Amazon 202 starts a restore, 409 says that one is running, and 200 extends one that has finished. Only a HEAD
    /// is taken as proof that the object is readable.
    fn restore<'a>(&'a self, name: &'a str, days: u32, tier: RestoreTier) -> Call<'a, bool> {
        Box::pin(async move {
            let body = format!(
                "<RestoreRequest xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\"><Days>{days}</Days>\
                 <GlacierJobParameters><Tier>{tier:?}</Tier></GlacierJobParameters></RestoreRequest>"
            );
            let request = self.request("POST", name).query("restore", "").header("content-type", "application/xml");
            match self.client.call(request.body(vec![body.into()])).await {
                Ok(answer) if answer.status == 202 => Ok(false),
                Err(error) if error.has_code("RestoreAlreadyInProgress") => Ok(false),
                // These two say that it is not in an archive after all.
                Err(error)
                    if !error.has_code("InvalidObjectState") && !error.has_code("ObjectAlreadyInActiveTierError") =>
                {
                    Err(error)
                }
                _ => self.is_readable(name).await,
            }
        })
    }

    fn end_restore<'a>(&'a self, _: &'a str) -> Call<'a, ()> {
        Box::pin(async { Ok(()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The "GET Object" example of Amazon's SigV4 reference for S3.
    #[test]
    fn signs_as_amazons_example_does() {
        let secret = Zeroizing::new(b"AWS4wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY".to_vec());
        let signer = SigV4 { region: "us-east-1".into(), access_key: "AKIAIOSFODNN7EXAMPLE".into(), secret };
        let mut request =
            Request::new("GET", "test.txt", "").header("Host", "examplebucket.s3.amazonaws.com").range(&(0..10));
        signer.sign(&mut request, "2013-05-24T00:00:00Z".parse().unwrap());
        let signature = "Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41";
        assert!(request.headers["authorization"].ends_with(signature));
    }
}
