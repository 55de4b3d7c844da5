//! Computes the MD5 and the checksum of plain bytes, and holds them against what the client declared.

use super::checksum::{self, Hasher};
use crate::{
    error::{Code, Error, Result},
    request::Headers,
};
use ballast_grid::{Checksum, ChecksumAlgorithm};
use ballast_md5::Md5;
use base64::prelude::*;
use bytes::Bytes;

pub struct Digests {
    md5: Md5,
    declared_md5: Option<[u8; 16]>,
    hasher: Hasher,
    declared: Declared,
}

enum Declared {
    Nothing,
    Value(String),
    InTrailer,
}

pub struct Digested {
    pub md5: [u8; 16],
    pub checksum: Checksum,
}

impl Digests {
    /// For bytes that come with no claims, as in a copy.
    pub fn new(algorithm: ChecksumAlgorithm) -> Self {
        Self { md5: Md5::new(), declared_md5: None, hasher: Hasher::new(algorithm), declared: Declared::Nothing }
    }

    /// For a body that `Content-MD5` alone describes.
    pub fn of_md5(headers: &Headers<'_>) -> Result<Self> {
        Ok(Self { declared_md5: declared_md5(headers)?, ..Self::new(checksum::DEFAULT_ALGORITHM) })
    }

    /// For a request's body. `required` is the algorithm that its multipart upload began with.
    pub fn of_request(headers: &Headers<'_>, required: Option<ChecksumAlgorithm>) -> Result<Self> {
        let (sent, declared) = match (checksum::sent_in(headers)?, headers.get("x-amz-trailer")) {
            (Some(_), Some(_)) => return Err(checksum::more_than_one()),
            (Some((algorithm, value)), None) => (Some(algorithm), Declared::Value(value.into())),
            (None, Some(trailer)) => (Some(checksum::carried_by(trailer)?), Declared::InTrailer),
            (None, None) => (None, Declared::Nothing),
        };
        if let Some(required) = required.filter(|required| sent.is_some_and(|sent| sent != *required)) {
            let name = checksum::names(required).name;
            return Err(
                Code::InvalidRequest.because(format!("The upload began with {name}, so its parts must use it."))
            );
        }
        let named = checksum::named_in(headers, "x-amz-sdk-checksum-algorithm")?;
        let algorithm = sent.or(required).or(named).unwrap_or(checksum::DEFAULT_ALGORITHM);
        Ok(Self { declared_md5: declared_md5(headers)?, declared, ..Self::new(algorithm) })
    }

    /// Whether the headers vouch for the body by an MD5 or a checksum, as Object Lock demands.
    pub fn are_declared(headers: &Headers<'_>) -> bool {
        headers.has("content-md5") || headers.has("x-amz-trailer") || matches!(checksum::sent_in(headers), Ok(Some(_)))
    }

    /// Forgets a declared checksum that is that of no bytes at all.
    pub fn ignore_checksum_of_nothing(&mut self) {
        let of_nothing = Hasher::new(self.hasher.algorithm()).finish();
        if matches!(&self.declared, Declared::Value(value) if checksum::is_equal(&of_nothing, value)) {
            self.declared = Declared::Nothing;
        }
    }

    pub async fn update(&mut self, bytes: Bytes) {
        self.hasher.update(&bytes);
        self.md5.update(bytes).await;
    }

    /// Whether finishing will cost less later.
    pub fn gain_by_waiting(&self) -> bool {
        self.md5.has_company()
    }

    /// `trailer` looks up the trailers of a body that has ended.
    pub async fn finish<'t>(self, trailer: impl FnOnce(&str) -> Option<&'t str>) -> Result<Digested> {
        let (md5, checksum) = (self.md5.finish().await, self.hasher.finish());
        if let Some(declared) = self.declared_md5.filter(|declared| *declared != md5) {
            let error = Code::BadDigest.because("The data does not match its Content-MD5.");
            let error = error.with_detail("ExpectedDigest", BASE64_STANDARD.encode(declared));
            return Err(error.with_detail("CalculatedDigest", BASE64_STANDARD.encode(md5)));
        }
        let header = checksum::names(checksum.algorithm).header;
        let missing = || Code::MalformedTrailerError.because(format!("The trailer {header} is announced but missing."));
        let declared = match &self.declared {
            Declared::Nothing => None,
            Declared::Value(value) => Some(value.as_str()),
            Declared::InTrailer => Some(trailer(header).ok_or_else(missing)?),
        };
        if declared.is_some_and(|declared| !checksum::is_equal(&checksum, declared)) {
            return Err(checksum::mismatch(checksum.algorithm));
        }
        Ok(Digested { md5, checksum })
    }
}

fn declared_md5(headers: &Headers<'_>) -> Result<Option<[u8; 16]>> {
    let decode = |text: &str| {
        let digest = BASE64_STANDARD.decode(text).ok().and_then(|digest| digest.try_into().ok());
        digest.ok_or_else(|| Error::from(Code::InvalidDigest).with_detail("Content-MD5", text))
    };
    headers.get("content-md5").map(decode).transpose()
}
