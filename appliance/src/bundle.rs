//! An upgrade bundle, and the keys that sign it.
//!
//! | bytes | holds |
//! |---|---|
//! | 16 | `BALLAST-BUNDLE\n\0` |
//! | 4 | the length of the manifest, big endian |
//! | | the manifest: the release, and the length and SHA-256 of each part |
//! | 64 | an Ed25519 signature of all that comes before |
//! | | the unified kernel image, then the root slot |

use crate::files::{self, Digest};
use anyhow::{Context, Result, anyhow, ensure};
use ballast_types::Format;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
use serde::{Deserialize, Serialize};
use std::{
    fmt,
    io::{self, Read, Write},
    path::Path,
};

const MAGIC: &[u8; 16] = b"BALLAST-BUNDLE\n\0";
const MAX_MANIFEST_BYTES: u32 = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub version: String,
    /// A UUID that is new for each build.
    pub image: String,
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:.8})", self.version, self.image)
    }
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub release: Release,
    pub kernel: Digest,
    pub root: Digest,
}

impl Format for Manifest {
    const NAME: &'static str = "the bundle's manifest";
}

pub struct SigningKey(Ed25519KeyPair);

impl SigningKey {
    pub fn load(path: &Path) -> Result<Self> {
        let der = PrivatePkcs8KeyDer::from_pem_slice(files::read(path)?.as_bytes()).ok();
        let pair = der.and_then(|der| Ed25519KeyPair::from_pkcs8_maybe_unchecked(der.secret_pkcs8_der()).ok());
        let cure = "make one with `openssl genpkey -algorithm ed25519`";
        pair.map(Self).with_context(|| format!("{} is not an Ed25519 private key in PEM: {cure}", path.display()))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.public_key().as_ref().to_vec())
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct PublicKey(Vec<u8>);

impl TryFrom<String> for PublicKey {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        let bytes = hex::decode(text).ok().filter(|bytes| bytes.len() == 32);
        bytes.map(Self).context("an upgrade key is 64 hexadecimal digits, as `ballast-appliance build` prints it")
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0))
    }
}

pub fn write(mut out: impl Write, release: Release, kernel: &Path, root: &Path, key: &SigningKey) -> Result<()> {
    let (kernel_digest, root_digest) = (Digest::of(files::open(kernel)?)?, Digest::of(files::open(root)?)?);
    let signed = signed_bytes(&Manifest { release, kernel: kernel_digest, root: root_digest }.encode());
    out.write_all(&signed)?;
    out.write_all(key.0.sign(&signed).as_ref())?;
    io::copy(&mut files::open(kernel)?.chain(files::open(root)?), &mut out)?;
    Ok(())
}

fn signed_bytes(manifest: &[u8]) -> Vec<u8> {
    [MAGIC, &(manifest.len() as u32).to_be_bytes()[..], manifest].concat()
}

/// The start of a bundle, not yet trusted.
pub struct Head {
    manifest: Vec<u8>,
    signature: [u8; 64],
}

impl Head {
    pub fn read(mut bundle: impl Read) -> Result<Self> {
        let mut fill = |bytes: &mut [u8]| bundle.read_exact(bytes).context("the bundle is cut short");
        let (mut magic, mut length) = ([0; 16], [0; 4]);
        fill(&mut magic)?;
        fill(&mut length)?;
        let length = u32::from_be_bytes(length);
        ensure!(magic == *MAGIC && length <= MAX_MANIFEST_BYTES, "this is not an upgrade bundle");
        let mut head = Self { manifest: vec![0; length as usize], signature: [0; 64] };
        fill(&mut head.manifest)?;
        fill(&mut head.signature)?;
        Ok(head)
    }

    pub fn verify(&self, trusted: &[PublicKey]) -> Result<Manifest> {
        let signed = signed_bytes(&self.manifest);
        let has_signed =
            |key: &PublicKey| UnparsedPublicKey::new(&ED25519, &key.0).verify(&signed, &self.signature).is_ok();
        ensure!(!trusted.is_empty(), "this machine trusts no upgrade key: list one in appliance.upgrade.keys");
        ensure!(
            trusted.iter().any(has_signed),
            "the bundle was altered, or is signed by a key that is not trusted here"
        );
        Ok(Manifest::decode(&self.manifest)?)
    }
}

impl Manifest {
    /// Copies out the rest of the bundle. What it has written may be used only if it succeeds.
    pub fn unpack(&self, mut bundle: impl Read, kernel: impl Write, root: impl Write) -> Result<()> {
        copy_part(&mut bundle, kernel, self.kernel).context("the bundle's kernel")?;
        copy_part(&mut bundle, root, self.root).context("the bundle's root")?;
        ensure!(bundle.read(&mut [0])? == 0, "the bundle was altered: bytes follow its end");
        Ok(())
    }
}

fn copy_part(bundle: impl Read, to: impl Write, wanted: Digest) -> Result<()> {
    match Digest::of_copy(bundle.take(wanted.bytes), to)? {
        found if found == wanted => Ok(()),
        found if found.bytes < wanted.bytes => Err(anyhow!("it is cut short")),
        _ => Err(anyhow!("it was altered, and does not match its signed checksum")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(seed: u8) -> SigningKey {
        SigningKey(Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap())
    }

    fn sample() -> Vec<u8> {
        let directory = tempfile::tempdir().unwrap();
        let (kernel, root) = (directory.path().join("kernel"), directory.path().join("root"));
        std::fs::write(&kernel, "a kernel").unwrap();
        std::fs::write(&root, "a root").unwrap();
        let mut bundle = Vec::new();
        write(&mut bundle, Release { version: "1".into(), image: "id".into() }, &kernel, &root, &key(1)).unwrap();
        bundle
    }

    fn accept(mut bundle: &[u8], trusted: &[PublicKey]) -> Result<(Vec<u8>, Vec<u8>)> {
        let (mut kernel, mut root) = (Vec::new(), Vec::new());
        Head::read(&mut bundle)?.verify(trusted)?.unpack(bundle, &mut kernel, &mut root)?;
        Ok((kernel, root))
    }

    #[test]
    fn only_a_trusted_key_is_accepted() {
        let parts = accept(&sample(), &[key(2).public(), key(1).public()]).unwrap();
        assert_eq!(parts, (b"a kernel".to_vec(), b"a root".to_vec()));
        assert!(accept(&sample(), &[key(2).public()]).is_err());
        assert!(accept(&sample(), &[]).is_err());
    }

    #[test]
    fn no_byte_can_be_changed_dropped_or_added() {
        let (bundle, trusted) = (sample(), [key(1).public()]);
        for at in 0..bundle.len() {
            let mut altered = bundle.clone();
            altered[at] ^= 1;
            assert!(accept(&altered, &trusted).is_err(), "byte {at} changed");
            assert!(accept(&bundle[..at], &trusted).is_err(), "cut at {at}");
        }
        assert!(accept(&[&bundle[..], &[0]].concat(), &trusted).is_err());
    }
}
