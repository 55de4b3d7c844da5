//! The chain of SigV4 signatures from a request's own, through its chunks, to its trailer. Each covers the one before,
//! so no chunk can be dropped, repeated or moved.

use super::{
    keys::{HexDigest, SigningKey},
    v4::ALGORITHM,
};
use crate::error::{Code, Result};

const SHA256_OF_NOTHING: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

pub struct ChunkSigner {
    key: SigningKey,
    date_and_scope: String,
    previous: String,
}

impl ChunkSigner {
    pub(crate) fn new(key: SigningKey, date: &str, scope: &str, request_signature: &str) -> Self {
        Self { key, date_and_scope: format!("\n{date}\n{scope}\n"), previous: request_signature.to_ascii_lowercase() }
    }

    pub fn verify_chunk(&mut self, sha256: [u8; 32], signature: &str) -> Result<()> {
        self.verify_link("-PAYLOAD", [SHA256_OF_NOTHING, "\n"], sha256, signature)
    }

    pub fn verify_trailer(&mut self, sha256: [u8; 32], signature: &str) -> Result<()> {
        self.verify_link("-TRAILER", ["", ""], sha256, signature)
    }

    fn verify_link(&mut self, kind: &str, line: [&str; 2], sha256: [u8; 32], signature: &str) -> Result<()> {
        let digest = HexDigest::new(sha256);
        let text = [ALGORITHM, kind, &self.date_and_scope, &self.previous, "\n", line[0], line[1], digest.as_str()];
        if !self.key.has_signed(&text, signature) {
            let error = Code::SignatureDoesNotMatch.because("The signature of a chunk or trailer does not match.");
            return Err(error.with_detail("StringToSign", text.concat()).with_detail("SignatureProvided", signature));
        }
        self.previous = signature.to_ascii_lowercase();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use sha2::{Digest, Sha256};

    /// The example of a signed trailer in Amazon's S3 API reference.
    #[test]
    fn amazons_example_verifies_in_order_only() {
        let scope = "20130524/us-east-1/s3/aws4_request";
        let key = SigningKey::derive(b"wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", scope);
        let seed = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e";
        let mut signer = ChunkSigner::new(key, "20130524T000000Z", scope, seed);
        for (size, signature) in [
            (65_536, "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2"),
            (1024, "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7"),
            (0, "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992"),
        ] {
            let digest = Sha256::digest(vec![b'a'; size]).into();
            signer.verify_chunk(digest, signature).unwrap();
            assert!(signer.verify_chunk(digest, signature).is_err());
        }
        let trailer = Sha256::digest("x-amz-checksum-crc32c:sOO8/Q==\n").into();
        signer.verify_trailer(trailer, "d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435").unwrap();
    }
}
