//! The `x-amz-checksum-*` algorithms: their names, their computation, and the joining of parts.

use crate::{
    error::{Code, Error, Result},
    request::Headers,
};
use ballast_grid::{Checksum, ChecksumAlgorithm as Algorithm, ChecksumKind};
use base64::prelude::*;
use crc_fast::CrcAlgorithm;
use sha1::Sha1;
use sha2::{Digest, Sha256};

pub const ALGORITHMS: [Algorithm; 5] =
    [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme, Algorithm::Sha1, Algorithm::Sha256];
/// What an object gets when its client asks for none, as at Amazon.
pub const DEFAULT_ALGORITHM: Algorithm = Algorithm::Crc64Nvme;

pub struct Names {
    pub name: &'static str,
    pub header: &'static str,
    pub element: &'static str,
}

pub fn names(algorithm: Algorithm) -> Names {
    let (header, element) = match algorithm {
        Algorithm::Crc32 => ("x-amz-checksum-crc32", "ChecksumCRC32"),
        Algorithm::Crc32c => ("x-amz-checksum-crc32c", "ChecksumCRC32C"),
        Algorithm::Crc64Nvme => ("x-amz-checksum-crc64nvme", "ChecksumCRC64NVME"),
        Algorithm::Sha1 => ("x-amz-checksum-sha1", "ChecksumSHA1"),
        Algorithm::Sha256 => ("x-amz-checksum-sha256", "ChecksumSHA256"),
    };
    Names { name: algorithm.name(), header, element }
}

pub fn kind_name(kind: ChecksumKind) -> &'static str {
    match kind {
        ChecksumKind::FullObject => "FULL_OBJECT",
        ChecksumKind::Composite => "COMPOSITE",
    }
}

/// The algorithm that a header such as `x-amz-checksum-algorithm` names.
pub fn named_in(headers: &Headers<'_>, header: &str) -> Result<Option<Algorithm>> {
    let Some(name) = headers.get(header) else { return Ok(None) };
    let known = ALGORITHMS.into_iter().find(|algorithm| names(*algorithm).name.eq_ignore_ascii_case(name));
    let unknown =
        || Code::InvalidRequest.because(format!("{header} must be CRC32, CRC32C, CRC64NVME, SHA1 or SHA256."));
    known.map(Some).ok_or_else(unknown)
}

/// The algorithm whose values this header or trailer carries.
pub fn carried_by(header: &str) -> Result<Algorithm> {
    let known = ALGORITHMS.into_iter().find(|algorithm| names(*algorithm).header.eq_ignore_ascii_case(header));
    known.ok_or_else(|| Error::not_implemented(format_args!("The checksum {header}")))
}

/// The one checksum among the headers, still in base64.
pub fn sent_in<'h>(headers: &'h Headers<'_>) -> Result<Option<(Algorithm, &'h str)>> {
    let is_value =
        |name: &str| !matches!(name.strip_prefix("x-amz-checksum-"), None | Some("algorithm" | "mode" | "type"));
    let mut values = headers.iter().filter(|(name, _)| is_value(name));
    match (values.next(), values.next()) {
        (None, _) => Ok(None),
        (Some((name, value)), None) => Ok(Some((carried_by(name)?, value))),
        _ => Err(more_than_one()),
    }
}

pub(super) fn more_than_one() -> Error {
    Code::InvalidRequest.because("A request may carry one x-amz-checksum value only.")
}

pub fn mismatch(algorithm: Algorithm) -> Error {
    Code::BadDigest.because(format!("The data does not match its {} checksum.", names(algorithm).name))
}

/// In base64. A composite checksum also tells how many parts it covers.
pub fn to_text(checksum: &Checksum, parts: u16) -> String {
    let text = BASE64_STANDARD.encode(&checksum.value);
    if checksum.kind == ChecksumKind::Composite { format!("{text}-{parts}") } else { text }
}

