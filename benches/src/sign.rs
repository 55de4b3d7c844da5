//! Signature Version 4 in the `Authorization` header, and the ways in which SDKs sign a body.

use crate::content::Piece;
use ring::{digest, hmac};
use serde::{Deserialize, Serialize};
use std::fmt::Write;

const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
const SIGNATURE_EXTENSION: &str = ";chunk-signature=";
const TRAILER_NAME: &str = "x-amz-checksum-crc32";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Payload {
    /// The body's SHA-256 is signed, as by boto3 over HTTP
    Signed,
    /// Each 64 KiB chunk is signed, as by the Java SDK over HTTP
    Streaming,
    /// Unsigned chunks and a CRC32 trailer, as by current SDKs over HTTPS
    Trailer,
    /// The body is not signed, as with a presigned URL
    Unsigned,
}

pub struct Credentials {
    pub access_key: String,
    pub secret_key: String,
    pub region: String,
}

/// Signs the requests of one second.
pub struct Signer {
    pub second: i64,
    time: String,
    scope: String,
    access_key: String,
    key: hmac::Key,
}

impl Signer {
    pub fn new(credentials: &Credentials, now: jiff::Timestamp) -> Self {
        let time = now.strftime("%Y%m%dT%H%M%SZ").to_string();
        let (day, key_of) = (&time[..8], |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes));
        let scope = [day, &credentials.region, "s3", "aws4_request"];
        let secret = key_of(format!("AWS4{}", credentials.secret_key).as_bytes());
        let key = scope.iter().fold(secret, |key, part| key_of(hmac::sign(&key, part.as_bytes()).as_ref()));
        let access_key = credentials.access_key.clone();
        Self { second: now.as_second(), scope: scope.join("/"), time, access_key, key }
    }

    /// The request's head, and its signature. The target's query must be sorted and encoded, with `=` after each name.
    pub fn head(&self, method: &str, target: &str, headers: &[(&str, &str)], payload_hash: &str) -> (String, String) {
        let mut headers = [headers, &[("x-amz-content-sha256", payload_hash), ("x-amz-date", &self.time)]].concat();
        headers.sort_unstable();
        let names = headers.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let mut canonical = format!("{method}\n{path}\n{query}\n");
        let mut head = format!("{method} {target} HTTP/1.1\r\n");
        for (name, value) in headers {
            canonical.extend([name, ":", value, "\n"]);
            head.extend([name, ": ", value, "\r\n"]);
        }
        canonical.extend(["\n", &names, "\n", payload_hash]);
        let signature = self.sign("", &sha256_hex([canonical]));
        let Self { access_key, scope, .. } = self;
        _ = write!(head, "authorization: AWS4-HMAC-SHA256 Credential={access_key}/{scope}, ");
        _ = write!(head, "SignedHeaders={names}, Signature={signature}\r\n\r\n");
        (head, signature)
    }

    fn sign(&self, kind: &str, hashes: &str) -> String {
        let text = format!("AWS4-HMAC-SHA256{kind}\n{}\n{}\n{hashes}", self.time, self.scope);
        hex::encode(hmac::sign(&self.key, text.as_bytes()))
    }
}

impl Payload {
    /// The value of `x-amz-content-sha256`.
    pub fn hash(self, blocks: impl Iterator<Item = [Piece; 2]>) -> String {
        match self {
            Self::Signed => sha256_hex(blocks.flatten()),
            Self::Streaming => "STREAMING-AWS4-HMAC-SHA256-PAYLOAD".into(),
            Self::Trailer => "STREAMING-UNSIGNED-PAYLOAD-TRAILER".into(),
            Self::Unsigned => "UNSIGNED-PAYLOAD".into(),
        }
    }

    /// The headers that describe a body of these blocks.
    pub fn headers(self, blocks: impl Iterator<Item = [Piece; 2]>) -> Vec<(&'static str, String)> {
        let (extension, trailer) = match self {
            Self::Signed | Self::Unsigned => {
                return vec![("content-length", blocks.map(len).sum::<usize>().to_string())];
            }
            Self::Streaming => (SIGNATURE_EXTENSION.len() + 64, 0),
            Self::Trailer => (0, TRAILER_NAME.len() + ":AAAAAA==\r\n".len()),
        };
        let chunk = |len: usize| len.max(1).ilog(16) as usize + 1 + extension + 2 + len + 2;
        let add = |(plain, framed), len| (plain + len, framed + chunk(len));
        let (plain, framed) = blocks.map(len).fold((0, chunk(0) + trailer), add);
        let mut headers = vec![
            ("content-encoding", "aws-chunked".into()),
            ("content-length", framed.to_string()),
            ("x-amz-decoded-content-length", plain.to_string()),
        ];
        headers.extend((self == Self::Trailer).then(|| ("x-amz-trailer", TRAILER_NAME.into())));
        headers
    }
}

/// Turns the blocks of one body into what goes on the wire.
pub struct Framer<'a> {
    payload: Payload,
    signer: &'a Signer,
    signature: String,
    crc: Option<crc_fast::Digest>,
}

impl<'a> Framer<'a> {
    pub fn new(payload: Payload, signer: &'a Signer, signature: String) -> Self {
        let crc = (payload == Payload::Trailer).then(|| crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32IsoHdlc));
        Self { payload, signer, signature, crc }
    }

    pub fn frame(&mut self, block: [Piece; 2], wire: &mut Vec<Piece>) {
        if matches!(self.payload, Payload::Signed | Payload::Unsigned) {
            return wire.extend(block);
        }
        if let Some(crc) = &mut self.crc {
            block.iter().for_each(|piece| crc.update(piece));
        }
        wire.push(self.chunk_line(&block).into_bytes().into());
        wire.extend(block);
        wire.push(b"\r\n".into());
    }

    pub fn finish(mut self, wire: &mut Vec<Piece>) {
        if matches!(self.payload, Payload::Streaming | Payload::Trailer) {
            let trailer = self.crc.map(|crc| (crc.finalize() as u32).to_be_bytes());
            let trailer = trailer.map(|crc| format!("{TRAILER_NAME}:{}\r\n", base64(&crc))).unwrap_or_default();
            wire.push(format!("{}{trailer}\r\n", self.chunk_line(&[])).into_bytes().into());
        }
    }

    fn chunk_line(&mut self, pieces: &[Piece]) -> String {
        let len = len(pieces);
        if self.payload != Payload::Streaming {
            return format!("{len:x}\r\n");
        }
        self.signature = self.signer.sign("-PAYLOAD", &[&self.signature, EMPTY_SHA256, &sha256_hex(pieces)].join("\n"));
        format!("{len:x}{SIGNATURE_EXTENSION}{}\r\n", self.signature)
    }
}

fn len(pieces: impl AsRef<[Piece]>) -> usize {
    pieces.as_ref().iter().map(|piece| piece.len()).sum()
}

fn sha256_hex(pieces: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    let mut context = digest::Context::new(&digest::SHA256);
    pieces.into_iter().for_each(|piece| context.update(piece.as_ref()));
    hex::encode(context.finish())
}

pub fn base64(bytes: &[u8]) -> String {
    base64::Engine::encode(&base64::engine::general_purpose::STANDARD, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The chunked upload that Amazon's documentation of Signature Version 4 works through.
    #[test]
    fn signs_amazons_example() {
        let secret_key = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY".into();
        let credentials = Credentials { access_key: "EXAMPLE".into(), secret_key, region: "us-east-1".into() };
        let signer = Signer::new(&credentials, "2013-05-24T00:00:00Z".parse().unwrap());
        let blocks = || [65_536, 1024].into_iter().map(|len| [vec![].into(), vec![b'a'; len].into()]);
        let described = Payload::Streaming.headers(blocks());
        let mut headers = vec![("host", "s3.amazonaws.com"), ("x-amz-storage-class", "REDUCED_REDUNDANCY")];
        headers.extend(described.iter().map(|(name, value)| (*name, value.as_str())));
        let hash = Payload::Streaming.hash(blocks());
        let (_, signature) = signer.head("PUT", "/examplebucket/chunkObject.txt", &headers, &hash);
        assert_eq!(signature, "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9");

        let (mut framer, mut wire) = (Framer::new(Payload::Streaming, &signer, signature), Vec::new());
        blocks().for_each(|block| framer.frame(block, &mut wire));
        framer.finish(&mut wire);
        let (wire, last) = (wire.concat(), "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9");
        assert_eq!(wire.len(), 66_824);
        assert!(wire.ends_with(format!("\r\n0;chunk-signature={last}\r\n\r\n").as_bytes()));
    }
}