pub fn is_equal(checksum: &Checksum, base64: &str) -> bool {
    BASE64_STANDARD.decode(base64).is_ok_and(|value| value == checksum.value)
}

/// A CRC's parameters, and its width in bytes.
fn crc_of(algorithm: Algorithm) -> Option<(CrcAlgorithm, usize)> {
    match algorithm {
        Algorithm::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
        Algorithm::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
        Algorithm::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
        Algorithm::Sha1 | Algorithm::Sha256 => None,
    }
}

pub fn is_crc(algorithm: Algorithm) -> bool {
    crc_of(algorithm).is_some()
}

pub struct Hasher {
    algorithm: Algorithm,
    state: State,
}

enum State {
    Crc(Box<crc_fast::Digest>, usize),
    Sha1(Sha1),
    Sha256(Sha256),
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let state = match crc_of(algorithm) {
            Some((crc, width)) => State::Crc(Box::new(crc_fast::Digest::new(crc)), width),
            None if algorithm == Algorithm::Sha1 => State::Sha1(Sha1::new()),
            None => State::Sha256(Sha256::new()),
        };
        Self { algorithm, state }
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.state {
            State::Crc(crc, _) => crc_fast::Digest::update(crc, bytes),
            State::Sha1(sha) => sha.update(bytes),
            State::Sha256(sha) => sha.update(bytes),
        }
    }

    pub fn finish(self) -> Checksum {
        let value = match self.state {
            State::Crc(crc, width) => crc_fast::Digest::finalize(&crc).to_be_bytes()[8 - width..].to_vec(),
            State::Sha1(sha) => sha.finalize().to_vec(),
            State::Sha256(sha) => sha.finalize().to_vec(),
        };
        Checksum { algorithm: self.algorithm, kind: ChecksumKind::FullObject, value }
    }
}

/// An object's checksum, from the values and sizes of its parts. `None` if the algorithm cannot give that kind.
pub async fn join(algorithm: Algorithm, kind: ChecksumKind, parts: &[(&[u8], u64)]) -> Option<Checksum> {
    if kind == ChecksumKind::Composite {
        let mut hasher = Hasher::new(algorithm);
        parts.iter().for_each(|(value, _)| hasher.update(value));
        return Some(Checksum { kind, ..hasher.finish() });
    }
    let (crc, width) = crc_of(algorithm)?;
    let mut whole = 0;
    for (value, size) in parts {
        let part = value.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        whole = crc_fast::checksum_combine(crc, whole, part, *size);
        // Each step squares a matrix many times, and there may be 10,000.
        ballast_io::yield_if_needed().await;
    }
    Some(Checksum { algorithm, kind, value: whole.to_be_bytes()[8 - width..].to_vec() })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(algorithm: Algorithm, bytes: &[u8]) -> Checksum {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        hasher.finish()
    }

    #[test]
    fn each_crc_gives_its_published_check_value() {
        let values = ALGORITHMS.map(|algorithm| hex::encode(of(algorithm, b"123456789").value));
        assert_eq!(values[..3], ["cbf43926", "e3069283", "ae8b14860a799888"]);
    }

    #[test]
    fn the_crcs_of_parts_join_into_the_crc_of_the_whole() {
        ballast_io::sim::run(1, async {
            for algorithm in ALGORITHMS.into_iter().filter(|algorithm| is_crc(*algorithm)).cycle().take(60) {
                let sizes = [(); 4].map(|()| ballast_io::random_below(1 << ballast_io::random_below(14)) as usize);
                let mut parts = sizes.map(|size| vec![0; size]);
                parts.iter_mut().for_each(|part| ballast_io::fill_random(part));
                let sums = parts.each_ref().map(|part| (of(algorithm, part).value, part.len() as u64));
                let sums = sums.each_ref().map(|(value, size)| (&value[..], *size));
                assert_eq!(
                    join(algorithm, ChecksumKind::FullObject, &sums).await,
                    Some(of(algorithm, &parts.concat()))
                );
            }
        });
    }
}
